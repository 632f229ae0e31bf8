import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export const fixture = (name) => join(import.meta.dirname, '../fixtures/embeddings', name);
export const readFixture = (name) => JSON.parse(readFileSync(fixture(name), 'utf8'));

const dot = (a, b) => a.reduce((sum, value, index) => sum + value * b[index], 0);

/** The least cosine between vectors at the same place in two lists. */
export const leastCosine = (ours, theirs) =>
  Math.min(...theirs.map((b, index) => dot(ours[index], b) / Math.sqrt(dot(ours[index], ours[index]) * dot(b, b))));

/** The largest difference between values at the same place. */
export const largestError = (ours, theirs) =>
  Math.max(...theirs.flatMap((vector, row) => vector.map((value, index) => Math.abs(value - ours[row][index]))));
