import { expect, test } from 'vitest';
import { failure } from '../text/helpers.js';
import { BLOCK_BYTES, ids, tinyModel, untilIdle } from './helpers.js';

const bits = (...tensors) => Buffer.concat(tensors.map(({ data }) => Buffer.from(data.buffer))).toString('base64');

test('a batch gives each sequence the bits that it has alone, however many there are', async () => {
  const model = await tinyModel({ maxSequences: 2, maxQueue: 0 });
  const batch = [ids(1), ids(300, 1), ids(33, 2), Uint32Array.from(ids(5, 3))];
  for (const [index, tensor] of (await model.forwardBatch(batch)).entries()) {
    expect(tensor.shape).toEqual([batch[index].length, 256]);
    expect(bits(tensor)).toBe(bits(await model.forward(batch[index])));
  }
  expect(await model.forwardBatch([])).toEqual([]);
});

test.each([{}, { attention: { window: 8 } }])('a cache continues and truncates, with %j', async (options) => {
  const [model, all] = [await tinyModel(options), ids(150)];
  const cache = model.createCache();
  // Calls on one cache run in order, awaited or not.
  const parts = [all.slice(0, 70), all.slice(70, 71), all.slice(71)].map((part) => model.forward(part, { cache }));
  expect(() => cache.truncate(0)).toThrow(/while a forward pass/);
  expect(bits(...(await Promise.all(parts)))).toBe(bits(await model.forward(all)));
  expect(cache.length).toBe(150);

  for (const length of [149, 40, 0]) {
    cache.truncate(length);
    const { data } = await model.forward([...all.slice(0, length), 9, 8]);
    expect(bits(await model.forward([9, 8], { cache }))).toBe(bits({ data: data.slice(length * 256) }));
  }
  expect(model.stats().kvBlocksUsed).toBe(1);
  cache.dispose();
  cache.dispose();
  await untilIdle(model);
  await expect(model.forward([1], { cache })).rejects.toEqual(failure('DISPOSED', /cache/));
});

test('a cache that had to give up its blocks still continues', async () => {
  const model = await tinyModel({ cacheBytes: 3 * BLOCK_BYTES });
  const cache = model.createCache();
  const first = await model.forward(ids(80), { cache });
  await model.generate(ids(90, 1), { maxNewTokens: 2 });
  expect(bits(first, await model.forward([5], { cache }))).toBe(bits(await model.forward([...ids(80), 5])));
});

test('a refused pass leaves its cache as it was', async () => {
  const [model, other] = await Promise.all([tinyModel({ contextLength: 32 }), tinyModel()]);
  const cache = model.createCache();
  await model.forward(ids(30), { cache });
  await expect(model.forward(ids(3), { cache })).rejects.toEqual(failure('CONTEXT_OVERFLOW', /33.*32/));
  await expect(model.forward([], { cache })).rejects.toEqual(failure('INVALID_ARGUMENT', /empty/));
  await expect(other.forward([1], { cache })).rejects.toEqual(failure('INVALID_ARGUMENT', /another model/));
  await expect(model.forward([1], { cache: {} })).rejects.toEqual(failure('INVALID_ARGUMENT', /createCache/));
  await expect(model.forwardBatch([[1], [300]])).rejects.toEqual(failure('INVALID_ARGUMENT', /300.*256/));
  expect(() => cache.truncate(31)).toThrow(/30 tokens to 31/);
  expect(cache.length).toBe(30);
});

test('logits that no array could hold are refused', async () => {
  const model = await tinyModel({}, { vocabSize: 8192, maxPositionEmbeddings: 1 << 18 });
  await expect(model.forward(ids(1 << 18))).rejects.toEqual(failure('OUT_OF_MEMORY', /8589934592 bytes/));
});
