/// <reference lib="esnext.disposable" preserve="true" />
import type { Chat, CreateChatOptions } from '../conversation/types.js';
import type { Chunk, Completion, GenerationConfig, GenerationOptions, Input, Submission } from '../generation/types.js';
import type { DenseTensor } from '../nn/dense-tensor.js';
import type { Tokenizer } from '../tokenizer/index.js';

/** Something that a model can do. `chat`, `tools` and `reasoning` are told by its chat template. */
export type Capability = 'completion' | 'chat' | 'tools' | 'reasoning' | 'embedding' | 'rerank';

/** Facts about a loaded model. */
export interface ModelInfo {
  /** Its hub id, or else the name of its folder or file. */
  name: string;
  capabilities: Capability[];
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
  /** KV blocks that requests and caches hold, with recurrent states counted by their size. Blocks that only the prefix cache keeps count as free. */
  kvBlocksUsed: number;
  /** KV blocks that fit in `cacheBytes`. */
  kvBlocksTotal: number;
  promptTokens: number;
  cachedTokens: number;
  generatedTokens: number;
}

/** The vectors of some texts, and the number of tokens that the model read. */
export interface Embeddings {
  vectors: Float32Array[];
  tokens: number;
}

/** How an embedder or a reranker reads its texts. */
export interface TextOptions {
  /** One of the checkpoint's prompts, such as `query`, in place of its default one. */
  promptName?: string;
  /** Goes before each text, or is a reranker's instruction. It wins over `promptName`. */
  prompt?: string;
  /** With `false`, a text that is too long is refused rather than cut. */
  truncate?: boolean;
  signal?: AbortSignal;
}

/** How texts become vectors. */
export interface EmbedOptions extends TextOptions {
  /** Keeps only the first values of each vector, normalized again if the model normalizes. */
  dimensions?: number;
}

/** How documents are ranked. */
export interface RerankOptions extends TextOptions {
  /** Keeps only this many of the best. */
  topN?: number;
}

/** How well one document answers a query. */
export interface RerankResult {
  /** Its place among the documents that were given. */
  index: number;
  /** What sentence-transformers' CrossEncoder gives: the logit, or its sigmoid. */
  score: number;
  /** The head's output. */
  logit: number;
}

/** Documents, best first, and the number of tokens that the model read. */
export interface Ranking {
  results: RerankResult[];
  tokens: number;
}

/** How an adapter is loaded. */
export interface AdapterOptions {
  /** Multiplies what the adapter adds to each weight. The default is 1. */
  scale?: number;
  /** A branch, tag or commit of a hub repository. */
  revision?: string;
  /** Called as each file arrives from the hub, with counts in bytes. */
  onProgress?: (progress: { phase: 'download'; file: string; loaded: number; total: number }) => void;
  signal?: AbortSignal;
}

/** A LoRA adapter of one model. Pass it as a request's `adapter`. */
export interface Adapter extends Disposable {
  /** Its hub id, or else the name of its folder or file. */
  readonly name: string;
  /** Refuses new requests with it. Its memory is back when the open ones have ended. Idempotent. */
  dispose(): void;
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

/** How logits are computed. */
export interface ForwardOptions {
  cache?: KVCache;
  /** A cache keeps to one adapter until it is empty. */
  adapter?: Adapter;
}

/** A loaded model. Call it from as many places at once as you like: requests share its steps. */
export interface Model extends AsyncDisposable {
  readonly info: Readonly<ModelInfo>;
  readonly tokenizer: Tokenizer;
  /** The checkpoint's own settings, which fill the gaps in a request's. */
  readonly defaults: Readonly<GenerationConfig>;
  /** Generates a whole answer. */
  generate<Parsed = unknown>(input: Input, config?: GenerationOptions<Parsed>): Promise<Completion<Parsed>>;
  /** Generates piece by piece. Leaving the loop early cancels the request. The last chunk carries the completion. */
  stream<Parsed = unknown>(input: Input, config?: GenerationOptions<Parsed>): AsyncIterable<Chunk<Parsed>>;
  /**
   * Like {@link stream}, but starts at once, and resolves when the request is queued or rejects when it is refused.
   * Read the chunks to their end, leave the loop, or abort `config.signal`: until then the request stays open.
   */
  submit<Parsed = unknown>(input: Input, config?: GenerationOptions<Parsed>): Promise<Submission<Parsed>>;
  /** A conversation that keeps its history within the context, and runs tools. */
  createChat<Parsed = unknown>(options?: CreateChatOptions<Parsed>): Chat<Parsed>;
  /** Logits `[tokens, vocabSize]`. With a cache: continues from it, and extends it. */
  forward(ids: readonly number[] | Uint32Array, options?: ForwardOptions): Promise<DenseTensor>;
  /** Sequences of any lengths in one pass, without padding: one tensor each. */
  forwardBatch(batch: readonly (readonly number[] | Uint32Array)[]): Promise<DenseTensor[]>;
  /** A LoRA adapter for this model, from a PEFT folder, a GGUF file or a hub id. Each request may use another. */
  loadAdapter(source: string | URL, options?: AdapterOptions): Promise<Adapter>;
  /** An empty cache for {@link forward}. */
  createCache(): KVCache;
  /** One vector for each text. For embedding models only. */
  embed(texts: readonly string[], options?: EmbedOptions): Promise<Float32Array[]>;
  /** How well each document answers `query`, best first. For rerankers only. */
  rerank(query: string, documents: readonly string[], options?: RerankOptions): Promise<RerankResult[]>;
  /** Like {@link rerank}, with the number of tokens that the model read. */
  rerankCounted(query: string, documents: readonly string[], options?: RerankOptions): Promise<Ranking>;
  /** What the model is doing now. */
  stats(): ModelStats;
  /** Fails open requests with `DISPOSED`. The memory is back when it resolves. Idempotent. */
  dispose(): Promise<void>;
}
