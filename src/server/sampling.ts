// The fields that chat and completions share: OpenAI's, then vLLM's and llama.cpp's.
import { z } from 'zod';
import { isRecord, show } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { badRequest } from './api-error.js';
import type { Exchange } from './exchange.js';
import {
  between,
  flag,
  integer,
  isString,
  isTokenId,
  limit,
  listOf,
  modelName,
  oneOrList,
  optional,
  unlessUnlimited,
  unsupported,
} from './fields.js';
import { LIMITS } from './limits.js';
import { constraintOf, formatFields } from './output-format.js';

/** A token's id or a text, and its bias. `false` bans it. */
type Bias = [token: string | number, bias: number | false];

const isStop = (value: unknown) => isString(value) && value.length <= LIMITS.stopCharacters;
const isWord = (value: unknown) => isString(value) && value !== '' && value.length <= LIMITS.wordCharacters;

function isBias(entry: unknown): boolean {
  if (!Array.isArray(entry) || entry.length !== 2) return false;
  const [token, bias] = entry as unknown[];
  return (isTokenId(token) || isWord(token)) && (bias === false || (typeof bias === 'number' && Math.abs(bias) <= 100));
}

/** OpenAI's object, or llama.cpp's list of pairs. In the object, a key that is a number is an id. */
const logitBias = z.preprocess(
  (value) =>
    isRecord(value)
      ? Object.entries(value).map(([key, bias]) => [/^-?\d+$/.test(key) ? Number(key) : key, bias])
      : value,
  listOf<Bias>(isBias, 0, LIMITS.listEntries, 'token ids or short texts, each with false or a bias from -100 to 100'),
);

export const stopStrings = optional(
  oneOrList(
    isString,
    listOf<string>(isStop, 0, LIMITS.stopStrings, `strings of up to ${LIMITS.stopCharacters} characters`),
  ).transform((texts) => texts.filter((text) => text !== '')),
);

/** The fields that every API has under these names. */
export const commonFields = z.object({
  model: modelName,
  temperature: between(0, 100),
  top_p: between(0, 1),
  top_k: limit,
  min_p: between(0, 1),
  presence_penalty: between(-2, 2),
  frequency_penalty: between(-2, 2),
  repetition_penalty: optional(z.number().positive()),
  // Any 64-bit integer, as at OpenAI, even where a double cannot hold it exactly.
  seed: optional(z.number().refine(Number.isInteger, 'expected an integer')),
});

export const samplingFields = commonFields.extend({
  ...formatFields.shape,
  max_tokens: limit,
  max_completion_tokens: limit,
  n_predict: limit,
  min_tokens: integer(0),
  repeat_penalty: optional(z.number().positive()),
  logit_bias: optional(logitBias),
  stop: stopStrings,
  stop_token_ids: optional(listOf<number>(isTokenId, 0, LIMITS.listEntries, 'token ids')),
  include_stop_str_in_output: flag,
  skip_special_tokens: flag,
  ignore_eos: flag,
  allowed_token_ids: optional(listOf<number>(isTokenId, 1, LIMITS.values, 'token ids')),
  bad_words: optional(
    listOf<string>(isWord, 0, LIMITS.listEntries, `strings of 1 to ${LIMITS.wordCharacters} characters`),
  ),
  lora: unsupported('; name the adapter as the model'),
});

/** The fields of routes that give several answers, or stream. */
export const choiceFields = samplingFields.extend({
  n: integer(1, LIMITS.choices).transform((n) => n ?? 1),
  stream: flag,
  stream_options: optional(z.object({ include_usage: flag })),
});

export type SamplingFields = z.output<typeof samplingFields>;

/** The library's form of the {@link commonFields}. */
export function commonConfig(body: z.output<typeof commonFields>): GenerationConfig {
  const seed = unlessUnlimited(body.seed);
  return {
    temperature: body.temperature,
    topP: body.top_p,
    topK: body.top_k === -1 ? 0 : body.top_k,
    minP: body.min_p,
    presencePenalty: body.presence_penalty,
    frequencyPenalty: body.frequency_penalty,
    repetitionPenalty: body.repetition_penalty,
    seed: seed === undefined ? undefined : Number(BigInt.asUintN(53, BigInt(seed))),
  };
}

/** The length that a body asks for, under any of its names. -1 lifts the route's own default. */
export const maxTokensOf = (body: SamplingFields) => body.n_predict ?? body.max_completion_tokens ?? body.max_tokens;

/** The library's form of the {@link samplingFields}. */
export async function samplingConfig(
  exchange: Exchange,
  model: Model,
  body: SamplingFields,
): Promise<GenerationConfig> {
  return {
    ...commonConfig(body),
    ...(await constraintOf(exchange, body)),
    maxNewTokens: unlessUnlimited(maxTokensOf(body)),
    minNewTokens: body.min_tokens,
    repetitionPenalty: body.repetition_penalty ?? body.repeat_penalty,
    logitBias: body.logit_bias && (await biasesByToken(exchange, model, body.logit_bias)),
    stop: body.stop,
    stopTokens: body.stop_token_ids,
    includeStop: body.include_stop_str_in_output,
    skipSpecialTokens: body.skip_special_tokens,
    ignoreEos: body.ignore_eos,
    allowedTokens: body.allowed_token_ids,
    badWords: body.bad_words,
  };
}

/** A text biases each of its tokens, and the biases of one token add up, as in llama.cpp. */
async function biasesByToken(exchange: Exchange, model: Model, biases: Bias[]): Promise<Record<number, number>> {
  const sums = new Map<number, number>();
  for (const [token, bias] of biases) {
    await exchange.pace();
    const ids = typeof token === 'number' ? [token] : model.tokenizer.encode(token, { addSpecialTokens: false });
    for (const id of ids) sums.set(id, (sums.get(id) ?? 0) + (bias === false ? -Infinity : bias));
    if (sums.size > LIMITS.listEntries) {
      throw badRequest(
        `logit_bias: with ${show(token)} it covers more than ${LIMITS.listEntries} tokens`,
        'logit_bias',
      );
    }
  }
  return Object.fromEntries(sums);
}
