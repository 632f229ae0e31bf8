import { invalidArgument } from './errors.js';
import type { GenerationConfig, LlamaConfig, LoadOptions } from './types.js';
import { checkChoice, checkInteger, checkNumber, checkOptionNames, isRecord, show } from './validate.js';

type Check = (name: string, value: unknown) => unknown;
type Checks<Options> = Record<keyof Options, Check>;

/** The largest size of anything in a model. */
const MAX_SIZE = 2 ** 31 - 1;
/** Keeps sums and products of logits finite in 32 bits. */
const MAX_FACTOR = 1e9;
const MAX_THREADS = 1024;
const MAX_LOGPROBS = 1024;

const integer =
  (min: number, max?: number): Check =>
  (name, value) =>
    checkInteger(name, value, min, max);
const number =
  (min: number, max?: number): Check =>
  (name, value) =>
    checkNumber(name, value, min, max);
const oneOf =
  (...choices: unknown[]): Check =>
  (name, value) =>
    checkChoice(name, value, choices);
const kind =
  (description: string, is: (value: unknown) => boolean): Check =>
  (name, value) => {
    if (!is(value)) throw invalidArgument(`${name} must be ${description}, got ${show(value)}`);
  };

const flag = oneOf(true, false);
const size = integer(1, MAX_SIZE);
const seed = kind('a safe integer', Number.isSafeInteger);
const isText = (value: unknown) => typeof value === 'string' && value !== '';
const positive = kind('a finite number above 0', (value) => typeof value === 'number' && value > 0 && value < Infinity);
// Not `instanceof`: test runners and polyfills bring signals of another class.
const signal = kind(
  'an AbortSignal',
  (value) => isRecord(value) && typeof value.throwIfAborted === 'function' && 'addEventListener' in value,
);
/** For options that their own modules check. */
const checkedLater: Check = () => {};

/** A copy of `options` without its unset fields, once the rest have passed their checks. `null` counts as unset. */
function checked<Options>(name: string, options: unknown, checks: Checks<Options>, prefix = ''): Options {
  checkOptionNames(name, options, Object.keys(checks));
  const copy: Record<string, unknown> = {};
  for (const [key, check] of Object.entries<Check>(checks)) {
    const value = (options as Record<string, unknown>)[key];
    if (value === undefined || value === null) continue;
    check(prefix + key, value);
    copy[key] = value;
  }
  return copy as Options;
}

function attention(name: string, value: unknown): void {
  const checks = { window: size, sinks: integer(0, MAX_SIZE), blockSize: size, blocks: size };
  const fields = Object.keys(checked<object>(name, value, checks, `${name}.`)).join();
  const isValid = ['window', 'window,sinks', 'blockSize,blocks'].includes(fields);
  kind('{ window, sinks? } or { blockSize, blocks }', () => isValid)(name, value);
}

function logitBias(name: string, value: unknown): void {
  kind('an object of token ids and numbers', () => isRecord(value) && !(Symbol.iterator in value))(name, value);
  for (const [id, bias] of Object.entries(value as object)) {
    if (!/^-?\d+$/.test(id)) throw invalidArgument(`the keys of ${name} must be token ids, got ${show(id)}`);
    if (bias !== -Infinity) checkNumber(`${name}[${id}]`, bias, -Infinity, MAX_FACTOR);
  }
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

const GENERATION_CHECKS: Checks<GenerationConfig> = {
  maxNewTokens: integer(0),
  temperature: number(0, MAX_FACTOR),
  doSample: flag,
  topK: integer(0),
  topP: number(0, 1),
  minP: number(0, 1),
  repetitionPenalty: number(1 / MAX_FACTOR, MAX_FACTOR),
  presencePenalty: number(-MAX_FACTOR, MAX_FACTOR),
  frequencyPenalty: number(-MAX_FACTOR, MAX_FACTOR),
  logitBias,
  seed,
  stop: kind(
    'a string or an array of strings, none of them empty',
    (value) => isText(value) || (Array.isArray(value) && Array.from(value).every(isText)),
  ),
  ignoreEos: flag,
  logprobs: integer(0, MAX_LOGPROBS),
  jsonSchema: checkedLater,
  regex: checkedLater,
  tools: checkedLater,
  toolChoice: checkedLater,
  templateArgs: kind('an object', isRecord),
  speculate: flag,
  signal,
};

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

/** Checks a request's options, as far as that needs no model, and returns those that are set. */
export function checkGenerationConfig(config: unknown): GenerationConfig {
  return checked('the generation config', config, GENERATION_CHECKS);
}
