import { join } from 'node:path';
import fc from 'fast-check';
import { createModel, estimateMemory, loadModel } from 'tokenloom';
import { expect, test } from 'vitest';
import { collect, ids, TINY, tinyModel, untilIdle } from './helpers.js';

/** Few distinct tokens, so that prompts share prefixes and answers repeat enough for drafts to be made. */
const ALPHABET = [3, 50, 17, 66];
const FAVOUR_ALPHABET = Object.fromEntries(ALPHABET.map((token, index) => [token, 12 - index]));

const request = fc.record({
  prompt: fc.array(fc.constantFrom(...ALPHABET), { minLength: 1, maxLength: 90, size: 'max' }),
  config: fc.record(
    {
      maxNewTokens: fc.integer({ min: 35, max: 60 }),
      seed: fc.integer(),
      logprobs: fc.integer({ min: 0, max: 3 }),
      temperature: fc.constantFrom(0, 0.4, 1),
      topK: fc.constantFrom(0, 3, 40),
      topP: fc.constantFrom(1, 0.9),
      repetitionPenalty: fc.constantFrom(1, 1.1),
      logitBias: fc.constantFrom(FAVOUR_ALPHABET, FAVOUR_ALPHABET, {}),
    },
    { noNullPrototype: true },
  ),
});

const outputOf = ({ tokens, logprobs, text }) => ({ tokens, logprobs, text });
const runTogether = (model, requests, speculate) =>
  Promise.all(requests.map(({ prompt, config }) => model.generate(prompt, { ...config, ignoreEos: true, speculate })));

async function runAlone(model, requests, speculate) {
  const completions = [];
  for (const one of requests) completions.push(...(await runTogether(model, [one], speculate)));
  return completions;
}

const family = (name) => join(import.meta.dirname, '../fixtures/families', name);

/** Opens the random Llama, or a family's checkpoint. Its size of a pool is given in blocks and recurrent states. */
async function opener({ family: name, ...options }) {
  const { kvBytesPerToken, stateBytes = 0 } = await estimateMemory(name ? family(name) : TINY, options);
  return ({ blocks, states = 0, ...more }) => {
    const cacheBytes = blocks && blocks * 32 * kvBytesPerToken + states * stateBytes;
    const all = { threads: 1, ...options, cacheBytes, ...more };
    return name ? loadModel(family(name), all) : createModel(TINY, all);
  };
}

test.each([
  { kvType: 'f32' },
  { quantize: 'int8', kvType: 'f16' },
  { quantize: 'int4', kvType: 'int8' },
  { kvType: 'f16', attention: { window: 40, sinks: 4 } },
  { quantize: 'int8', kvType: 'f16', attention: { blockSize: 24, blocks: 2 } },
  { family: 'qwen3_5_moe', quantize: 'int8' },
  { family: 'gemma4-e2b', quantize: 'int4', kvType: 'int8' },
  { family: 'gemma4-26b-a4b' },
  { family: 'gpt_oss-mxfp4' },
  { family: 'nemotron_h-moe', kvType: 'f32' },
  { family: 'lfm3' },
  { family: 'glm4_moe_lite', quantize: 'int8', kvType: 'int8' },
])('logprobs are the same bits under any load, with %j', async (options) => {
  const open = await opener(options);
  const property = fc.asyncProperty(fc.array(request, { minLength: 16, maxLength: 16 }), async (requests) => {
    const run = async (how, speculate, more) => {
      const model = await open({ prefixCache: false, ...more });
      const completions = await how(model, requests, speculate);
      await model.dispose();
      return completions;
    };
    const expected = JSON.stringify((await run(runAlone, false)).map(outputOf));
    const expectSame = (completions) => expect(JSON.stringify(completions.map(outputOf))).toBe(expected);

    expectSame(await run(runAlone, true));
    for (const threads of [1, 2, 3]) expectSame(await run(runTogether, threads === 2, { threads }));
    // Five blocks hold the longest request alone, and any that runs beside another outgrows its share.
    const small = { blocks: 5, states: 2 };
    for (const prefixCache of [false, true]) expectSame(await run(runTogether, true, { ...small, prefixCache }));

    const twice = (model, ...rest) => runTogether(model, ...rest).then(() => runTogether(model, ...rest));
    const warm = await run(twice, true, { prefixCache: true });
    expectSame(warm);
    expect(warm.map(({ usage }) => usage.promptTokens - usage.cachedTokens)).toEqual(requests.map(() => 1));
  });
  await fc.assert(property, { seed: 4, numRuns: 2, endOnFailure: true });
});

test('speculation takes several tokens in a step, greedy or sampled', async () => {
  const model = await tinyModel();
  for (const temperature of [0, 0.4]) {
    const config = { maxNewTokens: 60, temperature, seed: 1, logitBias: { 3: 12, 50: 11 }, logprobs: 2 };
    const [plain, drafted] = await Promise.all(
      [false, true].map(async (speculate) => collect((await tinyModel()).stream(ids(20), { ...config, speculate }))),
    );
    expect(plain).toHaveLength(60);
    expect(drafted.length).toBeLessThan(50);
    expect(drafted.flatMap((chunk) => chunk.logprobs)).toEqual((await model.generate(ids(20), config)).logprobs);
    expect(outputOf(drafted.at(-1).completion)).toEqual(outputOf(plain.at(-1).completion));
  }
});

test('generation agrees with the logits of forward', async () => {
  const model = await tinyModel();
  const { tokens, logprobs } = await model.generate(ids(300), { maxNewTokens: 10, logprobs: 1 });
  const { data } = await model.forward([...ids(300), ...tokens]);
  for (const [index, { token, logprob, top }] of logprobs.entries()) {
    const row = Array.from(data.subarray((299 + index) * 256, (300 + index) * 256));
    expect(token).toBe(row.indexOf(Math.max(...row)));
    expect(logprob).toBeCloseTo(row[token] - Math.log(row.reduce((sum, logit) => sum + Math.exp(logit), 0)), 5);
    expect(top).toEqual([{ token, logprob }]);
  }
});

test.each(['phi3-longrope', 'gemma3'])('%s agrees with forward past its RoPE border and window', async (name) => {
  const model = await loadModel(join(import.meta.dirname, `../fixtures/models/tiny/gguf/${name}.gguf`), { threads: 1 });
  const prompt = Array.from({ length: 20 }, (_, index) => 5 + (index % 3));
  const config = { maxNewTokens: 30, ignoreEos: true, logprobs: 2, logitBias: { 5: 100 } };
  const { tokens, logprobs } = await model.generate(prompt, config);
  for (const [index, { top }] of logprobs.entries()) {
    const context = [...prompt, ...tokens.slice(0, index)];
    const row = (await model.forward(context)).data.subarray(-model.info.vocabSize);
    expect(top[0].logprob - top[1].logprob).toBeCloseTo(row[top[0].token] - row[top[1].token], 4);
    // The prefix cache now holds pages from both sides of the border.
    expect((await model.generate(context, { ...config, maxNewTokens: 1 })).logprobs).toEqual([logprobs[index]]);
  }
  await model.dispose();
});

test('a constrained answer is the same with speculation, beside an unconstrained one', async () => {
  const model = await tinyModel();
  const config = { regex: '(ab[cd]){30}', temperature: 1, seed: 5, logprobs: 1 };
  const alone = await model.generate('x', { ...config, speculate: false });
  const [beside] = await Promise.all([model.generate('x', config), model.generate('x', { maxNewTokens: 300 })]);
  expect(alone).toMatchObject({ text: expect.stringMatching(/^(ab[cd]){30}$/), finishReason: 'stop' });
  expect(outputOf(beside)).toEqual(outputOf(alone));
});

test('seeds differ, and no seed is a new one each time', async () => {
  const model = await tinyModel();
  const sample = (seed) => model.generate([1], { maxNewTokens: 20, doSample: true, seed });
  const answers = await Promise.all([0, 1, -1, 2 ** 32, undefined, undefined].map(sample));
  expect(new Set(answers.map(({ tokens }) => tokens.join())).size).toBe(6);
});

test.each([
  ['a Llama', {}, 300],
  ['a hybrid with experts', { family: 'qwen3_5_moe' }, 55],
  ['a model that shares its keys', { family: 'gemma4-e2b' }, 55],
])('1,000 requests to %s in a small pool, a third aborted, settle as they would alone', async (_, options, longest) => {
  const open = await opener(options);
  await using model = await open({ blocks: 12, states: 5, maxSequences: 8 });
  await using solo = await open({ prefixCache: false, maxSequences: 1 });
  const plan = fc.record({
    promptLength: fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: longest })),
    family: fc.nat(20),
    maxNewTokens: fc.integer({ min: 2, max: 40 }),
  });
  const requests = fc.sample(plan, { seed: 2, numRuns: 1000, unbiased: true }).map((planned, index) => ({
    prompt: ids(planned.promptLength, planned.family).map((id) => id % model.info.vocabSize),
    // Those to be aborted in decode are longer than the engine runs ahead, so they cannot finish first.
    config: {
      maxNewTokens: index % 9 === 6 ? 200 : planned.maxNewTokens,
      temperature: index % 2,
      seed: index,
      ignoreEos: true,
    },
    abortAt: index % 3 === 0 ? ['queue', 'prefill', 'decode'][(index / 3) % 3] : undefined,
    controller: new AbortController(),
  }));
  const abort = (index, phase) => requests[index]?.abortAt === phase && requests[index].controller.abort(phase);

  const outcomes = await Promise.allSettled(
    requests.map(async ({ prompt, config, controller }, index) => {
      for await (const { completion } of model.stream(prompt, { ...config, signal: controller.signal })) {
        // Requests start in order: when one has a token, the next is at its prompt, and later ones are queued.
        abort(index + 1, 'prefill');
        abort(index + 50, 'queue');
        abort(index, 'decode');
        if (completion) return completion;
      }
    }),
  );
  await untilIdle(model);

  const aborted = outcomes.filter(({ status }) => status === 'rejected');
  expect(aborted.length).toBeGreaterThan(250);
  expect(new Set(aborted.map(({ reason }) => reason))).toEqual(new Set(['queue', 'prefill', 'decode']));
  const compared = requests.map(async ({ prompt, config, abortAt }, index) => {
    const { status, value, reason } = outcomes[index];
    if (status === 'rejected') expect(reason).toBe(abortAt);
    else expect(value.tokens).toEqual((await solo.generate(prompt, { ...config, speculate: false })).tokens);
  });
  await Promise.all(compared);
});
