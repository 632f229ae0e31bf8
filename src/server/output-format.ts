// The ways in which OpenAI's, vLLM's and llama.cpp's clients ask for JSON or a pattern.
import { z } from 'zod';
import { isRecord } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import { badRequest } from './api-error.js';
import type { Exchange } from './exchange.js';
import { flag, isString, listOf, object, optional, text, unsupported } from './fields.js';
import { ignoredFields } from './ignored-fields.js';
import { parseJson } from './json-reader.js';
import { LIMITS } from './limits.js';

type Constraint = Pick<GenerationConfig, 'jsonSchema' | 'regex'>;

const ANY_OBJECT = { type: 'object' };
/** The keys of OpenAI's wrapper around a schema. */
const WRAPPER_KEYS = ['name', 'description', 'strict', 'schema'];

const schemaOrText = optional(z.union([object(), z.string()], 'expected a JSON Schema'));
const choices = optional(
  listOf<string>(isString, 1, LIMITS.listEntries, 'strings').refine(
    (texts) => texts.reduce((sum, each) => sum + each.length, 0) <= LIMITS.choiceCharacters,
    `expected at most ${LIMITS.choiceCharacters} characters in all`,
  ),
);
const grammar = unsupported('; use a JSON Schema or a regex');

/** Chat's `response_format`, Responses' `text.format` and Messages' `output_config.format`. */
export const responseFormat = optional(
  z.object({
    type: z.enum(['text', 'json_object', 'json_schema']),
    json_schema: optional(object()),
    schema: optional(object()),
  }),
);

const structuredOutputs = z.looseObject({
  json: schemaOrText,
  regex: text,
  choice: choices,
  json_object: flag,
  grammar,
  structural_tag: grammar,
});

export const formatFields = z.object({
  response_format: responseFormat,
  json_schema: schemaOrText,
  regex: text,
  grammar,
  structured_outputs: optional(structuredOutputs),
  guided_json: schemaOrText,
  guided_regex: text,
  guided_choice: choices,
  guided_grammar: grammar,
  structural_tag: grammar,
});

/** The schema that a format gives, in its wrapper or without one. */
function schemaIn(format: z.output<typeof responseFormat>): object | undefined {
  if (format === undefined || format.type === 'text') return undefined;
  const { json_schema: wrapper = {}, schema } = format;
  const isBare = wrapper.schema == null && Object.keys(wrapper).some((key) => !WRAPPER_KEYS.includes(key));
  const found = isBare ? wrapper : (wrapper.schema ?? schema);
  if (found === undefined || isRecord(found)) return found;
  throw badRequest('json_schema.schema: expected an object', 'response_format.json_schema.schema');
}

/** The schema that answers in `format` must fit, if they must be JSON. */
export function schemaOf(format: z.output<typeof responseFormat>): object | undefined {
  return schemaIn(format) ?? (format && format.type !== 'text' ? ANY_OBJECT : undefined);
}

const anyOf = (texts: string[] | undefined) =>
  texts?.map((each) => each.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')).join('|');

/** The one constraint that a body asks for, if any. */
export async function constraintOf(exchange: Exchange, body: z.output<typeof formatFields>): Promise<Constraint> {
  const { structured_outputs: outputs, response_format: format } = body;
  exchange.ignore(...ignoredFields(outputs ?? {}, structuredOutputs.shape).map((name) => `structured_outputs.${name}`));
  const given = (fields: Record<string, object | string | undefined>) =>
    Object.entries(fields).filter(([, value]) => value !== undefined);
  const schemas = given({
    response_format: schemaIn(format),
    json_schema: body.json_schema,
    guided_json: body.guided_json,
    'structured_outputs.json': outputs?.json,
  });
  const patterns = given({
    regex: body.regex,
    guided_regex: body.guided_regex,
    guided_choice: anyOf(body.guided_choice),
    'structured_outputs.regex': outputs?.regex,
    'structured_outputs.choice': anyOf(outputs?.choice),
  });
  // A plain wish for JSON gives way to a schema, as in llama.cpp.
  if (schemas.length === 0) {
    schemas.push(...given({ response_format: outputs?.json_object ? ANY_OBJECT : schemaOf(format) }));
  }
  const [first, second] = [...schemas, ...patterns];
  if (!first) return {};
  const [name, value] = first;
  if (second) throw badRequest(`${name} and ${second[0]} cannot be used together`, second[0]);
  if (schemas.length === 0) return { regex: value as string };

  const schema = typeof value === 'string' ? await parseJson(value, () => exchange.pace(), name) : value;
  if (!isRecord(schema)) throw badRequest(`${name}: expected a JSON Schema`, name);
  return { jsonSchema: name === 'json_schema' && Object.keys(schema).length === 0 ? ANY_OBJECT : schema };
}
