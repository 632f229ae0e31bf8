import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { getEventListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { ConfigError, createModel, GenerationError, loadModel } from 'tokenloom';
import { describe, expect, onTestFinished, test } from 'vitest';
import { failure } from '../text/helpers.js';
import { BLOCK_BYTES, collect, ids, openStream, TINY, tinyModel, untilIdle } from './helpers.js';
import { scriptedFolder, scriptedModel } from './scripted-model.js';

/** Long enough to keep the engine busy until the test ends it. */
const ENDLESS = { maxPositionEmbeddings: 1 << 20 };

describe('bad requests', () => {
  const invalid = (message) => failure('INVALID_ARGUMENT', message);
  const cases = [
    ['', {}, invalid(/empty/)],
    [[], {}, invalid(/empty/)],
    [[1, 256], {}, invalid(/256 is outside the vocabulary of 256/)],
    [[-1], {}, invalid(/-1 is outside the vocabulary of 256/)],
    [Uint32Array.of(2 ** 32 - 1), {}, invalid(/4294967295 is outside/)],
    [[1.5], {}, invalid(/1.5 at index 0/)],
    [[1, '2'], {}, invalid(/'2' at index 1/)],
    [[[1, 2]], {}, invalid(/not an integer/)],
    [undefined, {}, invalid(/a string, token ids or chat messages/)],
    [[{ role: 'user', content: 'hi' }], {}, invalid(/template/)],
    [ids(1025), {}, failure('CONTEXT_OVERFLOW', /1025 tokens.*1024/)],
    ['x'.repeat(20_000), {}, failure('CONTEXT_OVERFLOW', /20000 tokens.*1024/)],
    ['x'.repeat(100e6), {}, failure('CONTEXT_OVERFLOW', /100000000 characters.*1024/)],
    ['x', 5, invalid(/must be an object/)],
    ['x', { temperature: Number.NaN }, invalid(/temperature.*NaN/)],
    ['x', { temperature: -1 }, invalid(/temperature.*-1/)],
    ['x', { max_tokens: 5 }, invalid(/unknown option 'max_tokens'.*maxNewTokens/)],
    ['x', { maxNewTokens: 1.5 }, invalid(/maxNewTokens/)],
    ['x', { topP: 1.1 }, invalid(/topP/)],
    ['x', { repetitionPenalty: 0 }, invalid(/repetitionPenalty/)],
    ['x', { logitBias: { 256: 1 } }, invalid(/256 in logitBias.*256/)],
    ['x', { logitBias: { '-1': 1 } }, invalid(/-1 in logitBias.*256/)],
    ['x', { logitBias: { a: 1 } }, invalid(/token ids/)],
    ['x', { logitBias: { 1: Number.NaN } }, invalid(/NaN/)],
    ['x', { logitBias: new Map([[1, 1]]) }, invalid(/logitBias/)],
    ['x', { logitBias: { ...Array(256).fill(-Infinity) } }, invalid(/no token/)],
    ['x', { stop: [''] }, invalid(/stop/)],
    ['x', { stop: 'y'.repeat(2000) }, invalid(/2000 bytes.*1024/)],
    ['x', { logprobs: true }, invalid(/logprobs/)],
    ['x', { signal: {} }, invalid(/AbortSignal/)],
    ['x', { regex: '(' }, invalid(/regex/)],
  ];

  test('are refused with their causes, and a running stream does not notice', async () => {
    const model = await tinyModel();
    const config = { maxNewTokens: 900, temperature: 1, seed: 3 };
    const expected = (await model.generate('hello', config)).tokens;
    const stream = await openStream(model, 'hello', config);
    for (const [input, bad, error] of cases) {
      await expect(model.generate(input, bad)).rejects.toEqual(error);
      await expect(collect(model.stream(input, bad))).rejects.toBeInstanceOf(ConfigError);
      for (let chunk = 0; chunk < 20; chunk++) await stream.next();
    }
    expect((await collect(stream)).at(-1).completion.tokens).toEqual(expected);
    await untilIdle(model);
  });

  test('include bad load options', async () => {
    const bad = [
      [{ quantise: 'int8' }, /unknown option 'quantise'/],
      [{ threads: 0 }, /threads/],
      [{ kvType: 'f8' }, /kvType/],
      [{ cacheBytes: 100 }, new RegExp(`100.*${BLOCK_BYTES}`)],
      [{ attention: { window: 8, blocks: 2 } }, /attention must be/],
      [{ attention: { window: 0 } }, /attention.window/],
      [{ contextLength: 2000 }, /1024.*2000/],
    ];
    for (const [options, cause] of bad) await expect(createModel(TINY, options)).rejects.toEqual(invalid(cause));
    await expect(createModel({ ...TINY, hiddenSize: undefined })).rejects.toEqual(invalid(/hiddenSize/));
    await expect(createModel({ ...TINY, vocabSize: 255 })).rejects.toEqual(invalid(/256/));
  });

  test('include text for a model without a tokenizer', async () => {
    const model = await scriptedModel(['one', 2], { 'tokenizer.json': undefined, 'chat_template.jinja': undefined });
    expect(await model.generate([1])).toMatchObject({ text: '', tokens: [9] });
    await expect(model.generate('Say')).rejects.toEqual(invalid(/tokenizer/));
    await expect(model.generate([1], { stop: 'x' })).rejects.toEqual(invalid(/tokenizer/));
  });
});

describe('cancelling', () => {
  test('an abort rejects with its reason, before the start, in the queue and in mid-answer', async () => {
    const model = await tinyModel({ maxSequences: 1 }, ENDLESS);
    const [controller, reason] = [new AbortController(), new Error('enough')];
    const start = () => model.generate('x', { signal: controller.signal });
    const requests = Array.from({ length: 20 }, start);
    await expect.poll(() => model.stats().generatedTokens, { timeout: 20_000 }).toBeGreaterThan(0);
    expect(model.stats()).toMatchObject({ running: 1, waiting: 19 });
    controller.abort(reason);
    expect(model.stats()).toMatchObject({ running: 0, waiting: 0 });
    await Promise.all([...requests, start()].map((request) => expect(request).rejects.toBe(reason)));
    await untilIdle(model);
  });

  test('an abort in the middle of a prompt frees its blocks', async () => {
    const [model, controller] = [await tinyModel({}, ENDLESS), new AbortController()];
    const request = model.generate(ids(100_000), { signal: controller.signal });
    await expect.poll(() => model.stats().kvBlocksUsed, { timeout: 20_000 }).toBeGreaterThan(10);
    controller.abort();
    await expect(request).rejects.toBe(controller.signal.reason);
    await untilIdle(model);
    expect(model.stats().generatedTokens).toBe(0);
  });

  test('leaving the loop cancels, and so does return() before or during a read', async () => {
    const model = await tinyModel({}, ENDLESS);
    for await (const _ of model.stream('x')) break;
    await (await model.submit('x'))[Symbol.asyncIterator]().return();
    const stream = model.stream(ids(100_000))[Symbol.asyncIterator]();
    const [read] = await Promise.all([stream.next(), stream.return()]);
    expect(read).toEqual({ done: true, value: undefined });
    await untilIdle(model);
  });

  test('a signal is let go when its requests end', async () => {
    const [model, { signal }] = [await tinyModel(), new AbortController()];
    await Promise.allSettled(['x', '', 'y'].map((prompt) => model.generate(prompt, { maxNewTokens: 2, signal })));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test('a load reports progress, and stops for an abort or a callback that throws', async () => {
    const folder = scriptedFolder(['one']);
    const seen = [];
    await (await loadModel(folder, { onProgress: (progress) => seen.push(progress) })).dispose();
    expect(seen.at(-1)).toMatchObject({ phase: 'load', loaded: seen.at(-1).total });
    const controller = new AbortController();
    const aborting = { signal: controller.signal, onProgress: () => controller.abort('enough') };
    await expect(loadModel(folder, aborting)).rejects.toBe('enough');
    await expect(loadModel(folder, { onProgress: () => JSON.parse('{') })).rejects.toBeInstanceOf(SyntaxError);
  });
});

describe('back-pressure', () => {
  test('a reader that stops pauses only its own stream, and gives up its place and its blocks', async () => {
    const model = await tinyModel({ maxSequences: 1, maxQueue: 0, cacheBytes: 16 * BLOCK_BYTES });
    const config = { maxNewTokens: 400, temperature: 1, seed: 1 };
    const stream = await openStream(model, ids(100), config);
    await expect.poll(() => model.stats().generatedTokens, { timeout: 20_000 }).toBeGreaterThanOrEqual(64);
    // Time for hundreds more, if it went on.
    await setTimeout(200);
    expect(model.stats().generatedTokens).toBeLessThan(100);

    expect((await model.generate(ids(500, 1), { maxNewTokens: 12 })).tokens).toHaveLength(12);
    const resumed = (await collect(stream)).at(-1).completion;
    expect(resumed.tokens).toEqual((await model.generate(ids(100), config)).tokens);
  });

  test('a request past maxQueue is refused at once, and an abort makes room at once', async () => {
    const model = await tinyModel({ maxSequences: 2, maxQueue: 3 }, ENDLESS);
    const controllers = Array.from({ length: 5 }, () => new AbortController());
    for (const { signal } of controllers) model.generate('x', { signal }).catch(() => {});
    const refused = model.submit('x');
    controllers[4].abort();
    const admitted = model.submit('x');
    await expect(refused).rejects.toEqual(failure('QUEUE_FULL', /3 requests wait.*maxQueue is 3/));
    await expect(refused).rejects.toBeInstanceOf(GenerationError);
    await admitted;
    await expect.poll(() => model.stats(), { timeout: 20_000 }).toMatchObject({ running: 2, waiting: 3 });
  });

  test('submit refuses what the engine refuses', async () => {
    const model = await tinyModel();
    await expect(model.submit('x'.repeat(2000))).rejects.toEqual(failure('CONTEXT_OVERFLOW', /2000/));
    expect((await collect(await model.submit('x', { maxNewTokens: 0 }))).at(-1).completion.tokens).toEqual([]);
  });
});

describe('the KV pool', () => {
  test('the next turn pays for its new tokens only, unless the prefix cache is off', async () => {
    for (const prefixCache of [true, false]) {
      const model = await tinyModel({ prefixCache });
      const { tokens } = await model.generate(ids(100), { maxNewTokens: 21 });
      const { usage } = await model.generate([...ids(100), ...tokens, 1, 2], { maxNewTokens: 1 });
      const cachedTokens = prefixCache ? 120 : 0;
      expect(usage).toEqual({ promptTokens: 123, cachedTokens, completionTokens: 1 });
      expect(model.stats()).toMatchObject({ promptTokens: 223, cachedTokens, generatedTokens: 22, kvBlocksUsed: 0 });
    }
  });

  test('a prompt larger than it is refused, and an answer ends where it is full', async () => {
    const model = await tinyModel({ cacheBytes: 2.5 * BLOCK_BYTES });
    expect(model.stats().kvBlocksTotal).toBe(2);
    await expect(model.generate(ids(65))).rejects.toEqual(failure('OUT_OF_MEMORY', /65 tokens.*64.*cacheBytes/));
    expect(await model.generate(ids(60))).toMatchObject({ finishReason: 'length', usage: { completionTokens: 5 } });
  });

  test('a window lets a long sequence through four blocks', async () => {
    const attention = { window: 64, sinks: 4 };
    const models = await Promise.all([tinyModel({ attention, cacheBytes: 4 * BLOCK_BYTES }), tinyModel({ attention })]);
    const [small, large] = await Promise.all(models.map((model) => model.generate(ids(600), { logprobs: 1 })));
    expect(small.tokens).toHaveLength(424);
    expect(small.logprobs).toEqual(large.logprobs);
  });
});

test('each request publishes its start and its end', async () => {
  const model = await tinyModel();
  const messages = { start: [], end: [] };
  for (const [name, list] of Object.entries(messages)) {
    const record = (message) => message.model === model && list.push(message);
    subscribe(`tokenloom:request:${name}`, record);
    onTestFinished(() => void unsubscribe(`tokenloom:request:${name}`, record));
  }
  const { usage, timing } = await model.generate('hello', { maxNewTokens: 3 });
  await model.generate('').catch(() => {});
  for await (const _ of model.stream('hi')) break;
  await expect.poll(() => messages.end, { timeout: 20_000 }).toHaveLength(3);
  expect(messages.end.map(({ id }) => id)).toEqual(messages.start.map(({ id }) => id));
  expect(messages.end).toMatchObject([
    { finishReason: 'length', usage, timing },
    { finishReason: 'error', error: { code: 'INVALID_ARGUMENT' } },
    { finishReason: 'cancelled', usage: { promptTokens: 2 } },
  ]);
  expect(timing.firstTokenMs).toBeLessThanOrEqual(timing.totalMs);
});
