import { awaitNative, type NativeModel } from '../addon/index.js';
import { GenerationError } from '../errors/index.js';
import { rerank } from './texts.js';
import type { ModelInfo, ModelStats, Ranking, RerankOptions, RerankResult } from './types.js';

/** The error for any use of a model after `dispose()`. @internal */
export const disposed = (): GenerationError => new GenerationError('DISPOSED', 'the model was disposed');

/** What every kind of model does with its engine. */
export abstract class ModelHandle {
  readonly info: Readonly<ModelInfo>;
  readonly #native: NativeModel;
  #disposal: Promise<void> | undefined;

  /** @internal */
  constructor(native: NativeModel, name: string) {
    this.#native = native;
    this.info = Object.freeze({ name, ...native.open() });
    for (const warning of native.warnings()) process.emitWarning(warning, 'TokenloomWarning');
  }

  async rerank(query: string, documents: readonly string[], options: RerankOptions = {}): Promise<RerankResult[]> {
    return (await this.rerankCounted(query, documents, options)).results;
  }

  rerankCounted(query: string, documents: readonly string[], options: RerankOptions = {}): Promise<Ranking> {
    return rerank(() => this.open(), query, documents, options);
  }

  stats(): ModelStats {
    return this.#native.stats();
  }

  dispose(): Promise<void> {
    this.#disposal ??= awaitNative(() => this.#native.dispose());
    return this.#disposal;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.dispose();
  }

  /** The addon's model, unless it was disposed. @internal */
  protected open(): NativeModel {
    if (this.#disposal) throw disposed();
    return this.#native;
  }
}
