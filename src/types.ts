import type { Message, Tool, ToolCall, ToolChoice } from './chat/types.js';
import type { DenseTensor } from './nn/dense-tensor.js';
import type { Tokenizer } from './tokenizer.js';

/** The shape of a Llama, with the meanings that these fields have in a `config.json`. */
export interface LlamaConfig {
  /** Number of tokens. At least 256, as each byte is one. */
  vocabSize: number;
  /** Width of the residual stream. */
  hiddenSize: number;
  /** Width inside the feed-forward block. */
  intermediateSize: number;
  /** Number of decoder layers. */
  numHiddenLayers: number;
  /** Number of query heads. */
  numAttentionHeads: number;
  /** Number of key and value heads. Default: `numAttentionHeads`. */
  numKeyValueHeads?: number;
  /** Width of one head. Default: `hiddenSize / numAttentionHeads`. */
  headDim?: number;
  /** The context length, in tokens. */
  maxPositionEmbeddings: number;
  /** Added under the root of each RMSNorm. */
  rmsNormEps?: number;
  /** Base of the rotary frequencies. */
  ropeTheta?: number;
  /** Whether the output head shares the embedding table. */
  tieWordEmbeddings?: boolean;
}

/** How far the download or the load of one file has come, in bytes. */
export interface LoadProgress {
  phase: 'download' | 'load';
  file: string;
  loaded: number;
  total: number;
}

/**
 * Sparse attention. A token sees the last `window` tokens and the first `sinks`, or else its own block and the
 * `blocks - 1` before it.
 */
export type AttentionOption = { window: number; sinks?: number } | { blockSize: number; blocks: number };

/** Options of `loadModel` and `createModel`. */
export interface LoadOptions {
  /** Quantizes float weights while loading. Default: keep the file's precision. */
  quantize?: 'int8' | 'int4';
  /**
   * How finely activations are rounded to meet quantized or BF16 weights. 16 gives all but the exact logits of those
   * weights, and reads prompts about 40% more slowly. Default: 16 for a checkpoint of under 200M parameters, else 8.
   */
  activationBits?: 8 | 16;
  /** The longest sequence, prompt and answer together. Default: the model's. */
  contextLength?: number;
  /** How cached keys and values are stored. Default: `'f16'`. */
  kvType?: 'f32' | 'f16' | 'int8';
  /** The ceiling of the KV pool, which grows on demand. Default: from the memory limit. */
  cacheBytes?: number;
  /** Requests that generate at once; the rest wait. Default: 32. */
  maxSequences?: number;
  /** Requests that may wait; one more is refused with `QUEUE_FULL`. Default: 1024. */
  maxQueue?: number;
  /** Whether requests reuse the keys and values of earlier ones that began alike. Default: true. */
  prefixCache?: boolean;
  /** Opt-in sparse attention, which keeps the KV memory of a sequence bounded. It changes the output. */
  attention?: AttentionOption;
  /** Compute threads. Default: physical cores within the affinity mask and the cgroup quota. */
  threads?: number;
  /** The branch, tag or commit of a hub model. */
  revision?: string;
  /** Called as files are downloaded and loaded. */
  onProgress?: (progress: LoadProgress) => void;
  /** Cancels the download or the load, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
}

/** A prompt: text, token ids, or chat messages in OpenAI's shape. */
export type Input = string | readonly number[] | Uint32Array | readonly Message[];

/** How to generate. Unset fields come from the checkpoint's `generation_config.json`, then from these defaults. */
export interface GenerationConfig {
  /** Default: until the end token or a full context. */
  maxNewTokens?: number;
  /** 0 is greedy; above 0 samples. Default: greedy. */
  temperature?: number;
  /** `false` forces greedy; `true` samples, at temperature 1 unless one is set. */
  doSample?: boolean;
  /** Samples among this many of the likeliest tokens. 0 turns it off. */
  topK?: number;
  /** Samples among the likeliest tokens that together hold this much probability. */
  topP?: number;
  /** Drops tokens whose probability is below this fraction of the likeliest one's. */
  minP?: number;
  /** Above 1, discourages tokens of the prompt and the answer, as in `transformers`. */
  repetitionPenalty?: number;
  /** Subtracted from the logit of each token that the answer already has. */
  presencePenalty?: number;
  /** Subtracted from a token's logit once for each time that the answer has it. */
  frequencyPenalty?: number;
  /** Added to the logits of these token ids. `-Infinity` bans a token. */
  logitBias?: Record<number, number>;
  /** The same seed gives the same samples, whatever else the model is doing. Default: random. */
  seed?: number;
  /** Text that ends the answer, and is left out of it. */
  stop?: string | readonly string[];
  /** Treats end tokens as any other. */
  ignoreEos?: boolean;
  /** Reports the chosen token's log-probability, and this many alternatives, before penalties and temperature. */
  logprobs?: number;
  /** Constrains the answer to JSON that fits this schema. */
  jsonSchema?: object;
  /** Constrains the answer to match this regular expression. */
  regex?: string;
  /** Functions that the model may call, in OpenAI's shape. */
  tools?: readonly Tool[];
  /** Whether the model may, must or must not call a tool. */
  toolChoice?: ToolChoice;
  /** More variables for the chat template, such as `enable_thinking`. */
  templateArgs?: Record<string, unknown>;
  /** Drafts tokens from the context and verifies them in one pass. It never changes the output. Default: true. */
  speculate?: boolean;
  /** Cancels the request, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
}

/** The log-probability of a generated token, and the likeliest tokens at its position, likeliest first. */
export interface TokenLogprob {
  token: number;
  logprob: number;
  top: { token: number; logprob: number }[];
}

/** A piece of a tool call. The `arguments` of the pieces with one `index` join to the call's JSON text. */
export interface ToolCallDelta {
  index: number;
  id?: string;
  name?: string;
  arguments: string;
}

/** A piece of an answer. */
export interface Chunk {
  /** Whole characters. Empty while text is held back, as part of a character or the start of a stop string is. */
  text: string;
  /** The tokens generated since the previous chunk. */
  tokens: number[];
  /** One entry for each of `tokens`, if `logprobs` was set. */
  logprobs?: TokenLogprob[];
  /** A piece of the model's `<think>` text. */
  reasoning?: string;
  /** Pieces of tool calls. */
  toolCalls?: ToolCallDelta[];
  /** The whole answer, on the last chunk only. */
  completion?: Completion;
}

/** Why an answer ended: an end token or a stop string, a length limit, or calls of tools. */
export type FinishReason = 'stop' | 'length' | 'tool_calls';

/** The token counts of a request. */
export interface Usage {
  promptTokens: number;
  /** The prompt tokens that came from the prefix cache. */
  cachedTokens: number;
  completionTokens: number;
}

/** The timing of a request, counted from its submission. */
export interface Timing {
  firstTokenMs: number;
  totalMs: number;
  /** The speed of decoding, after the first token. */
  tokensPerSecond: number;
}

/** A whole answer. */
export interface Completion {
  text: string;
  /** New tokens only, without the end token that stopped them. */
  tokens: number[];
  finishReason: FinishReason;
  /** One entry for each of `tokens`, if `logprobs` was set. */
  logprobs?: TokenLogprob[];
  toolCalls?: ToolCall[];
  /** The model's `<think>` text, which `text` leaves out. */
  reasoning?: string;
  usage: Usage;
  timing: Timing;
}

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
