import type { NativeModel, NativeTokenizer } from '../addon/index.js';
import { type ConfigError, invalidArgument } from '../errors/index.js';
import type { GenerationConfig } from '../generation/types.js';
import { Tokenizer } from '../tokenizer/index.js';
import { ModelHandle } from './handle.js';
import { embed } from './texts.js';
import type { Embeddings, EmbedOptions, Model } from './types.js';

/** A model that turns texts into vectors or scores, and generates nothing. */
export class EmbeddingModel extends ModelHandle implements Model {
  readonly tokenizer: Tokenizer;
  /** The length of a vector. */
  readonly dimensions: number;
  readonly defaults: Readonly<GenerationConfig> = Object.freeze({});

  /** @internal */
  constructor(native: NativeModel, name: string, dimensions: number) {
    super(native, name);
    this.dimensions = dimensions;
    // The loader refuses such a model without a tokenizer.
    this.tokenizer = new Tokenizer(native.tokenizer() as NativeTokenizer);
  }

  async embed(texts: readonly string[], options: EmbedOptions = {}): Promise<Float32Array[]> {
    return (await this.embedCounted(texts, options)).vectors;
  }

  /** Like {@link embed}, with the number of tokens that the model read. */
  embedCounted(texts: readonly string[], options: EmbedOptions = {}): Promise<Embeddings> {
    return embed(() => this.open(), texts, options);
  }

  generate(): Promise<never> {
    return Promise.reject(this.#cannot('generate text'));
  }

  submit(): Promise<never> {
    return this.generate();
  }

  stream(): AsyncIterable<never> {
    return { [Symbol.asyncIterator]: () => ({ next: () => this.generate() }) };
  }

  forward(): Promise<never> {
    return Promise.reject(this.#cannot('compute logits'));
  }

  forwardBatch(): Promise<never> {
    return this.forward();
  }

  createCache(): never {
    throw this.#cannot('keep a KV cache');
  }

  loadAdapter(): Promise<never> {
    return Promise.reject(this.#cannot('take an adapter'));
  }

  createChat(): never {
    throw this.#cannot('chat');
  }

  #cannot(task: string): ConfigError {
    const [work, method] = this.info.capabilities.includes('rerank')
      ? ['ranks documents', 'rerank']
      : ['makes embeddings', 'embed'];
    return invalidArgument(`this ${this.info.architecture} model ${work} and cannot ${task}: use ${method}()`);
  }
}

/** Whether `model` makes embeddings rather than text. */
export function isEmbeddingModel(model: Model): model is EmbeddingModel {
  return model instanceof EmbeddingModel;
}
