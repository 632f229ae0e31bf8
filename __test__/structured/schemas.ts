import Ajv from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import fc from 'fast-check';
import { z } from 'zod';

const object = (properties, more = {}) => {
  return { type: 'object', properties, required: Object.keys(properties), additionalProperties: false, ...more };
};
const word = { type: 'string', maxLength: 6 };
const formatted = (...formats) =>
  object(Object.fromEntries(formats.map((format) => [format, { type: 'string', format }])));
const pet = (kind, key) => object({ kind: { const: kind }, [key]: { type: 'integer', minimum: 0, maximum: 9 } });

export const SCHEMAS = {
  boolean: { type: 'boolean' },
  'enum of mixed types': { enum: ['red', 'grün "x"', 1.5, null, [1, 2], { a: true }] },
  'integers in a range': object({ a: { type: 'integer', minimum: -40, exclusiveMaximum: 125 } }),
  'unbounded numbers': { type: 'array', items: { type: 'number' }, minItems: 6, maxItems: 8 },
  'an open interval': object({ p: { type: 'number', exclusiveMinimum: 0, exclusiveMaximum: 1 } }),
  'a lower bound': { type: 'array', items: { type: 'number', exclusiveMinimum: 0 }, minItems: 4, maxItems: 4 },
  multiples: object({ a: { type: 'integer', multipleOf: 7 }, b: { type: 'number', multipleOf: 0.25, maximum: 9 } }),
  'string lengths': { type: 'string', minLength: 3, maxLength: 5 },
  'an anchored pattern': { type: 'string', pattern: '^[A-Z]{2}-\\d{3}\\s\\w.\\S[^\\W_]\\/\\.$' },
  'a floating pattern': { type: 'string', pattern: 'ab+c', maxLength: 8 },
  'dates and times': formatted('date', 'time', 'date-time', 'duration'),
  addresses: formatted('ipv4', 'ipv6', 'uuid', 'hostname', 'email'),
  uri: { type: 'string', format: 'uri', maxLength: 24 },
  'optional properties': object(
    { a: word, 'b "é"': { type: 'null' }, c: { type: ['boolean', 'null'] } },
    { required: [] },
  ),
  'a map': { type: 'object', additionalProperties: { type: 'boolean' }, minProperties: 1, maxProperties: 2 },
  'pattern properties': { type: 'object', patternProperties: { '^x-\\d$': word }, additionalProperties: false },
  tuple: { type: 'array', prefixItems: [word, { type: 'integer' }, { const: false }], items: false, minItems: 3 },
  anyOf: object({ v: { anyOf: [word, { type: 'integer' }, object({ w: word })] } }),
  allOf: { allOf: [{ type: 'string', minLength: 2 }, { maxLength: 4 }, { pattern: '^[a-f]+$' }] },
  'oneOf by reference': {
    oneOf: [{ $ref: '#/$defs/Cat' }, { $ref: '#/$defs/Dog' }],
    $defs: { Cat: pet('cat', 'lives'), Dog: pet('dog', 'tricks') },
  },
  'a recursive tree': object({ name: word, children: { type: 'array', items: { $ref: '#' }, maxItems: 1 } }),
  'keywords as names': object({ not: word, $ref: word, format: word, constructor: word }),
  'what generators write': object({
    optional: { anyOf: [{ not: {} }, word] },
    decimal: { anyOf: [{ type: 'integer' }, { type: 'string', pattern: '^(?!^[-+.]*$)[+-]?\\d*$' }] },
    file: { ...word, format: 'path' },
    id: { type: 'string', format: 'uuid4' },
    data: { type: 'string', format: 'base64', maxLength: 8 },
    record: { type: 'object', propertyNames: { enum: ['x', 'y'] }, additionalProperties: { type: 'boolean' } },
  }),
  "zod's records and encodings": z.toJSONSchema(
    z.object({
      full: z.record(z.enum(['a', 'b']), z.boolean()),
      some: z.partialRecord(z.enum(['a', 'b']), z.null()),
      keyed: z.record(z.string().regex(/^k\d$/), z.boolean()),
      data: z.base64().max(8),
    }),
  ),
  'any object': { type: 'object' },
  zod: z.toJSONSchema(
    z.object({
      id: z.uuid(),
      mail: z.email(),
      day: z.iso.date(),
      count: z.int().positive(),
      flags: z.record(z.string(), z.boolean()),
      shape: z.discriminatedUnion('is', [z.object({ is: z.literal('dot') }), z.object({ is: z.literal('line') })]),
    }),
  ),
};

const some = (fields) => fc.record(fields, { requiredKeys: [] });
const typed = (type, fields) => some(fields).map((schema) => ({ type, ...schema }));
const count = fc.nat(3);
const bound = fc.constantFrom(-100, -2.5, -1, -0.25, 0, 0.001, 0.5, 1, 7, 12.75, 1000);
const bounds = { minimum: bound, maximum: bound, exclusiveMinimum: bound, exclusiveMaximum: bound };

/** Random schemas, of which many contradict themselves. */
export const anySchema = fc.letrec((tie) => {
  const list = fc.array(tie('schema'), { minLength: 1, maxLength: 3 });
  const member = fc.oneof(tie('schema'), fc.constant(false));
  return {
    schema: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom({ type: 'boolean' }, { type: 'null' }, { enum: ['a', 1, 0.5, [], { a: null }] }, { const: 'ab' }),
      typed('integer', { ...bounds, multipleOf: fc.constantFrom(2, 3, 10) }),
      typed('number', { ...bounds, multipleOf: fc.constantFrom(0.5, 2) }),
      typed('string', { minLength: count, maxLength: count, pattern: fc.constantFrom('^a', 'b$', '^\\w*$', '.') }),
      typed('array', { prefixItems: list, items: member, minItems: count, maxItems: count }),
      typed('object', {
        additionalProperties: member,
        properties: some({ a: member, b: member }),
        patternProperties: some({ '^[ac]$': member }),
        required: fc.subarray(['a', 'b', 'c']),
      }),
      fc.record({ anyOf: list }),
      fc.record({ oneOf: list }),
      fc.record({ allOf: list }),
    ),
  };
}).schema;

const ajv = addFormats(
  new Ajv({ strictSchema: false, strictTypes: false, strictTuples: false, allowMatchingProperties: true }),
);
ajv.addFormat('path', true);
ajv.addFormat('uuid4', /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/i);
ajv.addFormat('base64', (text) => z.base64().safeParse(text).success);

/** What ajv finds wrong with `text` under `schema`, or undefined. */
export function faultOf(schema, text) {
  return ajv.validate(schema, JSON.parse(text)) ? undefined : `${ajv.errorsText()} in ${text}`;
}
