import { show } from '../errors/validate.js';

/** How much JSON the core is handed. More is refused before it is all read, which would hold up the event loop. */
export interface JsonLimits {
  depth: number;
  values: number;
  characters: number;
  /** The error for a value that is too large, or else cannot be written. */
  refuse(reason: string, isTooLarge: boolean): Error;
}

/** `JSON.stringify` within limits. A bigint keeps its digits, and what JSON cannot hold is an error. */
export function toJson(root: unknown, limits: JsonLimits): string {
  let [values, characters] = [0, 0];
  const checkSize = (moreValues: number) => {
    if (values + moreValues > limits.values)
      throw limits.refuse(`it has more values than the limit of ${limits.values}`, true);
    if (characters > limits.characters)
      throw limits.refuse(`it has more characters than the limit of ${limits.characters}`, true);
  };
  const write = (key: string, given: unknown, depth: number): string => {
    const toJSON = (given as { toJSON?: unknown } | null | undefined)?.toJSON;
    const value: unknown = typeof given === 'object' && typeof toJSON === 'function' ? toJSON.call(given) : given;
    values += 1;
    characters += key.length + (typeof value === 'string' ? value.length : 0);
    checkSize(0);
    if (value === null || value === undefined) return 'null';
    if (typeof value === 'string') return JSON.stringify(value);
    if (typeof value === 'bigint' || typeof value === 'boolean' || Number.isFinite(value)) return String(value);
    if (typeof value !== 'object') {
      throw limits.refuse(`it may hold JSON values only, but ${show(key)} is ${show(value)}`, false);
    }
    if (depth >= limits.depth) {
      throw limits.refuse(`it is circular, or nested more than ${limits.depth} levels deep`, false);
    }
    if (Array.isArray(value)) {
      checkSize(value.length);
      return `[${Array.from(value, (item) => write('', item, depth + 1)).join()}]`;
    }
    const [names, fields] = [Object.keys(value), [] as string[]];
    checkSize(names.length);
    for (const name of names) {
      const field = (value as Record<string, unknown>)[name];
      if (field === undefined) continue;
      const json = write(name, field, depth + 1);
      fields.push(`${JSON.stringify(name)}:${json}`);
    }
    return `{${fields.join()}}`;
  };
  return write('', root, 0);
}
