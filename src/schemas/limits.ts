import { invalidArgument } from '../errors/index.js';
import { isRecord, show } from '../errors/validate.js';

/** A JSON Schema that is an object. */
export type Schema = Record<string, unknown>;

const MAX_DEPTH = 100;
const MAX_VALUES = 100_000;
const MAX_CHARACTERS = 500_000;
const MAX_EXPANDED_PARTS = 100_000;
const MAX_EXPANDED_DEPTH = 500;
/** llguidance keeps the common multiple of several steps in 32 bits. */
const MAX_OVERLAP = 30;
const MAX_PATTERNS = 6;
/** Text takes about as much memory as one part for each this many characters. */
const PART_CHARACTERS = 64;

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

/** What a schema costs once it is multiplied out. */
interface Expansion {
  parts: number;
  alternatives: number;
  /** How much may apply to one value at once: the bits of each `multipleOf`, and of each pattern's branches. */
  overlap: number;
}

const LEAF: Expansion = { parts: 1, alternatives: 1, overlap: 0 };

function listed(value: unknown): unknown[] {
  return typeof value === 'object' && value !== null ? Object.values(value) : [];
}

function either(choices: Expansion[]): Expansion {
  const add = (a: Expansion, b: Expansion) => ({
    parts: a.parts + b.parts,
    alternatives: a.alternatives + b.alternatives,
    overlap: Math.max(a.overlap, b.overlap),
  });
  return choices.reduce(add, { parts: 0, alternatives: 0, overlap: 0 });
}

function both(a: Expansion, b: Expansion): Expansion {
  return {
    parts: (a.parts - 1) * b.alternatives + b.parts * a.alternatives,
    alternatives: a.alternatives * b.alternatives,
    overlap: a.overlap + b.overlap,
  };
}

function literal(value: unknown): Expansion {
  const text = typeof value === 'string' ? value : isRecord(value) ? Object.keys(value).join() : '';
  return { ...LEAF, parts: 1 + text.length / PART_CHARACTERS + either(listed(value).map(literal)).parts };
}

/** The bits of a step once it and the number 1 are scaled to whole numbers. */
function stepBits(step: unknown): number {
  if (typeof step !== 'number') return 0;
  const [digits = '', exponent] = step.toExponential().split('e');
  const decimals = Math.max(0, (digits.split('.')[1]?.length ?? 0) - Number(exponent));
  return Math.log2(Math.max(1, Math.abs(step)) * 10 ** decimals);
}

/** The work for patterns that must all match is the product of their numbers of branches. */
function patternBits({ pattern, format }: Schema): number {
  if (pattern === undefined && format === undefined) return 0;
  const branches = String(pattern).split(/[|*]|(?<!\()\?/).length;
  return Math.min(MAX_OVERLAP, Math.max(MAX_OVERLAP / MAX_PATTERNS, 1.75 * Math.log2(branches)));
}

/**
 * Refuses a schema that is too large with its `$ref`s inlined and its `anyOf`s multiplied out. llguidance does both
 * by copying, so a short schema could take all memory. `resolve` finds the target of a `$ref`.
 */
export function checkExpansion(name: string, root: Schema, resolve: (from: Schema) => unknown): void {
  const known = new Map<unknown, Expansion>();
  const refuse = (reason: string) => invalidArgument(`${name} cannot be used: ${reason}`);

  function expand(schema: unknown, depth: number): Expansion {
    if (!isRecord(schema)) return LEAF;
    const earlier = known.get(schema);
    if (earlier) return earlier;
    if (depth > MAX_EXPANDED_DEPTH) throw refuse(`its "$ref"s lead more than ${MAX_EXPANDED_DEPTH} levels deep`);
    // A recursive reference is not copied.
    known.set(schema, LEAF);
    const expandAll = (schemas: unknown[]) => schemas.map((each) => expand(each, depth + 1));
    const { properties, patternProperties, prefixItems, items, additionalItems, additionalProperties } = schema;
    const named = [properties, patternProperties, prefixItems].flatMap(listed);
    const members = either(
      expandAll([...named, ...[items, additionalItems, additionalProperties].flat().filter(Boolean)]),
    );
    // A bound on the number of properties makes one rule for each of them.
    const copies = 'minProperties' in schema || 'maxProperties' in schema ? listed(properties).length || 1 : 1;
    const names = [properties, patternProperties].filter(isRecord).flatMap((map) => Object.keys(map));
    const text = [names, schema.required, schema.pattern].flat().filter((each) => typeof each === 'string');
    const own = {
      parts: 1 + copies * members.parts + text.join().length / PART_CHARACTERS,
      alternatives: 1,
      overlap: Math.max(members.overlap, stepBits(schema.multipleOf), patternBits(schema)),
    };
    const whole = [
      ...expandAll([...listed(schema.allOf), ...('$ref' in schema ? [resolve(schema)] : [])]),
      ...[schema.anyOf, schema.oneOf].filter(Array.isArray).map((choices) => either(expandAll(choices))),
      ...(Array.isArray(schema.enum) ? [either(schema.enum.map(literal))] : []),
      ...('const' in schema ? [literal(schema.const)] : []),
    ].reduce(both, own);
    if (!(whole.parts <= MAX_EXPANDED_PARTS)) {
      throw refuse(`with "$ref", "allOf" and "anyOf" multiplied out, it has over ${MAX_EXPANDED_PARTS} parts`);
    }
    if (whole.overlap > MAX_OVERLAP) {
      throw refuse('"multipleOf" has over 9 digits, or "allOf" joins too many of "pattern" and "format"');
    }
    known.set(schema, whole);
    return whole;
  }
  expand(root, 0);
}
