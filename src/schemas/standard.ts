import { invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';
import { toJson } from './json.js';

/** A schema of zod, ArkType or another library that follows Standard Schema and Standard JSON Schema. */
export interface StandardSchema<Parsed = unknown> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Validation<Parsed> | Promise<Validation<Parsed>>;
    readonly jsonSchema?: { readonly input: (options: { target: 'draft-2020-12' }) => object };
    readonly types?: { readonly output: Parsed } | undefined;
  };
}

type Validation<Parsed> =
  | { readonly value: Parsed; readonly issues?: undefined }
  | { readonly issues: readonly { readonly message: string; readonly path?: readonly unknown[] | undefined }[] };

/** The limits of the core, which checks them too. */
const SCHEMA_LIMITS = { depth: 100, values: 100_000, characters: 500_000 };

/** ArkType's schemas are functions. @internal */
export function isStandardSchema(schema: unknown): schema is StandardSchema {
  return (isRecord(schema) || typeof schema === 'function') && '~standard' in schema;
}

/** The JSON Schema of what a Standard Schema takes as its input, or else `schema` as it is. @internal */
export function toJsonSchema(name: string, schema: unknown): unknown {
  // What `z.toJSONSchema` returns is a JSON Schema already, with a hidden `~standard`.
  const isPlain = isRecord(schema) && schema.constructor === Object && !Object.keys(schema).includes('~standard');
  if (isPlain || !isStandardSchema(schema)) return schema;
  const { jsonSchema } = schema['~standard'];
  if (jsonSchema === undefined) {
    throw invalidArgument(
      `${name} is a Standard Schema that gives no JSON Schema: convert it, or use zod 4.2 or later`,
    );
  }
  try {
    return { ...jsonSchema.input({ target: 'draft-2020-12' }), $schema: undefined };
  } catch (cause) {
    throw invalidArgument(`${name} has no JSON Schema: ${cause instanceof Error ? cause.message : show(cause)}`);
  }
}

/** The `jsonSchema` option as the core takes it. @internal */
export function answerSchema(given: unknown): string {
  const schema = toJsonSchema('jsonSchema', given);
  if (!isRecord(schema)) throw invalidArgument(`jsonSchema must be an object, got ${show(given)}`);
  const refuse = (reason: string) => invalidArgument(`jsonSchema cannot be used: ${reason}`);
  const json = toJson(schema, { ...SCHEMA_LIMITS, refuse });
  // Validators drop the keys that they do not know, so the model need not write any. Objects that are joined cannot
  // be closed one by one.
  if (schema === given || json.includes('"allOf":')) return json;
  return toJson(closed(schema), { ...SCHEMA_LIMITS, refuse });
}

function closed(part: unknown): unknown {
  if (Array.isArray(part)) return part.map(closed);
  if (!isRecord(part) || Array.isArray(part.enum)) return part;
  const copy = Object.fromEntries(Object.entries(part).map(([key, value]) => [key, closed(value)]));
  return copy.type === 'object' && isRecord(copy.properties) ? { additionalProperties: false, ...copy } : copy;
}

/** What `schema` makes of an answer, or why it makes nothing. @internal */
export async function parseAnswer(
  schema: StandardSchema,
  text: string,
): Promise<{ value: unknown } | { fault: string }> {
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    return { fault: 'it is not JSON' };
  }
  const result = await schema['~standard'].validate(json);
  if (!result.issues) return result;
  const faults = result.issues.slice(0, 5).map(({ message, path = [] }) => {
    const keys = path.map((step) => String(isRecord(step) ? step.key : step));
    return keys.length > 0 ? `${keys.join('.')}: ${message}` : message;
  });
  return { fault: faults.join('; ') };
}
