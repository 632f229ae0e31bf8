import type { NativeModel } from '../addon/index.js';
import { createChat } from '../conversation/index.js';
import type { Chat, CreateChatOptions } from '../conversation/types.js';
import { invalidArgument } from '../errors/index.js';
import { checkOptionNames, show } from '../errors/validate.js';
import { ChunkStream } from '../generation/chunk-stream.js';
import type { Generation } from '../generation/generation.js';
import { Generator } from '../generation/generator.js';
import { checkIds } from '../generation/input.js';
import type { Chunk, Completion, GenerationConfig, GenerationOptions, Input, Submission } from '../generation/types.js';
import type { DenseTensor } from '../nn/dense-tensor.js';
import { Tokenizer } from '../tokenizer/index.js';
import { loadAdapter, nativeAdapter } from './adapter.js';
import { runForward, SequenceCache } from './forward.js';
import { disposed, ModelHandle } from './handle.js';
import type { Adapter, AdapterOptions, ForwardOptions, KVCache, Model } from './types.js';

type Ids = readonly number[] | Uint32Array;

/** A {@link Model} that generates text. */
export class LanguageModel extends ModelHandle implements Model {
  readonly #tokenizer: Tokenizer | undefined;
  readonly #generator: Generator;
  #isGathering = false;

  constructor(native: NativeModel, name: string) {
    super(native, name);
    const tokenizer = native.tokenizer();
    this.#tokenizer = tokenizer ? new Tokenizer(tokenizer) : undefined;
    this.#generator = new Generator(this, native, () => this.#gather());
  }

  get defaults(): Readonly<GenerationConfig> {
    return this.#generator.defaults;
  }

  get tokenizer(): Tokenizer {
    if (this.#tokenizer) return this.#tokenizer;
    throw invalidArgument('the model has no tokenizer, so it takes and gives token ids only');
  }

  async generate<Parsed = unknown>(input: Input, config?: GenerationOptions<Parsed>): Promise<Completion<Parsed>> {
    const chunk = await this.#start(input, config, 'generate').read();
    return chunk?.completion as Completion<Parsed>;
  }

  stream<Parsed = unknown>(input: Input, config?: GenerationOptions<Parsed>): AsyncIterable<Chunk<Parsed>> {
    return new ChunkStream<Parsed>(() => this.#start(input, config, 'stream'));
  }

  async submit<Parsed = unknown>(input: Input, config?: GenerationOptions<Parsed>): Promise<Submission<Parsed>> {
    const stream = new ChunkStream<Parsed>(() => this.#start(input, config, 'submit'));
    await stream.begin()?.queued();
    return stream;
  }

  createChat<Parsed = unknown>(options?: CreateChatOptions<Parsed>): Chat<Parsed> {
    this.open();
    return createChat(this, options);
  }

  async forward(ids: Ids, options: ForwardOptions = {}): Promise<DenseTensor> {
    const native = this.open();
    checkOptionNames('the forward options', options, ['cache', 'adapter']);
    const [cache, adapter] = [options.cache, nativeAdapter(options.adapter)];
    if (cache != null && !(cache instanceof SequenceCache)) {
      throw invalidArgument(`cache must come from createCache(), got ${show(cache)}`);
    }
    const batch = [checkIds(ids, this.info, 'an array of token ids')];
    this.#gather();
    const pass =
      cache?.extend((held) => runForward(native, batch, adapter, held)) ?? runForward(native, batch, adapter);
    return (await pass)[0] as DenseTensor;
  }

  async forwardBatch(batch: readonly Ids[]): Promise<DenseTensor[]> {
    const native = this.open();
    if (!Array.isArray(batch)) throw invalidArgument(`batch must be an array of sequences, got ${show(batch)}`);
    const sequences = Array.from(batch, (ids) => checkIds(ids, this.info, 'each sequence to be an array of token ids'));
    return sequences.length === 0 ? [] : runForward(native, sequences);
  }

  loadAdapter(source: string | URL, options?: AdapterOptions): Promise<Adapter> {
    return loadAdapter(() => this.open(), source, options);
  }

  createCache(): KVCache {
    return new SequenceCache(this.open().createCache());
  }

  async embed(): Promise<Float32Array[]> {
    this.open();
    throw invalidArgument(
      `embed needs an embedding model, such as sentence-transformers/all-MiniLM-L6-v2; this ${this.info.architecture} model generates text`,
    );
  }

  override dispose(): Promise<void> {
    const disposal = super.dispose();
    this.#generator.interrupt(disposed);
    return disposal;
  }

  /** Lets the requests of this tick share their first step. */
  #gather(): void {
    if (this.#isGathering) return;
    const native = this.open();
    this.#isGathering = true;
    native.gather(true);
    queueMicrotask(() => {
      this.#isGathering = false;
      native.gather(false);
    });
  }

  #start(...request: Parameters<Generator['start']>): Generation {
    this.open();
    return this.#generator.start(...request);
  }
}
