import { CHAT_CHECKS } from '../chat/options.js';
import {
  type Check,
  type Checks,
  checked,
  flag,
  integer,
  isText,
  kind,
  number,
  seed,
  signal,
} from '../errors/checks.js';
import { invalidArgument } from '../errors/index.js';
import { checkNumber, isRecord, show } from '../errors/validate.js';
import type { GenerationConfig } from './types.js';

/** Keeps sums and products of logits finite in 32 bits. */
const MAX_FACTOR = 1e9;
const MAX_LOGPROBS = 1024;
const MAX_BAD_WORDS = 10_000;
const MAX_RUN = 32;
const MAX_NGRAM = 256;

/** For options that their own modules check. */
const checkedLater: Check = () => {};

function logitBias(name: string, value: unknown): void {
  kind('an object of token ids and numbers', () => isRecord(value) && !(Symbol.iterator in value))(name, value);
  for (const [id, bias] of Object.entries(value as object)) {
    if (!/^-?\d+$/.test(id)) throw invalidArgument(`the keys of ${name} must be token ids, got ${show(id)}`);
    if (bias !== -Infinity) checkNumber(`${name}[${id}]`, bias, -Infinity, MAX_FACTOR);
  }
}

const isId = (id: unknown) => typeof id === 'number' && id === id >>> 0;
const isIds = (value: unknown) => Array.isArray(value) && value.findIndex((id) => !isId(id)) < 0;
const ids = kind('an array of token ids', isIds);
const isWord = (value: unknown) =>
  isText(value) || (Array.isArray(value) && value.length > 0 && value.length <= MAX_RUN && isIds(value));

const GENERATION_CHECKS: Checks<GenerationConfig> = {
  maxNewTokens: integer(0),
  minNewTokens: integer(0),
  maxReasoningTokens: integer(0),
  temperature: number(0, MAX_FACTOR),
  doSample: flag,
  topK: integer(0),
  topP: number(0, 1),
  minP: number(0, 1),
  repetitionPenalty: number(1 / MAX_FACTOR, MAX_FACTOR),
  presencePenalty: number(-MAX_FACTOR, MAX_FACTOR),
  frequencyPenalty: number(-MAX_FACTOR, MAX_FACTOR),
  logitBias,
  noRepeatNgramSize: integer(0, MAX_NGRAM),
  badWords: kind(
    `an array of up to ${MAX_BAD_WORDS} strings or arrays of up to ${MAX_RUN} token ids, none of them empty`,
    (value) => Array.isArray(value) && value.length <= MAX_BAD_WORDS && Array.from(value).every(isWord),
  ),
  suppressTokens: ids,
  beginSuppressTokens: ids,
  allowedTokens: ids,
  seed,
  stop: kind(
    'a string or an array of strings, none of them empty',
    (value) => isText(value) || (Array.isArray(value) && Array.from(value).every(isText)),
  ),
  stopTokens: ids,
  includeStop: flag,
  skipSpecialTokens: flag,
  ignoreEos: flag,
  logprobs: integer(0, MAX_LOGPROBS),
  jsonSchema: checkedLater,
  regex: kind('a string', (value) => typeof value === 'string'),
  ...CHAT_CHECKS,
  toolChoice: checkedLater,
  parallelToolCalls: flag,
  adapter: checkedLater,
  speculate: flag,
  signal,
};

/** Checks a request's options, as far as that needs no model, and returns those that are set. */
export function checkGenerationConfig(config: unknown): GenerationConfig {
  return checked('the generation config', config, GENERATION_CHECKS);
}
