import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { ConfigError } from 'tokenloom';
import { expect } from 'vitest';

export const fixture = (path) => fileURLToPath(new URL(`../fixtures/${path}`, import.meta.url));
export const readFixture = (path) => JSON.parse(readFileSync(fixture(path), 'utf8'));

/** Equal shapes, and values within an absolute `tolerance`. NaN and the infinities must match exactly. */
export function expectClose(actual, expected, tolerance = 1e-4) {
  expect(actual.shape).toEqual(expected.shape);
  const differs = (value, at) =>
    !Object.is(value, expected.data[at]) && !(Math.abs(value - expected.data[at]) <= tolerance);
  const at = actual.data.findIndex(differs);
  expect(at, `value ${at} is ${actual.data[at]}, not ${expected.data[at]}`).toBe(-1);
}

/** `call` throws an error of the given class whose message holds each of `parts`. */
export function expectRefusal(call, parts, kind = ConfigError) {
  expect(call).toThrow(kind);
  for (const part of parts) expect(call).toThrow(part);
}
