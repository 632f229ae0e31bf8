import { invalidArgument } from './index.js';
import { checkChoice, checkInteger, checkNumber, checkOptionNames, isRecord, show } from './validate.js';

export type Check = (name: string, value: unknown) => unknown;
export type Checks<Options> = Record<keyof Options, Check>;

export const integer =
  (min: number, max?: number): Check =>
  (name, value) =>
    checkInteger(name, value, min, max);
export const number =
  (min: number, max?: number): Check =>
  (name, value) =>
    checkNumber(name, value, min, max);
export const oneOf =
  (...choices: unknown[]): Check =>
  (name, value) =>
    checkChoice(name, value, choices);
export const kind =
  (description: string, is: (value: unknown) => boolean): Check =>
  (name, value) => {
    if (!is(value)) throw invalidArgument(`${name} must be ${description}, got ${show(value)}`);
  };

export const flag = oneOf(true, false);
export const seed = kind('a safe integer', Number.isSafeInteger);
export const isText = (value: unknown) => typeof value === 'string' && value !== '';
// Not `instanceof`: test runners and polyfills bring signals of another class.
export const signal = kind(
  'an AbortSignal',
  (value) => isRecord(value) && typeof value.throwIfAborted === 'function' && 'addEventListener' in value,
);

/** A copy of `options` without its unset fields, once the rest have passed their checks. `null` counts as unset. */
export function checked<Options>(name: string, options: unknown, checks: Checks<Options>, prefix = ''): Options {
  checkOptionNames(name, options, Object.keys(checks));
  const copy: Record<string, unknown> = {};
  for (const [key, check] of Object.entries<Check>(checks)) {
    const value = (options as Record<string, unknown>)[key];
    if (value === undefined || value === null) continue;
    check(prefix + key, value);
    copy[key] = value;
  }
  return copy as Options;
}
