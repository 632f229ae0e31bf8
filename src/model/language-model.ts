import { awaitNative } from '../addon/index.js';
import { GenerationError, invalidArgument } from '../errors/index.js';
import { checkOptionNames, show } from '../errors/validate.js';
import { ChunkStream } from '../generation/chunk-stream.js';
import type { Generation } from '../generation/generation.js';
import { Generator } from '../generation/generator.js';
import { checkIds } from '../generation/input.js';
import type { Chunk, Completion, GenerationConfig, Input } from '../generation/types.js';
import type { DenseTensor } from '../nn/dense-tensor.js';
import { Tokenizer } from '../tokenizer/index.js';
import type { NativeModel, RequestMode } from './addon.js';
import { runForward, SequenceCache } from './forward.js';
import type { KVCache, Model, ModelInfo, ModelStats } from './types.js';

type Ids = readonly number[] | Uint32Array;

const disposed = () => new GenerationError('DISPOSED', 'the model was disposed');

/** A {@link Model} that generates text. */
export class LanguageModel implements Model {
  readonly info: Readonly<ModelInfo>;
  readonly #native: NativeModel;
  readonly #tokenizer: Tokenizer | undefined;
  readonly #generator: Generator;
  #isGathering = false;
  #disposal: Promise<void> | undefined;

  constructor(native: NativeModel) {
    const tokenizer = native.tokenizer();
    this.#native = native;
    this.info = Object.freeze(native.open());
    this.#tokenizer = tokenizer ? new Tokenizer(tokenizer) : undefined;
    this.#generator = new Generator(this, native, () => this.#gather());
  }

  get tokenizer(): Tokenizer {
    if (this.#tokenizer) return this.#tokenizer;
    throw invalidArgument('the model has no tokenizer, so it takes and gives token ids only');
  }

  async generate(input: Input, config?: GenerationConfig): Promise<Completion> {
    const chunk = await this.#start(input, config, 'generate').read();
    return chunk?.completion as Completion;
  }

  stream(input: Input, config?: GenerationConfig): AsyncIterable<Chunk> {
    return new ChunkStream(() => this.#start(input, config, 'stream'));
  }

  async submit(input: Input, config?: GenerationConfig): Promise<AsyncIterable<Chunk>> {
    const stream = new ChunkStream(() => this.#start(input, config, 'submit'));
    await stream.begin()?.queued();
    return stream;
  }

  async forward(ids: Ids, options: { cache?: KVCache } = {}): Promise<DenseTensor> {
    this.#checkOpen();
    checkOptionNames('the forward options', options, ['cache']);
    const { cache } = options;
    if (cache != null && !(cache instanceof SequenceCache)) {
      throw invalidArgument(`cache must come from createCache(), got ${show(cache)}`);
    }
    const batch = [checkIds(ids, this.info, 'an array of token ids')];
    this.#gather();
    const pass = cache?.extend((native) => runForward(this.#native, batch, native)) ?? runForward(this.#native, batch);
    return (await pass)[0] as DenseTensor;
  }

  async forwardBatch(batch: readonly Ids[]): Promise<DenseTensor[]> {
    this.#checkOpen();
    if (!Array.isArray(batch)) throw invalidArgument(`batch must be an array of sequences, got ${show(batch)}`);
    const sequences = Array.from(batch, (ids) => checkIds(ids, this.info, 'each sequence to be an array of token ids'));
    return sequences.length === 0 ? [] : runForward(this.#native, sequences);
  }

  createCache(): KVCache {
    this.#checkOpen();
    return new SequenceCache(this.#native.createCache());
  }

  async embed(): Promise<Float32Array[]> {
    this.#checkOpen();
    throw invalidArgument(
      `embed needs an embedding model, such as sentence-transformers/all-MiniLM-L6-v2; this ${this.info.architecture} model generates text`,
    );
  }

  stats(): ModelStats {
    return this.#native.stats();
  }

  dispose(): Promise<void> {
    this.#disposal ??= awaitNative(() => this.#native.dispose());
    this.#generator.interrupt(disposed);
    return this.#disposal;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.dispose();
  }

  #checkOpen(): void {
    if (this.#disposal) throw disposed();
  }

  /** Lets the requests of this tick share their first step. */
  #gather(): void {
    if (this.#isGathering) return;
    this.#isGathering = true;
    this.#native.gather(true);
    queueMicrotask(() => {
      this.#isGathering = false;
      this.#native.gather(false);
    });
  }

  #start(input: Input, config: GenerationConfig | undefined, mode: RequestMode): Generation {
    this.#checkOpen();
    return this.#generator.start(input, config, mode);
  }
}
