import type { Generation } from './generation.js';
import type { Chunk } from './types.js';

/** A stream that is dropped half read would otherwise keep its request, and its model, for ever. */
const abandoned = new FinalizationRegistry<Generation>((generation) => void generation.cancel());

/**
 * The iterator over a generation. Unlike an async generator it can be ended before its first read, or during one.
 */
export class ChunkStream implements AsyncIterableIterator<Chunk> {
  #start: (() => Generation) | undefined;
  #generation: Generation | undefined;

  /** `start` is called at the first read, unless {@link begin} comes first. */
  constructor(start: () => Generation) {
    this.#start = start;
  }

  /** Submits the request, if it is still to be submitted. */
  begin(): Generation | undefined {
    const start = this.#start;
    if (start) {
      this.#start = undefined;
      this.#generation = start();
      abandoned.register(this, this.#generation, this);
    }
    return this.#generation;
  }

  async next(): Promise<IteratorResult<Chunk, undefined>> {
    const value = await this.begin()?.read();
    if (value === undefined || value.completion) abandoned.unregister(this);
    return value === undefined ? { done: true, value } : { done: false, value };
  }

  async return(): Promise<IteratorResult<Chunk, undefined>> {
    this.#start = undefined;
    abandoned.unregister(this);
    await this.#generation?.cancel();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
