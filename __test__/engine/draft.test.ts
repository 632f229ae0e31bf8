import { join } from 'node:path';
import { createModel, estimateMemory, loadModel } from 'tokenloom';
import { expect, test } from 'vitest';
import { failure } from '../text/helpers.js';
import { collect, ids, TINY, untilIdle } from './helpers.js';

const fixture = (name) => join(import.meta.dirname, '../fixtures', name);
const outputOf = ({ tokens, logprobs }) => ({ tokens, logprobs });
const promptOf = (length, first) => ids(length, first).map((id) => id % 72);
// The penalty keeps an answer from repeating itself, so that only the draft model can guess it.
const CONFIG = { maxNewTokens: 60, ignoreEos: true, logprobs: 2, frequencyPenalty: 0.1 };

const open = (name, options) =>
  name === 'random'
    ? createModel(TINY, { threads: 1, ...options })
    : loadModel(fixture(`families/${name}`), { threads: 1, ...options });

test.each(['random', 'qwen3_5', 'gemma4-e2b', 'lfm3'])(
  '%s takes fewer steps with a draft, to the same bits',
  async (name) => {
    await using plain = await open(name, {});
    await using drafted = await open(name, { draft: { quantize: name === 'random' ? 'int8' : 'int4' } });
    const steps = [0, 0];
    for (const length of [3, 10, 70, 10]) {
      const [expected, actual] = await Promise.all(
        [plain, drafted].map((model) => collect(model.stream(promptOf(length, 1), CONFIG))),
      );
      expect(outputOf(actual.at(-1).completion)).toEqual(outputOf(expected.at(-1).completion));
      steps[0] += expected.length;
      steps[1] += actual.length;
    }
    expect(steps[1]).toBeLessThan(steps[0]);
  },
);

test.each(['random', 'qwen3_5'])(
  '%s gives the same bits with a draft under load, sampling, in a small pool',
  async (name) => {
    const source = name === 'random' ? TINY : fixture(`families/${name}`);
    const { kvBytesPerToken, stateBytes = 0 } = await estimateMemory(source);
    await using plain = await open(name, {});
    await using drafted = await open(name, {
      draft: {},
      maxSequences: 2,
      cacheBytes: 400 * kvBytesPerToken + 6 * stateBytes,
    });
    const runAll = (model) =>
      Promise.all(
        Array.from({ length: 24 }, (_, seed) =>
          model.generate(promptOf(1 + 3 * seed, seed % 3), { ...CONFIG, temperature: (seed % 3) / 2, seed }),
        ),
      );
    expect((await runAll(drafted)).map(outputOf)).toEqual((await runAll(plain)).map(outputOf));
    await untilIdle(drafted);
  },
);

test('a draft that guesses wrongly changes nothing', async () => {
  await using plain = await open('qwen3_5', {});
  await using drafted = await open('qwen3_5', { draft: { source: fixture('families/granite'), quantize: 'int4' } });
  const [expected, actual] = await Promise.all([plain, drafted].map((model) => model.generate([1, 2], CONFIG)));
  expect(outputOf(actual)).toEqual(outputOf(expected));
});

test('the estimate counts the draft', async () => {
  const [alone, draft] = await Promise.all([{}, { quantize: 'int4' }].map((options) => estimateMemory(TINY, options)));
  expect(await estimateMemory(TINY, { draft: {} })).toEqual({
    ...alone,
    totalBytes: alone.totalBytes + draft.totalBytes,
  });
});

test.each([
  [{ draft: fixture('models/tiny/llama') }, 'INVALID_ARGUMENT', /another vocabulary: 40 tokens.*256/],
  [{ draft: fixture('embeddings/bert') }, 'INVALID_ARGUMENT', /both generate/],
  [{ draft: { quantize: 'int8' }, quantize: 'int8' }, 'INVALID_ARGUMENT', /quantized already/],
  [{ draft: { quantize: 'int2' } }, 'INVALID_ARGUMENT', /draft.quantize/],
  [{ draft: 5 }, 'INVALID_ARGUMENT', /draft/],
  [{ draft: fixture('absent') }, 'NOT_FOUND', /absent/],
])('refuses %j', async (options, code, message) => {
  await expect(createModel(TINY, options)).rejects.toEqual(failure(code, message));
});
