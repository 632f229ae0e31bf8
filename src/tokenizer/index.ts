import { awaitNative, callNative, native } from '../addon/index.js';
import { PreparedChat } from '../chat/prepared.js';
import { ChatRenderer, type ChatSettings } from '../chat/renderer.js';
import type { ChatOptions, InputMessage } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { resolveSource, type SourceOptions } from '../load/source.js';

/** A prompt as the addon takes it: ids, plain text, or a conversation in which `marker` marks users' text. @internal */
export type NativePrompt = { ids: Uint32Array } | { text: string; marker?: string };

/** The addon's tokenizer. @internal */
export interface NativeTokenizer {
  encode(text: string, addSpecial: boolean): Uint32Array;
  encodePrompt(prompt: NativePrompt): Uint32Array;
  encodePromptAsync(prompt: NativePrompt, maxTokens: number): Promise<Uint32Array>;
  decode(ids: Uint32Array, skipSpecial: boolean): string;
  tokenBytes(id: number): Uint8Array;
  tokenId(piece: string): number | null;
  isControl(id: number): boolean;
  controlTokens(): string[];
  vocabSize(): number;
  chatSettings(): string;
}

function checkFlag(options: Record<string, unknown>, name: string, fallback: boolean): boolean {
  checkOptionNames('options', options, [name]);
  return checkChoice(name, options[name] ?? fallback, [true, false]);
}

/** Turns text and conversations into token ids, and ids into text. */
export class Tokenizer {
  /** @internal */
  readonly native: NativeTokenizer;
  #renderer: ChatRenderer | undefined;

  /** @internal */
  constructor(nativeTokenizer: NativeTokenizer) {
    this.native = nativeTokenizer;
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
    if (typeof text !== 'string') throw invalidArgument(`text must be a string, got ${show(text)}`);
    const addSpecial = checkFlag(options, 'addSpecialTokens', true);
    return Array.from(callNative(() => this.native.encode(text, addSpecial)));
  }

  /** The text of some ids. `skipSpecialTokens` (default false) leaves control tokens out. */
  decode(ids: readonly number[] | Uint32Array, options: { skipSpecialTokens?: boolean } = {}): string {
    if (!Array.isArray(ids) && !(ids instanceof Uint32Array)) {
      throw invalidArgument(`ids must be an array of token ids, got ${show(ids)}`);
    }
    const skipSpecial = checkFlag(options, 'skipSpecialTokens', false);
    const largest = this.vocabSize - 1;
    const checked = Uint32Array.from(ids as ArrayLike<unknown>, (id) => checkInteger('a token id', id, 0, largest));
    return callNative(() => this.native.decode(checked, skipSpecial));
  }

  /** The prompt for these messages, ready for the assistant's turn, as text. */
  renderChat(messages: readonly InputMessage[], options: ChatOptions = {}): string {
    return this.#chat.render(messages, options);
  }

  /** The ids that `generate` uses for these messages. A control token spelled out in a message stays text. */
  encodeChat(messages: readonly InputMessage[], options: ChatOptions = {}): number[] {
    const prompt = this.chatPrompt(messages, options);
    return Array.from(callNative(() => this.native.encodePrompt(prompt)));
  }

  /** A conversation that is rendered at most once, off the JavaScript thread, however many requests take it as input. */
  prepareChat(messages: readonly InputMessage[], options: ChatOptions = {}): PreparedChat {
    return new PreparedChat(this, messages, options);
  }

  /** The prompt for these messages, as the addon takes it. @internal */
  chatPrompt(messages: readonly InputMessage[], options: ChatOptions = {}): { text: string; marker: string } {
    return this.#chat.renderMarked(messages, options);
  }

  /** The source of the template that the model uses, if it has one. @internal */
  chatTemplate(withTools = false): string | undefined {
    return this.#chat.defaultTemplate(withTools);
  }

  /** The ids of a prompt, found off the JavaScript thread. Rejects if there are more than `maxTokens`. @internal */
  async encodePrompt(
    input: string | readonly InputMessage[],
    maxTokens: number,
    options?: ChatOptions,
  ): Promise<number[]> {
    const prompt = typeof input === 'string' ? { text: input } : this.chatPrompt(input, options);
    return Array.from(await awaitNative(() => this.native.encodePromptAsync(prompt, maxTokens)));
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

  get #chat(): ChatRenderer {
    this.#renderer ??= new ChatRenderer(
      JSON.parse(this.native.chatSettings()) as ChatSettings,
      this.native.controlTokens(),
    );
    return this.#renderer;
  }
}

/** Loads a tokenizer alone: from a folder, a hub id, a tokenizer file, or a GGUF file (vocabulary-only ones too). */
export async function loadTokenizer(source: string | URL, options: SourceOptions = {}): Promise<Tokenizer> {
  checkOptionNames('options', options, ['revision', 'onProgress', 'signal']);
  const path = await resolveSource(source, { ...options, need: 'tokenizer' });
  const addon = native<{ openTokenizer(path: string): Promise<NativeTokenizer> }>();
  return new Tokenizer(await awaitNative(() => addon.openTokenizer(path)));
}
