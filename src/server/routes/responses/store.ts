import type { Message } from '../../../chat/types.js';

/** A response or an output item, as later requests refer to it. */
export interface Stored {
  /** What it adds to a conversation. For a response: its input and its output. */
  messages: readonly Message[];
  /** Of a response: the one that it follows, the ids of its items, and its JSON. */
  response?: { previousId: string | undefined; itemIds: string[]; json: string };
}

/** About what V8 takes for an entry or a message, besides its text. */
const BYTES_PER_OBJECT = 256;

/** The length of the text in some messages. */
export function charactersIn(messages: readonly Message[]): number {
  let characters = 0;
  for (const { content, reasoning_content: reasoning, tool_calls: calls = [], tool_call_id: callId } of messages) {
    characters += (content?.length ?? 0) + (reasoning?.length ?? 0) + (callId?.length ?? 0);
    for (const call of calls) characters += call.id.length + call.function.name.length + call.function.arguments.length;
  }
  return characters;
}

/** Responses and their items, in memory. When it is full, it forgets those that were used longest ago. */
export class ResponseStore {
  readonly #maxBytes: number;
  /** In the order of their last use. */
  readonly #entries = new Map<string, Stored & { bytes: number }>();
  #bytes = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  get(id: string): Stored | undefined {
    const entry = this.#entries.get(id);
    if (entry && this.#entries.delete(id)) this.#entries.set(id, entry);
    return entry;
  }

  /** Keeps `stored` under a new id, unless it alone is over the limit. */
  add(id: string, stored: Stored): void {
    const characters = charactersIn(stored.messages) + (stored.response?.json.length ?? 0);
    const bytes = 2 * characters + BYTES_PER_OBJECT * (stored.messages.length + 1);
    if (bytes > this.#maxBytes) return;
    this.#entries.set(id, { ...stored, bytes });
    this.#bytes += bytes;
    for (const oldest of this.#entries.keys()) {
      if (this.#bytes <= this.#maxBytes) return;
      this.delete(oldest);
    }
  }

  delete(id: string): void {
    this.#bytes -= this.#entries.get(id)?.bytes ?? 0;
    this.#entries.delete(id);
  }
}
