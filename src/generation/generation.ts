import { clearTimeout, setTimeout } from 'node:timers';
import { type Address, close, listen, startWaiting, stopWaiting } from '../addon/events.js';
import type { NativeRequest } from '../addon/index.js';
import { errorFor } from '../errors/index.js';
import { onAbort } from '../model/abort.js';
import type { Model } from '../model/types.js';
import { parseAnswer, type StandardSchema } from '../schemas/standard.js';
import { Answer, countsOf } from './answer.js';
import { publishEnd, publishStart, type RequestEndMessage } from './diagnostics.js';
import type { NativeEvent } from './events.js';
import type { Chunk, Completion } from './types.js';

/** The engine hears of the reader's progress in lots of this many tokens: a quarter of those it may run ahead. */
const TOKENS_PER_REPORT = 16;
/** How long a cancelled request waits for the engine to let go of it, so that `stats()` agrees with its caller. */
const CANCEL_GRACE_MS = 25;

/** What a {@link Generation} is made from. */
export interface GenerationSetup {
  model: Model;
  /** The model's unfinished generations. This one is among them until its reader is done. */
  open: Set<Generation>;
  submit: (address: Address) => NativeRequest;
  signal?: AbortSignal;
  /** Gives the completion its parsed value. */
  schema?: StandardSchema;
  wantsLogprobs: boolean;
  /** Those that are known already. */
  warnings: string[];
  /** Hears of each warning about the request's settings. */
  onWarning: (warning: string) => void;
}

/** One request, from its submission until its reader has had the last chunk or an error. */
export class Generation {
  /** Known once the request is queued. */
  readonly warnings: string[] = [];
  promptTokens = 0;
  readonly #setup: GenerationSetup;
  readonly #answer: Answer;
  readonly #address: Address;
  readonly #stopWatching: () => void;
  /** Set while the engine has the request. */
  #request: NativeRequest | undefined;
  #isQueued = false;
  #isClosed = false;
  #failure: { error: unknown } | undefined;
  #unread: Chunk[] = [];
  #unreportedTokens = 0;
  #news: Promise<void> | undefined;
  #announceNews: (() => void) | undefined;

  /** Submits the request. Throws if it is refused at once. */
  constructor(setup: GenerationSetup) {
    const { model, open, submit, signal } = setup;
    this.#setup = setup;
    this.#answer = new Answer(setup.wantsLogprobs);
    this.#warn(setup.warnings);
    this.#address = listen((event) => this.#receive(event));
    publishStart({ id: this.#address.id, model });
    try {
      signal?.throwIfAborted();
      this.#request = submit(this.#address);
    } catch (error) {
      this.#end({ finishReason: 'error', error });
      throw error;
    }
    open.add(this);
    this.#stopWatching = onAbort(signal, () => this.interrupt(signal?.reason));
  }

  /** Resolves once the engine has accepted the request. */
  async queued(): Promise<void> {
    while (!this.#isQueued && !this.#failure) await this.#nextNews();
    if (!this.#isQueued) await this.read();
  }

  /** The next chunk, or undefined after the last. */
  async read(): Promise<Chunk | undefined> {
    while (!this.#isClosed) {
      const chunk = this.#unread.shift();
      if (chunk) {
        this.#noteRead(chunk);
        if (chunk.completion && this.#setup.schema) await this.#parse(chunk.completion, this.#setup.schema);
        return chunk;
      }
      if (this.#failure) {
        await this.cancel();
        throw this.#failure.error;
      }
      await this.#nextNews();
    }
    return undefined;
  }

  /** Stops the request. Its next read throws `error`, whatever is unread. */
  interrupt(error: unknown): void {
    this.#failure ??= { error };
    this.#letGo();
  }

  /** Stops the request, as its reader is done. */
  async cancel(): Promise<void> {
    this.#isClosed = true;
    this.#letGo();
    let isLate = false;
    const timer = setTimeout(() => {
      isLate = true;
      this.#wake();
    }, CANCEL_GRACE_MS);
    while (this.#request && !isLate) await this.#nextNews();
    clearTimeout(timer);
  }

  #letGo(): void {
    this.#unread = [];
    this.#request?.cancel();
    this.#stopWatching();
    this.#setup.open.delete(this);
    this.#wake();
  }

  #noteRead({ tokens, completion }: Chunk): void {
    this.#unreportedTokens += tokens.length;
    if (completion) {
      this.#isClosed = true;
      this.#letGo();
    } else if (this.#unreportedTokens >= TOKENS_PER_REPORT) {
      this.#request?.markRead(this.#unreportedTokens);
      this.#unreportedTokens = 0;
    }
  }

  #nextNews(): Promise<void> {
    this.#news ??= new Promise((resolve) => {
      this.#announceNews = resolve;
      startWaiting();
    });
    return this.#news;
  }

  #wake(): void {
    if (!this.#announceNews) return;
    this.#announceNews();
    this.#news = this.#announceNews = undefined;
    stopWaiting();
  }

  #receive(event: NativeEvent): void {
    if (event.kind === 'queued') {
      this.#isQueued = true;
      this.promptTokens = event.promptTokens;
      this.#warn(event.warnings);
    } else if (event.kind === 'failed') {
      this.#failure ??= { error: errorFor(event.code, event.text) };
      this.#end({ finishReason: 'error', error: this.#failure.error });
    } else if (event.kind === 'chunk') {
      const chunk = this.#isClosed || this.#failure ? undefined : this.#answer.add(event, this.warnings);
      if (chunk) this.#unread.push(chunk);
      if (event.summary) {
        const finishReason = chunk?.completion?.finishReason ?? 'cancelled';
        this.#end({ finishReason, ...countsOf(event.summary), ...this.#failure });
      }
    }
    this.#wake();
  }

  #warn(warnings: string[]): void {
    this.warnings.push(...warnings);
    for (const warning of warnings) this.#setup.onWarning(warning);
  }

  /** No grammar can follow a schema's own code, so an answer may still fail it. The text is kept either way. */
  async #parse(completion: Completion, schema: StandardSchema): Promise<void> {
    if (completion.finishReason !== 'stop') return;
    const result = await parseAnswer(schema, completion.text);
    if ('value' in result) completion.parsed = result.value;
    else completion.warnings = [...this.warnings, `the answer does not fit jsonSchema: ${result.fault}`];
  }

  /** The engine has nothing more to say. */
  #end(outcome: Omit<RequestEndMessage, 'id' | 'model'>): void {
    this.#request = undefined;
    close(this.#address);
    publishEnd({ id: this.#address.id, model: this.#setup.model, ...outcome });
  }
}
