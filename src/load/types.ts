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

/** A cheaper model with the same vocabulary. Without a `source` it is the model itself, by default in `'int4'`. */
export type DraftOption = string | URL | { source?: string | URL; quantize?: 'int8' | 'int4' };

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
  /** The ceiling of the pool of keys, values and recurrent states, which grows on demand. Default: from the memory limit. */
  cacheBytes?: number;
  /** Requests that generate at once; the rest wait. Default: 32. */
  maxSequences?: number;
  /** Requests that may wait; one more is refused with `QUEUE_FULL`. Default: 1024. */
  maxQueue?: number;
  /** Whether requests reuse the keys and values of earlier ones that began alike. Default: true. */
  prefixCache?: boolean;
  /** Opt-in sparse attention, which keeps the KV memory of a sequence bounded. It changes the output. */
  attention?: AttentionOption;
  /** A model that guesses tokens for this one to verify. It makes answers faster, and never changes them. */
  draft?: DraftOption;
  /**
   * Keeps a checkpoint's packed weights on disk and maps them: later loads are quick, and processes share one copy in
   * memory. A string names the folder. Default: false.
   */
  weightCache?: boolean | string;
  /** Jinja source to use in place of the model's chat template. */
  chatTemplate?: string;
  /** Compute threads. Default: physical cores within the affinity mask and the cgroup quota. */
  threads?: number;
  /** The branch, tag or commit of a hub model. */
  revision?: string;
  /** Called as files are downloaded and loaded. */
  onProgress?: (progress: LoadProgress) => void;
  /** Cancels the download or the load, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
}
