import { awaitNative, type NativeAdapter, type NativeModel } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkOptionNames, show } from '../errors/validate.js';
import { nameOf } from '../load/name.js';
import { resolveSource } from '../load/source.js';
import type { Adapter, AdapterOptions } from './types.js';

class LoadedAdapter implements Adapter {
  readonly name: string;
  readonly #native: NativeAdapter;

  constructor(native: NativeAdapter, name: string) {
    this.#native = native;
    this.name = name;
    native.reportMemory();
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

/** `model` throws once the model is disposed. @internal */
export async function loadAdapter(
  model: () => NativeModel,
  source: string | URL,
  options: AdapterOptions = {},
): Promise<Adapter> {
  checkOptionNames('the adapter options', options, ['scale', 'revision', 'onProgress', 'signal']);
  const { scale = 1, ...fetching } = options;
  if (!Number.isFinite(scale)) throw invalidArgument(`scale must be a finite number, got ${show(scale)}`);
  model();
  const path = await resolveSource(source, { ...fetching, need: 'adapter' });
  const adapter = new LoadedAdapter(await awaitNative(() => model().loadAdapter(path, scale)), nameOf(source));
  if (fetching.signal?.aborted) adapter.dispose();
  fetching.signal?.throwIfAborted();
  return adapter;
}
