import { unescape as decodeUri } from 'node:querystring';
import { invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';
import { boundedJson, checkExpansion, type Schema } from './limits.js';
import { translateRegex } from './regex.js';
import { EMAIL_LOOKAHEADS, FORMAT_PATTERNS, NATIVE_FORMATS } from './string-formats.js';

/** llguidance's options. Bounded white space keeps a model from padding its answer for ever. */
export const JSON_STYLE = {
  'x-guidance': { whitespace_pattern: String.raw`\x20|\n[\x20\t]{0,40}`, json_allow_general_unicode_escapes: true },
};

const TYPES = ['null', 'boolean', 'number', 'string', 'array', 'object'];
const SUBSCHEMA = ['items', 'additionalItems', 'additionalProperties'];
const SUBSCHEMA_LISTS = ['allOf', 'anyOf', 'oneOf', 'prefixItems', 'items'];
const SUBSCHEMA_MAPS = ['properties', 'patternProperties'];
const PLAIN = [
  ...['type', 'const', 'enum', 'required', 'minItems', 'maxItems', 'minProperties', 'maxProperties', 'minLength'],
  ...['maxLength', 'minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'multipleOf'],
];
const UNENFORCEABLE = [
  ...['not', 'if', 'contains', 'uniqueItems', 'propertyNames', 'dependencies', 'dependentRequired'],
  ...['dependentSchemas', 'unevaluatedItems', 'unevaluatedProperties', '$dynamicRef', '$recursiveRef'],
];
/** Compiling these takes time that grows with the square of their length. */
const MAX_LENGTHS = { properties: 1000, required: 1000, patternProperties: 16, oneOf: 256, prefixItems: 256 };
const MAX_LITERAL_LENGTH = 10_000;
/** llguidance reads bounds as 64-bit integers and lengths as 32-bit ones. Tightening a wider bound keeps it. */
const WIDEST_BOUNDS = {
  minimum: -9e18,
  exclusiveMinimum: -9e18,
  maximum: 9e18,
  exclusiveMaximum: 9e18,
  maxLength: 1e9,
};
/** OpenAPI's formats of numbers, which say nothing about strings. */
const NUMBER_FORMATS: readonly unknown[] = ['int32', 'int64', 'float', 'double'];

/** Keywords that schema generators write, in a form that forbids nothing. */
function isVacuous(keyword: string, value: unknown): boolean {
  if (keyword === 'uniqueItems') return value === false;
  const anyName = isRecord(value) && Object.entries(value).every((entry) => entry.join() === 'type,string');
  return keyword === 'propertyNames' && (value === true || anyName);
}

/** Rewrites a schema into what llguidance enforces exactly. The targets of its `$ref`s move into one `$defs`. */
class Rewriter {
  readonly definitions: Schema = {};
  private readonly names = new Map<unknown, string>();
  private readonly pending: { name: string; target: unknown; path: string }[] = [];

  constructor(
    private readonly name: string,
    private readonly root: Schema,
    private readonly prefix: string,
  ) {}

  run(): Schema {
    const rewritten = this.rewrite(this.root, '#') as Schema;
    for (const { name, target, path } of this.pending) this.definitions[name] = this.rewrite(target, path);
    checkExpansion(this.name, rewritten, ({ $ref }) => this.definitions[String($ref).slice('#/$defs/'.length)]);
    return rewritten;
  }

  private refuse(keyword: string, path: string, reason = ''): Error {
    return invalidArgument(`${this.name}: "${keyword}" at ${show(path)} cannot be enforced${reason && `: ${reason}`}`);
  }

  private rewrite(schema: unknown, path: string): unknown {
    if (typeof schema === 'boolean') return schema;
    if (!isRecord(schema)) {
      throw invalidArgument(`${this.name}: ${show(path)} must be a schema, got ${show(schema)}`);
    }
    this.check(schema, path);
    const out: Schema = {};
    for (const [keyword, value] of Object.entries(schema)) {
      const at = `${path}/${keyword}`;
      if (SUBSCHEMA_LISTS.includes(keyword) && Array.isArray(value)) {
        out[keyword] = value.map((each, index) => this.rewrite(each, `${at}/${index}`));
      } else if (SUBSCHEMA_MAPS.includes(keyword) && isRecord(value)) {
        const key = (name: string) => (keyword === 'properties' ? name : this.pattern(keyword, name, path));
        const entries = Object.entries(value).map(([name, each]) => [key(name), this.rewrite(each, `${at}/${name}`)]);
        out[keyword] = Object.fromEntries(entries);
      } else if (SUBSCHEMA.includes(keyword)) {
        out[keyword] = this.rewrite(value, at);
      } else if (keyword === '$ref') {
        out.$ref = this.reference(value, path);
      } else if ([...PLAIN, ...SUBSCHEMA_LISTS, ...SUBSCHEMA_MAPS].includes(keyword)) {
        out[keyword] = value;
      }
    }
    this.constrainText(schema, out, path);
    if (schema.nullable === true && typeof out.type === 'string') out.type = [out.type, 'null'];
    if (Array.isArray(out.oneOf) && out.oneOf.length > 1) {
      // llguidance looks behind a reference, to see that the choices differ, only if it has a sibling.
      out.oneOf = out.oneOf.map((choice) => (isRecord(choice) && choice.$ref ? { type: TYPES, ...choice } : choice));
    }
    for (const [keyword, widest] of Object.entries(WIDEST_BOUNDS)) {
      if (Number(out[keyword]) / widest > 1) out[keyword] = widest;
    }
    if ('multipleOf' in out) {
      // Past these, the double that a reader makes of a multiple is no longer one.
      out.minimum ??= -1e15;
      out.maximum ??= 1e15;
    }
    return out;
  }

  private check(schema: Schema, path: string): void {
    const keyword = UNENFORCEABLE.find((each) => Object.hasOwn(schema, each) && !isVacuous(each, schema[each]));
    if (keyword) throw this.refuse(keyword, path);
    for (const [keyword, limit] of Object.entries(MAX_LENGTHS)) {
      const length = typeof schema[keyword] === 'object' ? Object.keys(schema[keyword] ?? {}).length : 0;
      if (length > limit) throw this.refuse(keyword, path, `it has ${length} entries, and the limit is ${limit}`);
    }
    for (const keyword of ['const', 'enum']) {
      const literals = keyword === 'enum' ? [schema.enum].flat() : [schema.const];
      if (literals.some((each) => JSON.stringify(each ?? null).length > MAX_LITERAL_LENGTH)) {
        throw this.refuse(keyword, path, `a value has more than ${MAX_LITERAL_LENGTH} characters`);
      }
    }
    const required = Array.isArray(schema.required) ? schema.required.length : 0;
    if (Number(schema.minProperties) > required + 1) {
      throw this.refuse('minProperties', path, 'a grammar cannot keep the names that the model picks apart');
    }
    if (path !== '#' && typeof schema.$id === 'string' && /"\$ref":"#/.test(JSON.stringify(schema))) {
      const changesBase = !schema.$id.startsWith('#');
      if (changesBase) throw this.refuse('$id', path, 'it changes what the "$ref"s inside it mean');
    }
  }

  private constrainText({ format, pattern }: Schema, out: Schema, path: string): void {
    if (pattern !== undefined) {
      const plain = format === 'email' && typeof pattern === 'string' ? pattern.replace(EMAIL_LOOKAHEADS, '') : pattern;
      out.pattern = this.pattern('pattern', plain, path);
    }
    const formatPattern = FORMAT_PATTERNS.get(format);
    if (formatPattern === undefined) {
      if (NATIVE_FORMATS.includes(format)) out.format = format;
      else if (format !== undefined && !NUMBER_FORMATS.includes(format)) {
        const known = [...FORMAT_PATTERNS.keys(), ...NATIVE_FORMATS].join(', ');
        throw this.refuse('format', path, `${show(format)} is none of ${known}`);
      }
    } else if (pattern === undefined) {
      out.pattern = formatPattern;
    } else {
      out.allOf = [out.allOf ?? [], { pattern: formatPattern }].flat();
    }
  }

  private pattern(keyword: string, source: unknown, path: string): string {
    return translateRegex(`${this.name}: at ${show(path)}, "${keyword}"`, source);
  }

  private reference(reference: unknown, path: string): string {
    const target = typeof reference === 'string' ? this.lookUp(reference) : undefined;
    if (target === undefined) throw this.refuse('$ref', path, `${show(reference)} is not a place in this schema`);
    let name = this.names.get(target);
    if (name === undefined) {
      name = `${this.prefix}${this.names.size}`;
      this.names.set(target, name);
      this.pending.push({ name, target, path: String(reference) });
    }
    return `#/$defs/${name}`;
  }

  /** Follows a JSON pointer, or finds the definition with this `$id` or `$anchor`. Nothing is ever fetched. */
  private lookUp(reference: string): unknown {
    if (reference !== '#' && !reference.startsWith('#/')) {
      const groups = [this.root.$defs, this.root.definitions].filter(isRecord);
      const named = [this.root, ...groups.flatMap((group) => Object.values(group))].filter(isRecord);
      return named.find(({ $id, $anchor }) => $id === reference || `#${$anchor}` === reference);
    }
    let place: unknown = this.root;
    for (const step of reference.split('/').slice(1)) {
      const key = decodeUri(step).replaceAll('~1', '/').replaceAll('~0', '~');
      if (typeof place !== 'object' || place === null || !Object.hasOwn(place, key)) return undefined;
      place = (place as Schema)[key];
    }
    return place;
  }
}

/**
 * Checks a user's schema, and returns it in the form that llguidance is given. `name` says in errors where it came
 * from. The names in the result's `$defs` begin with `prefix`, so that those of several schemas can be merged.
 */
export function enforceableSchema(name: string, schema: unknown, prefix = 'd'): Schema & { $defs: Schema } {
  if (!isRecord(schema)) throw invalidArgument(`${name} must be an object, got ${show(schema)}`);
  if ('safeParse' in schema) {
    throw invalidArgument(`${name} is a zod schema: convert it with z.toJSONSchema()`);
  }
  const rewriter = new Rewriter(name, boundedJson(name, schema) as Schema, prefix);
  return { ...rewriter.run(), $defs: rewriter.definitions };
}
