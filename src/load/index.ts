import { close, deliverEvents, listen } from '../addon/events.js';
import { awaitNative, type NativeModel, native } from '../addon/index.js';
import { ModelLoadError } from '../errors/index.js';
import { onAbort } from '../model/abort.js';
import { EmbeddingModel } from '../model/embedding-model.js';
import type { Model } from '../model/types.js';
import { resolveDraft } from './draft.js';
import { inspectModel } from './estimate.js';
import { nameOf } from './name.js';
import { checkCreateOptions, checkLlamaConfig, checkLoadOptions } from './options.js';
import { resolveSource } from './source.js';
import type { LlamaConfig, LoadOptions } from './types.js';
import { weightCacheFolder } from './weight-cache.js';

/**
 * Loads a model.
 *
 * @param source A folder, a `.gguf` file, or a hub id: `org/name`, `org/name:Q4_K_M` or `org/name/file.gguf`.
 * @example
 * const model = await loadModel('openai-community/gpt2', { quantize: 'int8' });
 * for await (const { text } of model.stream('The future of AI', { maxNewTokens: 50 })) process.stdout.write(text);
 */
export async function loadModel(source: string | URL, options: LoadOptions = {}): Promise<Model> {
  const checked = checkLoadOptions(options);
  const { revision, onProgress, signal } = checked;
  signal?.throwIfAborted();
  const path = await resolveSource(source, { revision, onProgress, signal, beforeWeights: refuseUnsupported });
  signal?.throwIfAborted();
  return facade(await loadWeights(path, checked), nameOf(source));
}

/**
 * Makes a Llama with random weights and a tokenizer of bytes, for tests and experiments. The same `seed` (default 0)
 * gives the same weights.
 */
export async function createModel(config: LlamaConfig, options: LoadOptions & { seed?: number } = {}): Promise<Model> {
  const shape = JSON.stringify(checkLlamaConfig(config));
  const { seed = 0, signal, ...settings } = checkCreateOptions(options);
  signal?.throwIfAborted();
  const resolved = await nativeOptions({ ...settings, signal });
  const model = await awaitNative(() => native().createModel(shape, seed, resolved, false));
  if (signal?.aborted) await model.dispose();
  signal?.throwIfAborted();
  return facade(model, 'random');
}

/** Checked options as the addon takes them. */
async function nativeOptions(options: LoadOptions) {
  return { ...options, draft: await resolveDraft(options), weightCache: weightCacheFolder(options.weightCache) };
}

/** The facade's code loads with the first model, which keeps the import of the package quick. */
function facade(model: NativeModel, name: string): Model {
  const dimensions = model.dimensions();
  if (dimensions !== null) return new EmbeddingModel(model, name, dimensions);
  const { LanguageModel } = require('../model/language-model.js') as typeof import('../model/language-model.js');
  return new LanguageModel(model, name);
}

/** Spares a download of gigabytes where the config already rules the model out. The load judges everything else. */
async function refuseUnsupported(folder: string): Promise<void> {
  await inspectModel(folder).catch((error: unknown) => {
    if (error instanceof ModelLoadError && error.code === 'UNSUPPORTED') throw error;
  });
}

/** The load stops if the signal aborts or `onProgress` throws, and rejects with that reason. */
async function loadWeights(path: string, options: LoadOptions): Promise<NativeModel> {
  const { onProgress, signal } = options;
  const settings = await nativeOptions(options);
  signal?.throwIfAborted();
  const load = new (native().NativeLoad)();
  const reasons: unknown[] = [];
  const stop = (reason: unknown) => {
    reasons.push(reason);
    load.cancel();
  };
  const stopWatching = onAbort(signal, () => stop(signal?.reason));
  const address = listen((event) => {
    if (event.kind === 'warning') process.emitWarning(event.text, 'TokenloomWarning');
    if (event.kind !== 'progress' || reasons.length > 0) return;
    try {
      onProgress?.({ phase: 'load', file: event.text, loaded: event.loaded, total: event.total });
    } catch (error) {
      stop(error);
    }
  });

  const [outcome] = await Promise.allSettled([awaitNative(() => load.run(path, settings, address.events, address.id))]);
  deliverEvents();
  close(address);
  stopWatching();
  if (outcome.status === 'rejected') reasons.push(outcome.reason);
  else if (reasons.length === 0) return outcome.value;
  else await outcome.value.dispose();
  throw reasons[0];
}
