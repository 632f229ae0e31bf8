import { basename } from 'node:path';
import { awaitNative, callNative, native } from '../addon/index.js';
import { type ConfigError, GenerationError, invalidArgument } from '../errors/index.js';
import { checkOptionNames, show } from '../errors/validate.js';
import type { LoadOptions } from '../load/types.js';
import { type NativeTokenizer, Tokenizer } from '../tokenizer/index.js';
import { type BatchEncoder, EmbeddingQueue, type Embeddings } from './embedding-queue.js';
import type { Model, ModelInfo, ModelStats } from './types.js';

interface NativeEncoder extends BatchEncoder {
  info(): ModelInfo;
  dimensions(): number;
  tokenizer(): NativeTokenizer;
  dispose(): void;
}

interface Addon {
  isEncoder(path: string): Promise<boolean>;
  loadEncoder(path: string, options: LoadOptions): Promise<NativeEncoder>;
}

const DEFAULT_MAX_QUEUE = 1024;
const DEFAULT_MAX_SEQUENCES = 32;

/** A model that turns texts into vectors, and generates nothing. */
export class EmbeddingModel implements Model {
  readonly info: Readonly<ModelInfo>;
  readonly tokenizer: Tokenizer;
  /** The length of a vector. */
  readonly dimensions: number;
  readonly #encoder: NativeEncoder;
  readonly #queue: EmbeddingQueue;
  readonly #maxOpen: number;
  #disposal: Promise<void> | undefined;

  /** @internal */
  constructor(encoder: NativeEncoder, options: LoadOptions) {
    this.info = Object.freeze(callNative(() => encoder.info()));
    this.dimensions = callNative(() => encoder.dimensions());
    this.tokenizer = new Tokenizer(callNative(() => encoder.tokenizer()));
    this.#encoder = encoder;
    this.#queue = new EmbeddingQueue(encoder);
    this.#maxOpen = (options.maxSequences ?? DEFAULT_MAX_SEQUENCES) + (options.maxQueue ?? DEFAULT_MAX_QUEUE);
  }

  async embed(texts: readonly string[], options: { signal?: AbortSignal } = {}): Promise<Float32Array[]> {
    return (await this.embedCounted(texts, options)).vectors;
  }

  /** Like {@link embed}, with the number of tokens that the model read. */
  async embedCounted(texts: readonly string[], options: { signal?: AbortSignal } = {}): Promise<Embeddings> {
    checkOptionNames('options', options, ['signal']);
    const { signal } = options;
    if (signal !== undefined && !(signal instanceof AbortSignal)) {
      throw invalidArgument(`signal must be an AbortSignal, got ${show(signal)}`);
    }
    if (!Array.isArray(texts)) throw invalidArgument(`texts must be an array of strings, got ${show(texts)}`);
    const wrong = texts.findIndex((text) => typeof text !== 'string');
    if (wrong >= 0) throw invalidArgument(`texts[${wrong}] must be a string, got ${show(texts[wrong])}`);
    signal?.throwIfAborted();
    if (this.#disposal) throw new GenerationError('DISPOSED', 'the model was disposed');
    if (texts.length === 0) return { vectors: [], tokens: 0 };
    if (this.#queue.size >= this.#maxOpen) {
      throw new GenerationError(
        'QUEUE_FULL',
        `${this.#maxOpen} calls are open; pass more texts to each, or raise maxQueue`,
      );
    }
    return this.#queue.add([...texts], signal);
  }

  stats(): ModelStats {
    const unused = { kvBlocksUsed: 0, kvBlocksTotal: 0, cachedTokens: 0, generatedTokens: 0 };
    return { ...this.#queue.counts(), ...unused, promptTokens: this.#queue.tokens };
  }

  dispose(): Promise<void> {
    this.#disposal ??= this.#queue.close().then(() => callNative(() => this.#encoder.dispose()));
    return this.#disposal;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.dispose();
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

  #cannot(task: string): ConfigError {
    return invalidArgument(`this ${this.info.architecture} model makes embeddings and cannot ${task}: use embed()`);
  }
}

/** Whether `model` makes embeddings rather than text. */
export function isEmbeddingModel(model: Model): model is EmbeddingModel {
  return model instanceof EmbeddingModel;
}

/** Whether `path` is a folder that holds an encoder. @internal */
export function isEmbeddingCheckpoint(path: string): Promise<boolean> {
  return awaitNative(() => native<Addon>().isEncoder(path));
}

/** Loads the encoder in the folder `path`. The options have been checked. @internal */
export async function loadEmbeddingModel(path: string, options: LoadOptions): Promise<Model> {
  const { signal, onProgress } = options;
  if (options.attention !== undefined) throw invalidArgument('attention cannot be set for an embedding model');
  signal?.throwIfAborted();
  const encoder = await awaitNative(() => native<Addon>().loadEncoder(path, options));
  const model = new EmbeddingModel(encoder, options);
  try {
    signal?.throwIfAborted();
    const bytes = model.info.weightBytes;
    onProgress?.({ phase: 'load', file: basename(path), loaded: bytes, total: bytes });
  } catch (error) {
    await model.dispose();
    throw error;
  }
  return model;
}
