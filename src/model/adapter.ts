import type { NativeAdapter } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import type { Adapter } from './types.js';

class LoadedAdapter implements Adapter {
  readonly name: string;
  readonly #native: NativeAdapter;

  constructor(native: NativeAdapter, name: string) {
    this.#native = native;
    this.name = name;
  }

  static nativeOf(adapter: unknown): NativeAdapter | undefined {
    if (adapter == null) return undefined;
    if (typeof adapter === 'object' && #native in adapter) return adapter.#native;
    throw invalidArgument(`adapter must come from loadAdapter(), got ${show(adapter)}`);
  }

  dispose(): void {
    this.#native.dispose();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}

/** The addon's side of a request's `adapter` option. The engine checks that it is the model's own. @internal */
export const nativeAdapter = LoadedAdapter.nativeOf;
