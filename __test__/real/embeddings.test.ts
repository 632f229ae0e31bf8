import { loadModel } from 'tokenloom';
import { expect, test } from 'vitest';
import { largestError, leastCosine, readFixture } from '../embeddings/helpers.js';

const { texts, models } = readFixture('real.json');

test.each(Object.entries(models))('%s agrees with sentence-transformers', async (name, expected) => {
  await using model = await loadModel(name);
  const { vectors, tokens } = await model.embedCounted(texts);
  expect(model.info.contextLength).toBe(expected.maxTokens);
  expect(tokens).toBe(expected.tokens.reduce((sum, count) => sum + count));
  expect(largestError(vectors, expected.vectors)).toBeLessThan(1e-4);

  await using int8 = await loadModel(name, { quantize: 'int8' });
  expect(leastCosine(await int8.embed(texts), expected.vectors)).toBeGreaterThanOrEqual(0.999);
});
