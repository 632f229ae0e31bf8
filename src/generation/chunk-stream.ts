import type { Generation } from './generation.js';
import type { Chunk, Submission } from './types.js';

/**
 * A stream that is dropped half read would otherwise keep its request, and its model, for ever. The registry holds the
 * generation weakly: its signal's reason can lead back to the stream, which would then never be collected.
 */
const abandoned = new FinalizationRegistry<WeakRef<Generation>>((generation) => void generation.deref()?.cancel());

/**
 * The iterator over a generation. Unlike an async generator it can be ended before its first read, or during one.
 */
export class ChunkStream<Parsed = unknown> implements AsyncIterableIterator<Chunk<Parsed>>, Submission<Parsed> {
  #start: (() => Generation) | undefined;
  #generation: Generation | undefined;

  /** `start` is called at the first read, unless {@link begin} comes first. */
  constructor(start: () => Generation) {
    this.#start = start;
  }

  get warnings(): readonly string[] {
    return this.#generation?.warnings ?? [];
  }

  get promptTokens(): number {
    return this.#generation?.promptTokens ?? 0;
  }

  /** Submits the request, if it is still to be submitted. */
  begin(): Generation | undefined {
    const start = this.#start;
    if (start) {
      this.#start = undefined;
      this.#generation = start();
      abandoned.register(this, new WeakRef(this.#generation));
    }
    return this.#generation;
  }

  async next(): Promise<IteratorResult<Chunk<Parsed>, undefined>> {
    const value = (await this.begin()?.read()) as Chunk<Parsed> | undefined;
    return value === undefined ? { done: true, value } : { done: false, value };
  }

  async return(): Promise<IteratorResult<Chunk<Parsed>, undefined>> {
    this.#start = undefined;
    await this.#generation?.cancel();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
