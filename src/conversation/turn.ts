import type { Message, ToolCall, ToolChoice } from '../chat/types.js';
import type { Chunk, GenerationConfig } from '../generation/types.js';
import { onAbort } from '../model/abort.js';
import type { Model } from '../model/types.js';
import { forgetOldTurns } from './history.js';
import { Toolbox } from './tools.js';

/** `work`, unless the signal aborts first. */
export function unlessAborted<Result>(work: Promise<Result>, signal: AbortSignal | undefined): Promise<Result> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) reject(signal.reason);
    const stopWatching = onAbort(signal, () => reject(signal?.reason));
    work.then(resolve, reject).finally(stopWatching);
  });
}

/** The answer to one message: the model writes, its calls are run, and it writes again. */
export class Turn {
  readonly #model: Model;
  /** The conversation up to the step that is under way. */
  #messages: readonly Message[];
  #config: GenerationConfig;
  #said = { text: '', reasoning: '' };
  #hasFinishedStep = false;

  constructor(model: Model, messages: readonly Message[], config: GenerationConfig) {
    this.#model = model;
    this.#messages = messages;
    this.#config = config;
  }

  /** The conversation as far as it has been read. Undefined while there is no answer at all. */
  get messages(): readonly Message[] | undefined {
    if (this.#said.text !== '') return this.#withAnswer([]);
    return this.#hasFinishedStep ? this.#messages : undefined;
  }

  /** The chunks of all steps. Only the very last has a completion, and calls are numbered across the steps. */
  async *run(maxSteps: number): AsyncGenerator<Chunk, void> {
    const toolbox = new Toolbox(this.#config.tools ?? []);
    const signal = this.#config.signal;
    if (this.#config.tools) this.#config = { ...this.#config, tools: toolbox.declarations };
    let earlierCalls = 0;
    for (let step = 1; ; step++) {
      this.#messages = await forgetOldTurns(this.#model, this.#messages, this.#config);
      let last: Chunk | undefined;
      for await (const chunk of this.#model.stream(this.#messages, this.#config)) {
        this.#said.text += chunk.text;
        this.#said.reasoning += chunk.reasoning ?? '';
        const toolCalls = chunk.toolCalls?.map((piece) => ({ ...piece, index: earlierCalls + piece.index }));
        last = toolCalls ? { ...chunk, toolCalls } : chunk;
        if (!chunk.completion) yield last;
      }
      const { completion, ...piece } = last as Chunk;
      // A call that the length limit cut short is neither run nor remembered.
      const calls = completion?.finishReason === 'tool_calls' ? (completion.toolCalls ?? []) : [];
      const ours = calls.filter((call) => !toolbox.isForCaller(call));
      const isLast = ours.length === 0 || ours.length < calls.length || step === maxSteps;
      // The reader sees the whole of a call before it runs, and can still leave.
      if (ours.length > 0) yield piece;
      signal?.throwIfAborted();
      const results = await unlessAborted(Promise.all(ours.map((call) => toolbox.run(call, signal))), signal);
      this.#finishStep(calls, results);
      if (isLast) return yield ours.length > 0 ? { text: '', tokens: [], completion } : { ...piece, completion };
      earlierCalls += calls.length;
    }
  }

  #finishStep(calls: readonly ToolCall[], results: readonly Message[]): void {
    this.#messages = [...this.#withAnswer(calls), ...results];
    this.#said = { text: '', reasoning: '' };
    this.#hasFinishedStep = true;
    // These two concern the first step. A call that stayed required would never let the model answer.
    const { toolChoice, continueFinalMessage, ...lasting } = this.#config;
    this.#config = { ...lasting, toolChoice: unforced(toolChoice) };
  }

  #withAnswer(calls: readonly ToolCall[]): Message[] {
    const { text, reasoning } = this.#said;
    const begun = this.#config.continueFinalMessage ? this.#messages.at(-1) : undefined;
    const answer: Message = {
      role: 'assistant',
      ...begun,
      content: textOf(begun) + text,
      ...(reasoning !== '' && { reasoning_content: reasoning }),
      ...(calls.length > 0 && { tool_calls: structuredClone(calls) }),
    };
    return [...(begun ? this.#messages.slice(0, -1) : this.#messages), answer];
  }
}

function unforced(choice: ToolChoice | undefined): ToolChoice | undefined {
  if (typeof choice !== 'object') return choice === 'required' ? 'auto' : choice;
  return choice.type === 'function' ? 'auto' : { ...choice, allowed_tools: { ...choice.allowed_tools, mode: 'auto' } };
}

function textOf(message: Message | undefined): string {
  const content = message?.content ?? '';
  return typeof content === 'string' ? content : content.map((part) => ('text' in part ? part.text : '')).join('');
}
