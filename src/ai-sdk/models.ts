import type { EmbeddingModelV3, LanguageModelV3, LanguageModelV3StreamPart, RerankingModelV3 } from '@ai-sdk/provider';
import { invalidArgument } from '../errors/index.js';
import type { GenerationConfig } from '../generation/types.js';
import { isEmbeddingModel } from '../model/embedding-model.js';
import type { EmbedOptions, Model, RerankOptions } from '../model/types.js';
import { retryable } from './errors.js';
import { toConfig, toMessages } from './request.js';
import { toContent, toStreamParts, toSummary, toWarnings } from './response.js';

/** Gives the model, loading it if need be. */
export type ModelGetter = (signal?: AbortSignal) => Promise<Model>;

const PROVIDER = { specificationVersion: 'v3', provider: 'tokenloom' } as const;

/** The SDK's view of a model that generates. A call's own settings go before `defaults`. */
export function languageModel(modelId: string, getModel: ModelGetter, defaults: GenerationConfig): LanguageModelV3 {
  return {
    ...PROVIDER,
    modelId,
    supportedUrls: {},

    async doGenerate(call) {
      const { config, warnings } = toConfig(call);
      const model = await getModel(call.abortSignal);
      const completion = await retryable(() =>
        model.generate(call.prompt.flatMap(toMessages), { ...defaults, ...config }),
      );
      warnings.push(...toWarnings(completion.warnings));
      return { content: toContent(completion), ...toSummary(completion), warnings };
    },

    async doStream(call) {
      const { config, warnings } = toConfig(call);
      const model = await getModel(call.abortSignal);
      // Ending the generator would wait for its next chunk, and do nothing before its first.
      const cancelled = new AbortController();
      const signals = [cancelled.signal, config.signal ?? defaults.signal].filter((signal) => signal !== undefined);
      const settings = { ...defaults, ...config, signal: AbortSignal.any(signals) };
      const submission = await retryable(() => model.submit(call.prompt.flatMap(toMessages), settings));
      warnings.push(...toWarnings(submission.warnings));
      const parts = toStreamParts(submission, settings.signal);
      const stream = new ReadableStream<LanguageModelV3StreamPart>({
        start: (controller) => controller.enqueue({ type: 'stream-start', warnings }),
        async pull(controller) {
          const { done, value } = await parts.next();
          if (done) controller.close();
          else controller.enqueue(value);
        },
        cancel: (reason) => cancelled.abort(reason),
      });
      return { stream };
    },
  };
}

/** The SDK's view of a model that makes embeddings. */
export function embeddingModel(modelId: string, getModel: ModelGetter, defaults: EmbedOptions): EmbeddingModelV3 {
  return {
    ...PROVIDER,
    modelId,
    maxEmbeddingsPerCall: Number.POSITIVE_INFINITY,
    supportsParallelCalls: true,

    async doEmbed({ values, abortSignal, providerOptions }) {
      const model = await getModel(abortSignal);
      if (!isEmbeddingModel(model)) throw invalidArgument(`${modelId} generates text, and makes no embeddings`);
      const options = { ...defaults, ...providerOptions?.tokenloom, signal: abortSignal ?? defaults.signal };
      const { vectors, tokens } = await retryable(() => model.embedCounted(values, options));
      return { embeddings: vectors.map((vector) => Array.from(vector)), usage: { tokens }, warnings: [] };
    },
  };
}

/** The SDK's view of a reranker. A document that is an object is read as its JSON. */
export function rerankingModel(modelId: string, getModel: ModelGetter, defaults: RerankOptions): RerankingModelV3 {
  return {
    ...PROVIDER,
    modelId,

    async doRerank({ query, documents, topN = defaults.topN, abortSignal, providerOptions }) {
      const model = await getModel(abortSignal);
      const texts = documents.type === 'text' ? documents.values : documents.values.map((each) => JSON.stringify(each));
      const options = { ...defaults, topN, ...providerOptions?.tokenloom, signal: abortSignal ?? defaults.signal };
      const results = await retryable(() => model.rerank(query, texts, options));
      return { ranking: results.map(({ index, score }) => ({ index, relevanceScore: score })), warnings: [] };
    },
  };
}
