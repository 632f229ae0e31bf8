import { type Checks, checked, flag, integer, isText, kind, number, oneOf, seed, signal } from '../errors/checks.js';
import { draftOf } from './draft.js';
import type { LlamaConfig, LoadOptions } from './types.js';

/** The largest size of anything in a model. */
const MAX_SIZE = 2 ** 31 - 1;
const MAX_THREADS = 1024;

const size = integer(1, MAX_SIZE);
const positive = kind('a finite number above 0', (value) => typeof value === 'number' && value > 0 && value < Infinity);
const isFolder = (value: unknown) => typeof value === 'string' && /^[^\0]+$/.test(value);

function attention(name: string, value: unknown): void {
  const checks = { window: size, sinks: integer(0, MAX_SIZE), blockSize: size, blocks: size };
  const fields = Object.keys(checked<object>(name, value, checks, `${name}.`)).join();
  const isValid = ['window', 'window,sinks', 'blockSize,blocks'].includes(fields);
  kind('{ window, sinks? } or { blockSize, blocks }', () => isValid)(name, value);
}

const LOAD_CHECKS: Checks<LoadOptions> = {
  quantize: oneOf('int8', 'int4'),
  activationBits: oneOf(8, 16),
  contextLength: size,
  kvType: oneOf('f32', 'f16', 'int8'),
  cacheBytes: number(1),
  maxSequences: size,
  maxQueue: integer(0),
  prefixCache: flag,
  attention,
  draft: (_, value) => draftOf(value),
  weightCache: kind('true, false or a folder', (value) => typeof value === 'boolean' || isFolder(value)),
  chatTemplate: kind('Jinja source', isText),
  threads: integer(1, MAX_THREADS),
  revision: kind('a branch, tag or commit', isText),
  onProgress: kind('a function', (value) => typeof value === 'function'),
  signal,
};

const LLAMA_CHECKS: Checks<LlamaConfig> = {
  vocabSize: size,
  hiddenSize: size,
  intermediateSize: size,
  numHiddenLayers: size,
  numAttentionHeads: size,
  numKeyValueHeads: size,
  headDim: size,
  maxPositionEmbeddings: size,
  rmsNormEps: positive,
  ropeTheta: positive,
  tieWordEmbeddings: flag,
};
const LLAMA_REQUIRED = [
  'vocabSize',
  'hiddenSize',
  'intermediateSize',
  'numHiddenLayers',
  'numAttentionHeads',
  'maxPositionEmbeddings',
] as const;

/** Checks the options of `loadModel`, and returns those that are set. */
export function checkLoadOptions(options: unknown): LoadOptions {
  return checked('the load options', options, LOAD_CHECKS);
}

/** Checks the options of `createModel`, and returns those that are set. */
export function checkCreateOptions(options: unknown): LoadOptions & { seed?: number } {
  return checked<LoadOptions & { seed?: number }>('the load options', options, { ...LOAD_CHECKS, seed });
}

/** Checks each field of a model's shape, and returns those that are set. The loader checks that they fit together. */
export function checkLlamaConfig(config: unknown): LlamaConfig {
  const copy = checked<LlamaConfig>('the config', config, LLAMA_CHECKS);
  for (const name of LLAMA_REQUIRED) size(name, copy[name]);
  return copy;
}
