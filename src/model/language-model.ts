import { GenerationError, invalidArgument } from '../errors.js';
import { awaitNative, callNative } from '../native.js';
import type { DenseTensor } from '../nn/dense-tensor.js';
import { checkGenerationConfig } from '../options.js';
import { type NativePrompt, Tokenizer } from '../tokenizer.js';
import type { OutputPlan } from '../tools/index.js';
import type { Chunk, Completion, GenerationConfig, Input, KVCache, Model, ModelInfo, ModelStats } from '../types.js';
import { checkOptionNames, show } from '../validate.js';
import type { NativeModel, RequestMode } from './addon.js';
import { ChunkStream } from './chunk-stream.js';
import { checkpointDefaults, engineOptions } from './defaults.js';
import { runForward, SequenceCache } from './forward.js';
import { Generation } from './generation.js';
import { checkIds, checkTextSize, isChat } from './input.js';

type Ids = readonly number[] | Uint32Array;

/** Schemas, grammars and tool parsers are most of the facade's code, and a plain completion needs none of it. */
function planOutput(config: GenerationConfig, tokenizer: Tokenizer, chatPrompt?: string): OutputPlan {
  const tools = require('../tools/index.js') as typeof import('../tools/index.js');
  return tools.planOutput(config, tokenizer, chatPrompt);
}

const disposed = () => new GenerationError('DISPOSED', 'the model was disposed');

/** A {@link Model} that generates text. */
export class LanguageModel implements Model {
  readonly info: Readonly<ModelInfo>;
  readonly #native: NativeModel;
  readonly #tokenizer: Tokenizer | undefined;
  readonly #defaults: GenerationConfig;
  readonly #open = new Set<Generation>();
  #isGathering = false;
  #disposal: Promise<void> | undefined;

  constructor(native: NativeModel) {
    const tokenizer = native.tokenizer();
    this.#native = native;
    this.info = Object.freeze(native.open());
    this.#tokenizer = tokenizer ? new Tokenizer(tokenizer) : undefined;
    this.#defaults = checkpointDefaults(JSON.parse(native.generationDefaults()));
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
    for (const generation of this.#open) generation.interrupt(disposed());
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

  #start(input: Input, unchecked: GenerationConfig | undefined, mode: RequestMode): Generation {
    this.#checkOpen();
    const config = checkGenerationConfig(unchecked ?? {});
    config.signal?.throwIfAborted();
    const { prompt, plan } = this.#prepare(input, config);
    const options = engineOptions(config, this.#defaults, plan, this.info.vocabSize);
    this.#gather();
    return new Generation({
      model: this,
      open: this.#open,
      submit: ({ events, id }) => callNative(() => this.#native.submit(prompt, options, mode, events, id)),
      signal: config.signal,
      parser: plan.parser,
      wantsLogprobs: config.logprobs !== undefined,
    });
  }

  #prepare(input: Input, config: GenerationConfig): { prompt: NativePrompt; plan: OutputPlan } {
    const { tools, toolChoice, templateArgs, jsonSchema, regex } = config;
    if (isChat(input)) {
      const prompt = this.tokenizer.chatPrompt(input, { tools, templateArgs });
      return { prompt, plan: planOutput(config, this.tokenizer, checkTextSize(prompt.text, this.info)) };
    }
    const prompt =
      typeof input === 'string'
        ? { text: checkTextSize(input, this.info) }
        : { ids: checkIds(input, this.info, 'the input to be a string, token ids or chat messages') };
    const isPlain = [tools, toolChoice, jsonSchema, regex].every((option) => option === undefined);
    return { prompt, plan: isPlain ? { keepControl: false } : planOutput(config, this.tokenizer) };
  }
}
