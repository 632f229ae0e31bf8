import type { Chunk, Completion, GenerationConfig, Input } from '../generation/types.js';
import type { DenseTensor } from '../nn/dense-tensor.js';
import type { Tokenizer } from '../tokenizer/index.js';

/** Facts about a loaded model. */
export interface ModelInfo {
  /** The family's name, such as `llama`. */
  architecture: string;
  parameters: number;
  vocabSize: number;
  /** The longest sequence, in tokens. */
  contextLength: number;
  /** The memory that the weights take. */
  weightBytes: number;
  /** The kernel set in use, such as `avx2`. */
  kernel: string;
  threads: number;
}

/** What a model is doing now, and its token counts since it was loaded. */
export interface ModelStats {
  /** Requests that have started and not ended, those paused by a slow reader included. */
  running: number;
  /** Requests that wait for their turn. */
  waiting: number;
  /** KV blocks that requests and caches hold. Blocks that only the prefix cache keeps count as free. */
  kvBlocksUsed: number;
  /** KV blocks that fit in `cacheBytes`. */
  kvBlocksTotal: number;
  promptTokens: number;
  cachedTokens: number;
  generatedTokens: number;
}

/** The state of one sequence between calls of {@link Model.forward}. */
export interface KVCache extends Disposable {
  /** The number of tokens that it holds. */
  readonly length: number;
  /** Keeps only the first `length` tokens. */
  truncate(length: number): void;
  /** Gives its memory back. Idempotent. */
  dispose(): void;
}

/** A loaded model. Call it from as many places at once as you like: requests share its steps. */
export interface Model extends AsyncDisposable {
  readonly info: Readonly<ModelInfo>;
  readonly tokenizer: Tokenizer;
  /** Generates a whole answer. */
  generate(input: Input, config?: GenerationConfig): Promise<Completion>;
  /** Generates piece by piece. Leaving the loop early cancels the request. The last chunk carries the completion. */
  stream(input: Input, config?: GenerationConfig): AsyncIterable<Chunk>;
  /**
   * Like {@link stream}, but starts at once, and resolves when the request is queued or rejects when it is refused.
   * Read the chunks to their end, leave the loop, or abort `config.signal`: until then the request stays open.
   */
  submit(input: Input, config?: GenerationConfig): Promise<AsyncIterable<Chunk>>;
  /** Logits `[tokens, vocabSize]`. With a cache: continues from it, and extends it. */
  forward(ids: readonly number[] | Uint32Array, options?: { cache?: KVCache }): Promise<DenseTensor>;
  /** Sequences of any lengths in one pass, without padding: one tensor each. */
  forwardBatch(batch: readonly (readonly number[] | Uint32Array)[]): Promise<DenseTensor[]>;
  /** An empty cache for {@link forward}. */
  createCache(): KVCache;
  /** One vector for each text. For embedding models only. */
  embed(texts: readonly string[], options?: { signal?: AbortSignal }): Promise<Float32Array[]>;
  /** What the model is doing now. */
  stats(): ModelStats;
  /** Fails open requests with `DISPOSED`. The memory is back when it resolves. Idempotent. */
  dispose(): Promise<void>;
}
