// Request bodies. Unknown fields are dropped, because routers and SDKs add their own, and null means unset.
// Messages, tools and schemas pass through whole: the library checks them.
import { z } from 'zod';
import type { Message, Tool, ToolChoice } from '../chat/types.js';
import { LIMITS } from './limits.js';

const optional = <Schema extends z.ZodType>(schema: Schema) =>
  schema.nullish().transform((value) => value ?? undefined);
const between = (min: number, max: number) => optional(z.number().min(min).max(max));
const integer = (min: number, max = Number.MAX_SAFE_INTEGER) => optional(z.int().min(min).max(max));
const flag = optional(z.boolean());

const isObject = (value: unknown) => typeof value === 'object' && value !== null && !Array.isArray(value);
const isString = (value: unknown) => typeof value === 'string';
const isTokenIds = (value: unknown) =>
  Array.isArray(value) && value.length > 0 && value.every((id) => Number.isInteger(id) && id >= 0);
const object = <Shape = Record<string, unknown>>() => z.custom<Shape>(isObject, 'expected an object');

/** Checked by hand: zod would build an issue for each of a million wrong items. */
const listOf = <Item>(isItem: (value: unknown) => boolean, min: number, max: number, items: string) =>
  z.custom<Item[]>(
    (value) => Array.isArray(value) && value.length >= min && value.length <= max && value.every(isItem),
    `expected ${min} to ${max} ${items}`,
  );
const oneOrList = <List extends z.ZodType>(isOne: (value: unknown) => boolean, list: List) =>
  z.preprocess((value) => (isOne(value) ? [value] : value), list);

/** A field whose meaning we lack. Ignoring it would give a wrong answer, so only its neutral values pass. */
const unsupported = (advice: string, isNeutral: (value: unknown) => boolean) =>
  optional(z.unknown().refine(isNeutral, `not supported${advice}`));

const responseFormat = z.discriminatedUnion('type', [
  z.object({ type: z.literal('text') }),
  z.object({ type: z.literal('json_object') }),
  z.object({ type: z.literal('json_schema'), json_schema: z.object({ schema: optional(object()) }) }),
]);

const logitBias = object()
  .refine((bias) => Object.keys(bias).length <= LIMITS.logitBiases, `expected at most ${LIMITS.logitBiases} tokens`)
  .pipe(z.record(z.string().regex(/^\d{1,10}$/), z.number().min(-100).max(100), 'expected token ids as keys'));

const sampling = z.object({
  max_tokens: integer(0),
  temperature: between(0, 100),
  top_p: between(0, 1),
  top_k: integer(-1),
  min_p: between(0, 1),
  presence_penalty: between(-2, 2),
  frequency_penalty: between(-2, 2),
  repetition_penalty: optional(z.number().positive()),
  logit_bias: optional(logitBias),
  // Any 64-bit integer, as at OpenAI, even where a double cannot hold it exactly.
  seed: optional(z.number().refine(Number.isInteger, 'expected an integer')),
  stop: optional(oneOrList(isString, listOf<string>(isString, 0, LIMITS.stopStrings, 'strings'))),
  ignore_eos: flag,
  response_format: optional(responseFormat),
  regex: optional(z.string()),
});

const choices = sampling.extend({
  n: integer(1, LIMITS.choices).transform((n) => n ?? 1),
  stream: flag,
  stream_options: optional(z.object({ include_usage: flag })),
});

export const chatBody = choices.extend({
  messages: listOf<Message>(isObject, 1, LIMITS.messages, 'message objects'),
  max_completion_tokens: integer(0),
  logprobs: flag,
  top_logprobs: integer(0, LIMITS.topLogprobs),
  tools: optional(listOf<Tool>(isObject, 0, LIMITS.tools, 'tool objects')),
  tool_choice: optional(z.custom<ToolChoice>((value) => isString(value) || isObject(value), 'expected a tool choice')),
  parallel_tool_calls: flag,
  chat_template_kwargs: optional(object()),
  functions: unsupported('; use tools', (value) => Array.isArray(value) && value.length === 0),
  modalities: unsupported(', but for text', (value) => Array.isArray(value) && value.every((kind) => kind === 'text')),
});

const isPrompt = (value: unknown) => isString(value) || isTokenIds(value);

export const completionBody = choices
  .extend({
    prompt: oneOrList(
      isPrompt,
      listOf<string | number[]>(isPrompt, 1, LIMITS.sequences, 'prompts, each a string or token ids of 0 or more'),
    ),
    echo: flag,
    logprobs: integer(0, LIMITS.topLogprobs),
    best_of: integer(1),
    suffix: unsupported('', (value) => value === ''),
  })
  .refine(({ best_of, n }) => (best_of ?? n) <= n, { path: ['best_of'], error: 'not supported above n' })
  .refine(({ prompt, n }) => prompt.length * n <= LIMITS.sequences, {
    path: ['n'],
    error: `prompts times n must be at most ${LIMITS.sequences}`,
  });

export const generateBody = sampling.extend({ prompt: z.string() });

export const embeddingBody = z.object({
  // Clients that send ids have made them with OpenAI's tokenizer, in which they mean other words.
  input: oneOrList(
    isString,
    listOf<string>(isString, 1, LIMITS.embeddingInputs, 'strings; token ids are not supported'),
  ),
  encoding_format: optional(z.enum(['float', 'base64'])),
  dimensions: integer(1),
});

export type SamplingFields = z.output<typeof sampling>;
export type ChatBody = z.output<typeof chatBody>;
export type CompletionBody = z.output<typeof completionBody>;
