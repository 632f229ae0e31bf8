import { randomInt } from 'node:crypto';
import type { ToolCall } from '../chat/types.js';
import type { Chunk, Completion, ToolCallDelta } from '../generation/types.js';
import { CallReader } from './calls.js';
import { type CallFormat, THINK_CLOSE, THINK_OPEN } from './formats.js';
import type { Thinking } from './grammar.js';
import { Reader, type Reading } from './reader.js';

/** What to look for in an answer. */
export interface ParserOptions {
  thinking: Thinking;
  calls?: { format: CallFormat; names: ReadonlySet<string> };
  /** Under a grammar the engine keeps the space that SentencePiece puts before an answer. */
  dropLeadingSpace: boolean;
  /** The spelling of a token, if it is a control token that is spelled out in the text and means nothing here. */
  strayControl?: (token: number) => string | undefined;
}

const ID_CHARACTERS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789';

/** Mistral's templates accept only ids of nine letters and digits. */
function newCallId(): string {
  return Array.from({ length: 9 }, () => ID_CHARACTERS.charAt(randomInt(ID_CHARACTERS.length))).join('');
}

/** Splits an answer into reasoning, text and tool calls as it streams. The result is the same however it is cut. */
export class OutputParser {
  private readonly reader = new Reader();
  private readonly reading: Reading;
  private readonly strays = new Set<string>();
  private readonly whole = { text: '', reasoning: '', calls: [] as ToolCall[] };
  private fresh = { text: '', reasoning: '', calls: [] as ToolCallDelta[] };

  constructor(private readonly options: ParserOptions) {
    this.reading = this.read();
  }

  /** Takes the next chunk of raw text, and returns it taken apart. */
  push(chunk: Chunk): Chunk {
    this.reader.feed(this.withoutStrays(chunk), chunk.completion !== undefined);
    this.reading.next();
    const { text, reasoning, calls } = this.fresh;
    this.fresh = { text: '', reasoning: '', calls: [] };
    this.whole.text += text;
    this.whole.reasoning += reasoning;
    const parsed: Chunk = { ...chunk, text };
    if (reasoning !== '') parsed.reasoning = reasoning;
    if (calls.length > 0) parsed.toolCalls = calls;
    if (chunk.completion) parsed.completion = this.complete(chunk.completion);
    return parsed;
  }

  private withoutStrays({ text, tokens }: Chunk): string {
    for (const token of tokens) {
      const spelling = this.options.strayControl?.(token);
      if (spelling) this.strays.add(spelling);
    }
    return [...this.strays].reduce((rest, spelling) => rest.replaceAll(spelling, ''), text);
  }

  private complete(raw: Completion): Completion {
    const { text, reasoning, calls } = this.whole;
    const completion: Completion = { ...raw, text };
    if (reasoning !== '') completion.reasoning = reasoning;
    if (calls.length > 0) completion.toolCalls = calls;
    if (calls.length > 0 && raw.finishReason === 'stop') completion.finishReason = 'tool_calls';
    return completion;
  }

  private readonly addText = (text: string): void => {
    this.fresh.text += text;
  };

  private readonly begin = (name: string): void => {
    const id = newCallId();
    this.fresh.calls.push({ index: this.whole.calls.length, id, name, arguments: '' });
    this.whole.calls.push({ id, type: 'function', function: { name, arguments: '' } });
  };

  private readonly extend = (text: string): void => {
    const call = this.whole.calls.at(-1);
    if (call) call.function.arguments += text;
    const delta = this.fresh.calls.at(-1);
    if (delta) delta.arguments += text;
    else this.fresh.calls.push({ index: this.whole.calls.length - 1, arguments: text });
  };

  private *read(): Reading {
    const { thinking, calls, dropLeadingSpace } = this.options;
    if (dropLeadingSpace) yield* this.reader.accept(' ');
    if (thinking !== 'none') yield* this.readReasoning(thinking === 'open');
    if (calls) yield* this.readCalls(calls.format, calls.names);
    yield* this.reader.rest(this.addText);
  }

  private *readReasoning(isOpen: boolean): Reading {
    const { reader } = this;
    reader.mark();
    yield* reader.space();
    if (!(yield* reader.accept(THINK_OPEN)) && !isOpen) return reader.rewind();
    reader.commit();
    yield* reader.space();
    yield* reader.until(THINK_CLOSE, (text) => {
      this.fresh.reasoning += text;
    });
    if (yield* reader.accept('\n')) yield* reader.accept('\n');
  }

  private *readCalls(format: CallFormat, names: ReadonlySet<string>): Reading {
    const { reader } = this;
    const calls = new CallReader(reader, format, names, { begin: this.begin, extend: this.extend });
    do {
      const space = format.open === undefined ? '' : yield* reader.until(format.open, this.addText);
      if (space === undefined) return;
      reader.mark();
      if (yield* calls.read()) {
        yield* reader.space();
      } else {
        reader.rewind();
        this.addText(space + (format.open ?? ''));
      }
    } while (format.open !== undefined);
  }
}
