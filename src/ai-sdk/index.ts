import type { EmbeddingModelV3, LanguageModelV3, ProviderV3, RerankingModelV3 } from '@ai-sdk/provider';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import { loadModel } from '../load/index.js';
import type { LoadOptions } from '../load/types.js';
import { onAbort } from '../model/abort.js';
import type { EmbedOptions, Model, RerankOptions } from '../model/types.js';
import { embeddingModel, languageModel, type ModelGetter, rerankingModel } from './models.js';

/** A loaded model, or what `loadModel` takes. */
export type ModelSource = Model | string | URL;

/** Runs models in this process for Vercel's AI SDK. */
export interface TokenloomProvider extends ProviderV3, AsyncDisposable {
  /** The same as {@link languageModel}. */
  (model: ModelSource, defaults?: GenerationConfig): LanguageModelV3;
  /** A model for `generateText` and `streamText`. A call's own settings go before `defaults`. */
  languageModel(model: ModelSource, defaults?: GenerationConfig): LanguageModelV3;
  /** A model for `embed` and `embedMany`. A call's `providerOptions.tokenloom` go before `defaults`. */
  embeddingModel(model: ModelSource, defaults?: EmbedOptions): EmbeddingModelV3;
  /** A model for `rerank`, with options as for {@link embeddingModel}. */
  rerankingModel(model: ModelSource, defaults?: RerankOptions): RerankingModelV3;
  /** Disposes the models that this provider loaded. A later call loads its model again. */
  dispose(): Promise<void>;
}

/** Lets one caller stop waiting for a load that others may share. */
function unlessAborted(loading: Promise<Model>, signal: AbortSignal | undefined): Promise<Model> {
  return new Promise((resolve, reject) => {
    const stopWatching = onAbort(signal, () => reject(signal?.reason));
    loading.then(resolve, reject).finally(stopWatching);
  });
}

/** A provider that loads each model once, on its first use, with these options. */
export function createTokenloom(options: LoadOptions = {}): TokenloomProvider {
  const loads = new Map<string, Promise<Model>>();

  function load(source: string | URL): Promise<Model> {
    const id = String(source);
    const loading = loads.get(id) ?? loadModel(source, options);
    loads.set(id, loading);
    loading.catch(() => loads.get(id) === loading && loads.delete(id));
    return loading;
  }

  function identify(source: ModelSource): [id: string, ModelGetter] {
    if (typeof source === 'string' || source instanceof URL) {
      const getModel: ModelGetter = async (signal) => {
        signal?.throwIfAborted();
        return unlessAborted(load(source), signal);
      };
      return [String(source), getModel];
    }
    if (typeof source?.generate !== 'function') {
      throw invalidArgument(`the model must be a path, a hub id or a loaded model, got ${show(source)}`);
    }
    return [source.info.name, async () => source];
  }

  async function dispose(): Promise<void> {
    const loadings = [...loads.values()];
    loads.clear();
    const models = await Promise.allSettled(loadings);
    await Promise.all(models.map((model) => model.status === 'fulfilled' && model.value.dispose()));
  }

  const language = (model: ModelSource, defaults: GenerationConfig = {}) => languageModel(...identify(model), defaults);
  return Object.assign(language, {
    specificationVersion: 'v3' as const,
    languageModel: language,
    embeddingModel: (model: ModelSource, defaults: EmbedOptions = {}) => embeddingModel(...identify(model), defaults),
    rerankingModel: (model: ModelSource, defaults: RerankOptions = {}) => rerankingModel(...identify(model), defaults),
    imageModel(): never {
      throw invalidArgument('tokenloom has no image models');
    },
    dispose,
    [Symbol.asyncDispose]: dispose,
  });
}

/** The provider with the default load options. */
export const tokenloom: TokenloomProvider = createTokenloom();
