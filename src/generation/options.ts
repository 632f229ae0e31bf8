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

/** For options that their own modules check. */
const checkedLater: Check = () => {};

function logitBias(name: string, value: unknown): void {
  kind('an object of token ids and numbers', () => isRecord(value) && !(Symbol.iterator in value))(name, value);
  for (const [id, bias] of Object.entries(value as object)) {
    if (!/^-?\d+$/.test(id)) throw invalidArgument(`the keys of ${name} must be token ids, got ${show(id)}`);
    if (bias !== -Infinity) checkNumber(`${name}[${id}]`, bias, -Infinity, MAX_FACTOR);
  }
}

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

/** Checks a request's options, as far as that needs no model, and returns those that are set. */
export function checkGenerationConfig(config: unknown): GenerationConfig {
  return checked('the generation config', config, GENERATION_CHECKS);
}
