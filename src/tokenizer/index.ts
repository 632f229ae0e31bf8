import { awaitNative, callNative, type NativeTokenizer, native } from '../addon/index.js';
import { joinCalls } from '../chat/calls.js';
import { PreparedChat, tokenLimit } from '../chat/prepared.js';
import type { ChatOptions, InputMessage, ParsedResponse } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { resolveSource, type SourceOptions } from '../load/source.js';

function checkText(text: unknown): string {
  if (typeof text !== 'string') throw invalidArgument(`text must be a string, got ${show(text)}`);
  return text;
}

function checkFlag(options: Record<string, unknown>, name: string, fallback: boolean): boolean {
  checkOptionNames('options', options, [name]);
  return checkChoice(name, options[name] ?? fallback, [true, false]);
}

/** Turns text and conversations into token ids, and ids into text. */
export class Tokenizer {
  /** @internal */
  readonly native: NativeTokenizer;

  /** @internal */
  constructor(nativeTokenizer: NativeTokenizer) {
    this.native = nativeTokenizer;
    for (const warning of nativeTokenizer.warnings()) process.emitWarning(warning, 'TokenloomWarning');
  }

  /** One more than the largest token id. */
  get vocabSize(): number {
    return this.native.vocabSize();
  }

  /**
   * The ids of a text. `addSpecialTokens` (default true) adds BOS and the like, where the model's tokenizer does.
   * A control token spelled out in the text becomes that token: pass untrusted text as a message.
   */
  encode(text: string, options: { addSpecialTokens?: boolean } = {}): number[] {
    const addSpecial = checkFlag(options, 'addSpecialTokens', true);
    return Array.from(callNative(() => this.native.encode(checkText(text), addSpecial)));
  }

  /** The text of some ids. `skipSpecialTokens` (default false) leaves control tokens out. */
  decode(ids: readonly number[] | Uint32Array, options: { skipSpecialTokens?: boolean } = {}): string {
    const skipSpecial = checkFlag(options, 'skipSpecialTokens', false);
    return callNative(() => this.native.decode(this.#checkIds(ids), skipSpecial));
  }

  /** The prompt for these messages, ready for the assistant's turn, as text. */
  renderChat(messages: readonly InputMessage[], options: ChatOptions = {}): string {
    return callNative(() => this.prepareChat(messages, options).native.text());
  }

  /** The ids that `generate` uses for these messages. A control token spelled out in a message stays text. */
  encodeChat(messages: readonly InputMessage[], options: ChatOptions = {}): number[] {
    return Array.from(callNative(() => this.prepareChat(messages, options).native.encode()));
  }

  /** A conversation that is rendered at most once, off the JavaScript thread, however many requests take it as input. */
  prepareChat(messages: readonly InputMessage[], options: ChatOptions = {}): PreparedChat {
    return new PreparedChat(this.native, messages, options);
  }

  /**
   * Reads what a model wrote after the generation prompt, with its control tokens spelled out, as `generate` reads it.
   * Give it the options of the prompt: without `tools`, what looks like a call stays text.
   */
  parseResponse(text: string, options: ChatOptions = {}): ParsedResponse {
    const messages: InputMessage[] = [{ role: 'user', content: '.' }];
    if (options?.continueFinalMessage) messages.push({ role: 'assistant', content: '.' });
    const answer = callNative(() => this.prepareChat(messages, options).native.parseResponse(checkText(text)));
    const response: ParsedResponse = { text: answer.text };
    if (answer.reasoning !== '') response.reasoning = answer.reasoning;
    if (answer.toolCalls.length > 0) response.toolCalls = joinCalls([], answer.toolCalls);
    return response;
  }

  /** The source of the template that the model uses, if it has one. @internal */
  chatTemplate(withTools = false): string | undefined {
    return this.native.chatTemplate(withTools) ?? undefined;
  }

  /** The ids of a prompt, found off the JavaScript thread. Rejects if there are more than `maxTokens`. @internal */
  async encodePrompt(
    input: string | readonly InputMessage[],
    maxTokens: number,
    options?: ChatOptions,
  ): Promise<number[]> {
    if (typeof input !== 'string') return this.prepareChat(input, options).encode(maxTokens);
    return Array.from(await this.encodeAsync(input, maxTokens));
  }

  /** Like {@link encodePrompt} for a text, without the copy into an array. @internal */
  encodeAsync(text: string, maxTokens: number, addSpecialTokens = true): Promise<Uint32Array> {
    return awaitNative(() => this.native.encodeAsync(checkText(text), addSpecialTokens, tokenLimit(maxTokens)));
  }

  /** {@link decode}, off the JavaScript thread. @internal */
  decodeAsync(ids: readonly number[] | Uint32Array, skipSpecialTokens = false): Promise<string> {
    return awaitNative(() => this.native.decodeAsync(this.#checkIds(ids), skipSpecialTokens));
  }

  /** The bytes that a token adds to a text, with control tokens spelled out. @internal */
  tokenBytes(id: number): Uint8Array {
    return this.native.tokenBytes(id);
  }

  /** The id of the token that the vocabulary spells as `piece`. @internal */
  tokenId(piece: string): number | undefined {
    return this.native.tokenId(piece) ?? undefined;
  }

  /** Whether a token structures a prompt rather than standing for text. @internal */
  isControl(id: number): boolean {
    return this.native.isControl(id);
  }

  #checkIds(ids: unknown): Uint32Array {
    if (!Array.isArray(ids) && !(ids instanceof Uint32Array)) {
      throw invalidArgument(`ids must be an array of token ids, got ${show(ids)}`);
    }
    const [checked, largest] = [new Uint32Array(ids.length), this.vocabSize - 1];
    for (let index = 0; index < ids.length; index++)
      checked[index] = checkInteger('a token id', ids[index], 0, largest);
    return checked;
  }
}

/** Loads a tokenizer alone: from a folder, a hub id, a tokenizer file, or a GGUF file (vocabulary-only ones too). */
export async function loadTokenizer(source: string | URL, options: SourceOptions = {}): Promise<Tokenizer> {
  checkOptionNames('options', options, ['revision', 'onProgress', 'signal']);
  const path = await resolveSource(source, { ...options, need: 'tokenizer' });
  return new Tokenizer(await awaitNative(() => native().openTokenizer(path)));
}
