import { awaitNative, callNative, type NativeEmbeddingCall, type NativeModel } from '../addon/index.js';
import { type ConfigError, invalidArgument } from '../errors/index.js';
import { checkOptionNames, show } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import { Tokenizer } from '../tokenizer/index.js';
import { onAbort } from './abort.js';
import { ModelHandle } from './handle.js';
import type { Embeddings, Model } from './types.js';

/** A lot bounds what one tick copies to the addon, and how long another call waits for its turn. */
const LOT_TEXTS = 64;
const LOT_CHARACTERS = 8192;
/** The tokenizer reads no further than this. */
const MAX_TEXT_LENGTH = 8 * 2 ** 20;

/** Each lot of `texts`, with the index of its first. */
function* lots(texts: readonly string[]): Generator<[number, string[]]> {
  let [lot, characters] = [[] as string[], 0];
  for (const [index, text] of texts.entries()) {
    lot.push(text.slice(0, MAX_TEXT_LENGTH));
    characters += text.length;
    if (lot.length < LOT_TEXTS && characters < LOT_CHARACTERS && index + 1 < texts.length) continue;
    yield [index + 1 - lot.length, lot];
    [lot, characters] = [[], 0];
  }
}

/** Keeps two lots on their way, so that the engine always has the next one. */
async function embedAll(call: NativeEmbeddingCall, texts: readonly string[]): Promise<Embeddings> {
  const [all, result] = [lots(texts), { vectors: new Array<Float32Array>(texts.length), tokens: 0 }];
  const feed = async () => {
    for (const [first, lot] of all) {
      const { values, tokens } = await awaitNative(() => call.add(lot));
      const width = values.length / lot.length;
      for (const [index, count] of tokens.entries()) {
        // A copy, so that a vector's `buffer` holds that vector alone.
        result.vectors[first + index] = values.slice(index * width, (index + 1) * width);
        result.tokens += count;
      }
    }
  };
  await Promise.all([feed(), feed()]);
  return result;
}

/** A model that turns texts into vectors, and generates nothing. */
export class EmbeddingModel extends ModelHandle implements Model {
  readonly tokenizer: Tokenizer;
  /** The length of a vector. */
  readonly dimensions: number;
  readonly defaults: Readonly<GenerationConfig> = Object.freeze({});

  /** @internal */
  constructor(native: NativeModel, name: string, dimensions: number) {
    super(native, name);
    this.dimensions = dimensions;
    this.tokenizer = new Tokenizer(native.tokenizer());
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
    const native = this.open();
    if (texts.length === 0) return { vectors: [], tokens: 0 };
    const call = callNative(() => native.openEmbedding());
    const stopWatching = onAbort(signal, () => call.close());
    try {
      return await embedAll(call, [...texts]);
    } finally {
      stopWatching();
      call.close();
      signal?.throwIfAborted();
    }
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
    return invalidArgument(`this ${this.info.architecture} model makes embeddings and cannot ${task}: use embed()`);
  }
}

/** Whether `model` makes embeddings rather than text. */
export function isEmbeddingModel(model: Model): model is EmbeddingModel {
  return model instanceof EmbeddingModel;
}
