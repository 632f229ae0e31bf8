import { awaitNative, native } from '../addon/index.js';
import type { Capability } from '../model/types.js';
import { draftOf } from './draft.js';
import { checkLlamaConfig, checkLoadOptions } from './options.js';
import { resolveSource } from './source.js';
import type { LlamaConfig, LoadOptions } from './types.js';

/** The memory that a model needs with given {@link LoadOptions}. */
export interface MemoryEstimate {
  /** The number of weights. Tied ones count once. */
  parameters: number;
  /** What the loaded weights take: the model's `info.weightBytes`. */
  weightBytes: number;
  /** What one token takes in the KV cache, over all layers. */
  kvBytesPerToken: number;
  /** What a sequence's recurrent state takes, whatever its length. Only hybrid models have one. */
  stateBytes?: number;
  /** The weights, and the cache of one sequence that fills the context, or `cacheBytes` if that is less. A draft counts too. */
  totalBytes: number;
}

/** A model's shape and needs, as its config and headers tell them. @internal */
export interface ModelReport {
  architecture: string;
  /** `config` where there are no weights to look at. */
  format: 'safetensors' | 'pytorch' | 'gguf' | 'config';
  parameters: number;
  vocabSize: number;
  hiddenSize: number;
  intermediateSize: number;
  layers: number;
  heads: number;
  kvHeads: number;
  headDim: number;
  /** 0 for a dense model. */
  experts: number;
  expertsPerToken: number;
  contextLength: number;
  /** With the file's own precision, and with each value of `quantize`. */
  weightBytes: { stored: number; int8: number; int4: number };
  /** For each `kvType`. */
  kvBytesPerToken: { f32: number; f16: number; int8: number };
  stateBytes: number;
  capabilities: Capability[];
  /** In the form of a `generation_config.json`. */
  generationDefaults: unknown;
  tensors: { name: string; type: string; shape: number[] }[];
}

/** Describes a model without reading its weights. `withChat` reads its tokenizer too, for the capabilities. @internal */
export async function inspectModel(
  source: string | URL | LlamaConfig,
  options: LoadOptions = {},
  withChat = false,
): Promise<ModelReport> {
  const { revision, onProgress, signal, contextLength } = checkLoadOptions(options);
  signal?.throwIfAborted();
  let report: string;
  if (typeof source === 'string' || source instanceof URL) {
    const path = await resolveSource(source, { revision, onProgress, signal, need: 'headers' });
    report = await awaitNative(() => native().inspectModel(path, contextLength, withChat));
  } else {
    const config = JSON.stringify(checkLlamaConfig(source));
    report = await awaitNative(() => native().inspectConfig(config, contextLength));
  }
  signal?.throwIfAborted();
  return JSON.parse(report);
}

/**
 * Works out a model's memory from its config and headers alone. Of a model on the hub, only those are fetched.
 *
 * @param source What `loadModel` takes, a `config.json` without weights, or what `createModel` takes.
 * @example
 * const { weightBytes } = await estimateMemory('openai-community/gpt2', { quantize: 'int8' });
 */
export async function estimateMemory(
  source: string | URL | LlamaConfig,
  options: LoadOptions = {},
): Promise<MemoryEstimate> {
  const { quantize, kvType = 'f16', cacheBytes = Number.POSITIVE_INFINITY, draft } = checkLoadOptions(options);
  const report = await inspectModel(source, options);
  const { parameters, stateBytes } = report;
  const weightBytes = report.weightBytes[quantize ?? 'stored'];
  const kvBytesPerToken = report.kvBytesPerToken[kvType];
  let [allWeights, allCaches] = [weightBytes, kvBytesPerToken * report.contextLength + stateBytes];
  if (draft !== undefined) {
    const { source: own, quantize: precision } = draftOf(draft);
    const other = own === undefined ? report : await inspectModel(own, { signal: options.signal });
    allWeights += other.weightBytes[precision ?? 'stored'];
    allCaches += other.kvBytesPerToken[kvType] * report.contextLength + other.stateBytes;
  }
  const totalBytes = allWeights + Math.min(allCaches, cacheBytes);
  return { parameters, weightBytes, kvBytesPerToken, ...(stateBytes > 0 && { stateBytes }), totalBytes };
}
