import { invalidArgument } from '../errors.js';
import { isRecord, show } from '../validate.js';

/** A JSON Schema that is an object. */
export type Schema = Record<string, unknown>;

const MAX_DEPTH = 100;
const MAX_VALUES = 100_000;
const MAX_CHARACTERS = 500_000;
const MAX_EXPANDED_PARTS = 100_000;
const MAX_EXPANDED_DEPTH = 500;

/** A copy of `value` as JSON has it. Refuses cycles, and what is too deep or large, before reading all of it. */
export function boundedJson(name: string, value: unknown): unknown {
  const depths = new Map<unknown, number>();
  let values = 0;
  let characters = 0;
  function check(this: unknown, key: string, part: unknown): unknown {
    const depth = (depths.get(this) ?? 0) + 1;
    if (typeof part === 'object') depths.set(part, depth);
    characters += key.length + (typeof part === 'string' ? part.length : 0);
    if (depth > MAX_DEPTH) throw new RangeError(`it is nested more than ${MAX_DEPTH} levels deep`);
    if (++values > MAX_VALUES) throw new RangeError(`it has more than ${MAX_VALUES} values`);
    if (characters > MAX_CHARACTERS) throw new RangeError(`it has more than ${MAX_CHARACTERS} characters`);
    if (typeof part === 'function' || (typeof part === 'number' && !Number.isFinite(part))) {
      throw new TypeError(`${show(key)} is ${show(part)}, which JSON cannot hold`);
    }
    return typeof part === 'string' ? Buffer.from(part).toString() : part;
  }
  try {
    return JSON.parse(JSON.stringify(value, check));
  } catch (cause) {
    throw invalidArgument(`${name} cannot be used: ${(cause as Error).message.split('\n')[0]}`);
  }
}

/** How many parts a schema has once it is multiplied out, and among how many alternatives. */
interface Expansion {
  parts: number;
  alternatives: number;
}

/**
 * Refuses a schema that is too large with its `$ref`s inlined and its `anyOf`s multiplied out. llguidance does both
 * by copying, so a short schema could take all memory. `resolve` finds the target of a `$ref`.
 */
export function checkExpansion(name: string, root: Schema, resolve: (from: Schema) => unknown): void {
  const known = new Map<unknown, Expansion>();
  const listed = (value: unknown): unknown[] => (typeof value === 'object' && value ? Object.values(value) : []);
  const sum = (all: Expansion[], key: keyof Expansion) => all.reduce((total, each) => total + each[key], 0);

  function expand(schema: unknown, depth: number): Expansion {
    const leaf = { parts: 1, alternatives: 1 };
    if (!isRecord(schema)) return leaf;
    const earlier = known.get(schema);
    if (earlier) return earlier;
    if (depth > MAX_EXPANDED_DEPTH) {
      throw invalidArgument(`${name} cannot be used: its "$ref"s lead more than ${MAX_EXPANDED_DEPTH} levels deep`);
    }
    // A recursive reference is not copied.
    known.set(schema, leaf);
    const expandAll = (schemas: unknown[]) => schemas.map((each) => expand(each, depth + 1));
    const { properties, patternProperties, prefixItems, items, additionalItems, additionalProperties } = schema;
    const members = [...listed(properties), ...listed(patternProperties), ...listed(prefixItems)];
    const rest = [items, additionalItems, additionalProperties].flat().filter(isRecord);
    // A bound on the number of properties makes one rule for each of them.
    const copies = 'minProperties' in schema || 'maxProperties' in schema ? listed(properties).length : 1;
    let whole = {
      parts: 1 + copies * sum(expandAll(members), 'parts') + sum(expandAll(rest), 'parts'),
      alternatives: 1,
    };

    const factors = expandAll([...listed(schema.allOf), ...('$ref' in schema ? [resolve(schema)] : [])]);
    for (const choices of [schema.anyOf, schema.oneOf, schema.enum].filter(Array.isArray)) {
      const expanded = expandAll(choices);
      factors.push({ parts: sum(expanded, 'parts'), alternatives: sum(expanded, 'alternatives') });
    }
    for (const factor of factors) {
      whole = {
        parts: (whole.parts - 1) * factor.alternatives + factor.parts * whole.alternatives,
        alternatives: whole.alternatives * factor.alternatives,
      };
    }
    if (!(whole.parts <= MAX_EXPANDED_PARTS)) {
      throw invalidArgument(
        `${name} cannot be used: with "$ref", "allOf" and "anyOf" multiplied out, it has over ${MAX_EXPANDED_PARTS} parts`,
      );
    }
    known.set(schema, whole);
    return whole;
  }
  expand(root, 0);
}
