import type { Model, ModelStats } from '../model/types.js';
import { ApiError } from './api-error.js';
import { Catalog, type ModelEntry } from './catalog.js';
import type { Exchange } from './exchange.js';
import type { Settings } from './options.js';

type Eventually<Value> = Value | Promise<Value>;

/** What a server serves: a model or a list of them, any of which may be a promise. */
export type Models = Eventually<Model | ModelEntry | readonly Eventually<Model | ModelEntry>[]>;

/** Whether the server is loading, ready or draining, and the requests that draining must wait for. @internal */
export class Lifecycle {
  readonly ready: Promise<void>;
  readonly #settings: Settings;
  readonly #open = new Set<Exchange>();
  #catalog: Catalog | undefined;
  /** Why requests are refused now, if they are. */
  #refusal: [code: string, message: string] | undefined = ['loading', 'the model is loading'];
  #drained: Promise<void> | undefined;

  constructor(models: Models, embeddingModel: Eventually<Model> | undefined, settings: Settings) {
    this.#settings = settings;
    if ([models, embeddingModel].flat().some((each) => each instanceof Promise)) {
      const list = Promise.resolve(models).then((given) => Promise.all([given].flat()));
      this.ready = Promise.all([list, embeddingModel]).then((loaded) => this.#serve(...loaded));
    } else {
      this.#serve([models].flat(), embeddingModel);
      this.ready = Promise.resolve();
    }
    this.ready.catch((err) => {
      if (this.#drained) return;
      this.#refusal = ['load_failed', 'the model could not be loaded; the log has the cause'];
      settings.logger.error({ err }, 'loading failed');
    });
  }

  #serve(models: readonly unknown[], embeddingModel: unknown): void {
    this.#catalog = new Catalog(models, embeddingModel, this.#settings);
    if (!this.#drained) this.#refusal = undefined;
  }

  /** The models, or a 503 that says why none takes requests. */
  catalog(): Catalog {
    if (this.#refusal) throw new ApiError(503, ...this.#refusal);
    return this.#catalog as Catalog;
  }

  modelNames(): string[] {
    return this.#catalog?.all.map(({ name }) => name) ?? [];
  }

  /** One entry for each loaded model, under however many names it is served. */
  stats(): ModelStats[] {
    return [...new Set(this.#catalog?.all.map(({ model }) => model))].map((model) => model.stats());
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
