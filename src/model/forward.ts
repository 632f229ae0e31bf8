import { close, listen, startWaiting, stopWaiting } from '../addon/events.js';
import {
  callNative,
  type NativeAdapter,
  type NativeCache,
  type NativeModel,
  type NativeRequest,
} from '../addon/index.js';
import { errorFor, invalidArgument } from '../errors/index.js';
import { checkInteger } from '../errors/validate.js';
import { DenseTensor } from '../nn/dense-tensor.js';
import type { KVCache } from './types.js';

/** The logits of each sequence. */
export function runForward(
  model: NativeModel,
  batch: Uint32Array[],
  adapter?: NativeAdapter,
  cache?: NativeCache,
): Promise<DenseTensor[]> {
  return new Promise((resolve, reject) => {
    const tensors: DenseTensor[] = [];
    let missing = batch.length;
    // The receiver refers to both, so that neither is collected while the pass runs.
    const running: { model: NativeModel; request?: NativeRequest } = { model };
    const finish = () => {
      running.request?.cancel();
      close(address);
      stopWaiting();
    };
    const address = listen((event) => {
      if (event.kind === 'failed') {
        finish();
        reject(errorFor(event.code, event.text));
      } else if (event.kind === 'logits') {
        const rows = batch[event.index]?.length ?? 0;
        tensors[event.index] = DenseTensor.wrap(event.logits, [rows, event.logits.length / rows]);
        if (--missing > 0) return;
        finish();
        resolve(tensors);
      }
    });
    startWaiting();
    try {
      running.request = callNative(() => model.forward(batch, cache, adapter, address.events, address.id));
    } catch (error) {
      finish();
      throw error;
    }
  });
}

/** A {@link KVCache}. Its passes run in the order of their calls. */
export class SequenceCache implements KVCache {
  readonly #native: NativeCache;
  #passes = 0;
  #lastPass: Promise<unknown> = Promise.resolve();

  constructor(native: NativeCache) {
    this.#native = native;
  }

  get length(): number {
    return this.#native.length();
  }

  /** Runs `pass` after the earlier ones. */
  async extend<Result>(pass: (cache: NativeCache) => Promise<Result>): Promise<Result> {
    const run = () => pass(this.#native);
    const result = this.#passes++ === 0 ? run() : this.#lastPass.then(run, run);
    this.#lastPass = result.then(
      () => {},
      () => {},
    );
    try {
      return await result;
    } finally {
      this.#passes--;
    }
  }

  truncate(length: number): void {
    if (this.#passes > 0) throw invalidArgument('a cache cannot be truncated while a forward pass uses it');
    checkInteger('length', length);
    callNative(() => this.#native.truncate(length));
  }

  dispose(): void {
    this.#native.dispose();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}
