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
  for (const [index, vector] of (await int8.embed(texts)).entries()) {
    // The empty text has no words to average the rounding out: the same quantization in PyTorch gives it 0.99845.
    expect(leastCosine([vector], [expected.vectors[index]])).toBeGreaterThanOrEqual(texts[index] ? 0.999 : 0.998);
  }
});
