import { randomUUID } from 'node:crypto';
import { ApiError, badRequest } from './api-error.js';
import { LIMITS } from './limits.js';

const CHARACTERS_PER_STEP = 1 << 16;
/** The fields of a body that may hold token ids, which are cheap and can be many. */
const ID_FIELDS = ['"prompt"', '"tokens"', '"input"'];
/** Longer literals are infinite as doubles, and are refused as such wherever they count. */
const LONG_INTEGER = /^-?[1-9]\d{15,308}$/;

type Span = [start: number, end: number];

/**
 * Parses a body that is within the limits, awaiting `pace` between its steps. Inside a field's arrays and objects, an
 * integer that a double cannot hold becomes a `bigint`.
 */
export async function parseJson(json: string, pace: () => Promise<void>, name = 'the body'): Promise<unknown> {
  const survey = new Survey(json, name);
  while (survey.step()) await pace();
  await pace();
  const value = parse(json, name);
  await pace();
  return survey.longIntegers.length === 0 ? value : withBigInts(json, survey.longIntegers);
}

function parse(json: string, name: string): unknown {
  try {
    return JSON.parse(json);
  } catch (error) {
    throw new ApiError(400, 'invalid_json', `${name} is not valid JSON: ${(error as Error).message}`);
  }
}

/** Node 20's reviver does not see a number's text, so the long ones go through the parser as marked strings. */
function withBigInts(json: string, spans: Span[]): unknown {
  const mark = randomUUID();
  const pieces = spans.map(([start, end], index) => {
    return `${json.slice(spans[index - 1]?.[1] ?? 0, start)}"${mark}${json.slice(start, end)}"`;
  });
  const restore = (value: unknown): unknown => {
    if (typeof value === 'string') return value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value;
    if (typeof value !== 'object' || value === null) return value;
    const container = value as Record<string | number, unknown>;
    for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
      if (typeof container[key] !== 'number') container[key] = restore(container[key]);
    }
    return value;
  };
  return restore(JSON.parse(pieces.join('') + json.slice(spans.at(-1)?.[1])));
}

const isDigit = (character: string | undefined) => character !== undefined && character >= '0' && character <= '9';

/** Goes over the text before it is parsed, so that nothing later can recurse too deeply or build millions of values. */
class Survey {
  readonly longIntegers: Span[] = [];
  readonly #json: string;
  readonly #name: string;
  /** The keys so far of each open array and object. */
  readonly #open: number[] = [];
  #index = 0;
  #containers = 0;
  #values = 0;
  #keys = 0;
  #ids = 0;
  #lastString: Span = [0, 0];
  #inString = false;
  #inIdField = false;
  /** Whether the value before the next comma is a token id. */
  #afterId = false;

  constructor(json: string, name: string) {
    this.#json = json;
    this.#name = name;
  }

  /** Reads on a little, and says whether there is more. */
  step(): boolean {
    const json = this.#json;
    const end = Math.min(json.length, this.#index + CHARACTERS_PER_STEP);
    while (this.#index < end) {
      const character = json[this.#index++] as string;
      if (!this.#inString) {
        this.#read(character);
      } else if (character === '\\') {
        this.#index++;
      } else if (character === '"') {
        this.#inString = false;
        this.#lastString[1] = this.#index;
      }
    }
    return this.#index < json.length;
  }

  #read(character: string): void {
    const open = this.#open;
    if (character === ',') {
      if (!this.#afterId) this.#check(++this.#values, LIMITS.values, 'values');
      this.#afterId = false;
    } else if (character === '"') {
      this.#inString = true;
      this.#lastString[0] = this.#index - 1;
    } else if (character === ':') {
      const keys = (open.pop() ?? 0) + 1;
      this.#check(keys, LIMITS.keysOfObject, 'keys in one object');
      this.#check(++this.#keys, LIMITS.keys, 'keys');
      if (open.push(keys) === 1) this.#inIdField = ID_FIELDS.includes(this.#json.slice(...this.#lastString));
    } else if (character === '[' || character === '{') {
      this.#check(open.push(0), LIMITS.nesting, 'levels of nesting');
      this.#check(++this.#containers, LIMITS.containers, 'arrays and objects');
      this.#check(++this.#values, LIMITS.values, 'values');
    } else if (character === ']' || character === '}') {
      open.pop();
    } else if (character === '-' || isDigit(character)) {
      this.#readNumber();
    }
  }

  #check(count: number, limit: number, what: string): void {
    if (count > limit) throw badRequest(`${this.#name} has more than ${limit} ${what}`);
  }

  #readNumber(): void {
    const json = this.#json;
    const start = this.#index - 1;
    while (isDigit(json[this.#index])) this.#index++;
    const digitsEnd = this.#index;
    while (isDigit(json[this.#index]) || '.eE+-'.includes(json[this.#index] ?? ' ')) this.#index++;
    if (this.#index > digitsEnd) return;
    this.#afterId = this.#inIdField && this.#open.at(-1) === 0;
    if (this.#afterId) this.#check(++this.#ids, LIMITS.tokens, 'token ids');
    if (digitsEnd - start < 16 || this.#open.length < 2) return;
    const literal = json.slice(start, digitsEnd);
    if (LONG_INTEGER.test(literal) && !Number.isSafeInteger(Number(literal))) {
      this.#check(this.longIntegers.push([start, digitsEnd]), LIMITS.longIntegers, 'integers beyond 2^53');
    }
  }
}
