import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { isEmbeddingModel } from '../model/embedding-model.js';
import type { Model, ModelStats } from '../model/types.js';
import { ApiError } from './api-error.js';
import type { Exchange } from './exchange.js';
import type { Settings } from './options.js';
import type { ServedModel } from './served-model.js';

/** Whether the server is loading, ready or draining, and the requests that draining must wait for. */
export class Lifecycle {
  readonly ready: Promise<void>;
  readonly #settings: Settings;
  readonly #open = new Set<Exchange>();
  #models: ServedModel[] = [];
  /** Why requests are refused now, if they are. */
  #refusal: [code: string, message: string] | undefined = ['loading', 'the model is loading'];
  #drained: Promise<void> | undefined;

  constructor(model: Model | Promise<Model>, embeddingModel: Model | Promise<Model> | undefined, settings: Settings) {
    this.#settings = settings;
    const given = embeddingModel === undefined ? [model] : [model, embeddingModel];
    if (given.some((each) => each instanceof Promise)) {
      this.ready = Promise.all(given).then((models) => this.#serve(models));
    } else {
      this.#serve(given as Model[]);
      this.ready = Promise.resolve();
    }
    this.ready.catch((err) => {
      if (this.#drained) return;
      this.#refusal = ['load_failed', 'the model could not be loaded; the log has the cause'];
      settings.logger.error({ err }, 'loading failed');
    });
  }

  #serve(models: Model[]): void {
    const names = [this.#settings.modelName, this.#settings.embeddingModelName];
    this.#models = models.map((model, index) => {
      if (typeof model?.submit !== 'function') {
        throw invalidArgument(`expected a model from loadModel, or a promise of one, got ${show(model)}`);
      }
      if (index > 0 && !isEmbeddingModel(model)) {
        throw invalidArgument(`the embedding model is a ${model.info.architecture}, which makes no embeddings`);
      }
      return { model, name: names[index] ?? model.info.architecture };
    });
    if (!this.#drained) this.#refusal = undefined;
  }

  /** The models, or a 503 that says why none takes requests. */
  models(): readonly ServedModel[] {
    if (this.#refusal) throw new ApiError(503, ...this.#refusal);
    return this.#models;
  }

  /** A request's `model` field chooses nothing: the route alone does. */
  modelFor(purpose: 'generator' | 'embedder'): ServedModel {
    const embeds = purpose === 'embedder';
    const served = this.models().findLast(({ model }) => isEmbeddingModel(model) === embeds);
    if (served) return served;
    const message = embeds
      ? 'this server has no embedding model; start it with --embedding-model'
      : 'this server has only an embedding model; use /v1/embeddings';
    throw new ApiError(400, 'unsupported', message);
  }

  stats(): ModelStats | undefined {
    return this.#models[0]?.model.stats();
  }

  track(exchange: Exchange): void {
    this.#open.add(exchange);
    exchange.ended.then(() => this.#open.delete(exchange));
  }

  drain(): Promise<void> {
    this.#drained ??= this.#drain();
    return this.#drained;
  }

  async #drain(): Promise<void> {
    this.#refusal = ['draining', 'the server is shutting down'];
    const open = [...this.#open];
    if (open.length === 0) return;
    this.#settings.logger.info({ openRequests: open.length }, 'draining');
    const deadline = setTimeout(() => {
      const reason = new ApiError(503, 'draining', 'the server shut down before the answer was complete');
      for (const exchange of open) exchange.cancel(reason);
    }, this.#settings.drainTimeoutMs);
    await Promise.all(open.map((exchange) => exchange.ended));
    clearTimeout(deadline);
  }
}
