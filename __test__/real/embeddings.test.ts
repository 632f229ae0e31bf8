import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { expect, test } from 'vitest';
import { byDocument, largestError, leastCosine, readFixture, readRetrieval } from '../embeddings/helpers.js';
import { outputOf } from '../examples/snippets.js';

const { texts, models } = readFixture('real.json');

test.each(Object.entries(models))('%s agrees with sentence-transformers', async (name, expected) => {
  await using model = await loadModel(name);
  const { vectors, tokens } = await model.embedCounted(texts);
  expect(model.info.contextLength).toBe(expected.maxTokens);
  expect(tokens).toBe(expected.tokens.reduce((sum, count) => sum + count));
  expect(largestError(vectors, expected.vectors)).toBeLessThan(1e-4);

  await using int8 = await loadModel(name, { quantize: 'int8' });
  for (const [index, vector] of (await int8.embed(texts)).entries()) {
    // The empty text has no words to average the rounding out: the same quantization in PyTorch gives it 0.99845.
    expect(leastCosine([vector], [expected.vectors[index]])).toBeGreaterThanOrEqual(texts[index] ? 0.999 : 0.998);
  }
});

const real = readRetrieval('real.json');

test('all-mpnet-base-v2 agrees with sentence-transformers', async () => {
  const name = 'sentence-transformers/all-mpnet-base-v2';
  await using model = await loadModel(name);
  const { vectors, tokens } = await model.embedCounted(real[name].texts);
  expect(tokens).toBe(real[name].ids.flat().length);
  expect(leastCosine(vectors, real[name].vectors)).toBeGreaterThanOrEqual(0.9999);
  expect(largestError(vectors, real[name].vectors)).toBeLessThan(1e-4);
});

test('ms-marco-MiniLM-L6-v2 agrees with CrossEncoder, on pairs that are too long as well', async () => {
  const name = 'cross-encoder/ms-marco-MiniLM-L6-v2';
  await using model = await loadModel(name);
  for (const { query, ids, logits, scores } of real[name].queries) {
    const { results, tokens } = await model.rerankCounted(query, real[name].documents);
    expect([tokens, ids.at(-1).length]).toEqual([ids.flat().length, model.info.contextLength]);
    expect(largestError(byDocument(results), [logits, scores])).toBeLessThan(1e-3);
  }
});

test('the example finds the answer in a folder of notes', async () => {
  const example = (path) => join(import.meta.dirname, '../../examples/search', path);
  const printed = await outputOf(process.execPath, [example('ask.mjs'), example('notes'), 'When is the pool open?']);
  expect(printed).toMatch(/^Indexed \d+ passages.*\n.*building\.md.*\n.*\b6\b.*\b(9|21)\b/s);
});
