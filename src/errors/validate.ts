import { inspect } from 'node:util';
import { invalidArgument } from './index.js';

/** A short, escaped form of a user's value for an error message. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxArrayLength: 8, maxStringLength: 80, breakLength: Number.POSITIVE_INFINITY });
}

/** Whether `value` is an object and not an array. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Refuses anything but an object whose keys are all among `known`. */
export function checkOptionNames(name: string, options: unknown, known: readonly string[]): void {
  if (!isRecord(options)) {
    throw invalidArgument(`${name} must be an object, got ${show(options)}`);
  }
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw invalidArgument(`unknown option ${show(unknown)} in ${name}; the options are ${known.join(', ')}`);
  }
}

/** Returns `value` if it is a finite number from `min` to `max`. */
export function checkNumber(name: string, value: unknown, min = -Infinity, max = Infinity): number {
  if (typeof value === 'number' && Number.isFinite(value) && value >= min && value <= max) return value;
  const range = max < Infinity ? ` from ${min} to ${max}` : min > -Infinity ? ` of ${min} or more` : '';
  throw invalidArgument(`${name} must be a finite number${range}, got ${show(value)}`);
}

/** Returns `value` if it is an integer from `min` to `max`. */
export function checkInteger(name: string, value: unknown, min = 0, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max < Number.MAX_SAFE_INTEGER ? `from ${min} to ${max}` : `of ${min} or more`;
  throw invalidArgument(`${name} must be an integer ${range}, got ${show(value)}`);
}

/** Returns `value` if it is one of `choices`. */
export function checkChoice<const Choice>(name: string, value: unknown, choices: readonly Choice[]): Choice {
  if (choices.includes(value as Choice)) return value as Choice;
  throw invalidArgument(`${name} must be one of ${choices.map(show).join(', ')}, got ${show(value)}`);
}
