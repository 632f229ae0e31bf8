import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { collect, ids, tinyModel } from './helpers.js';

test('a backlog of tokens is handed over in several turns of the event loop, whole and in order', async () => {
  const model = await tinyModel();
  const config = { maxNewTokens: 48, logprobs: 20, ignoreEos: true, temperature: 0 };
  const alone = await model.generate(ids(3), config);
  const streams = Array.from({ length: 64 }, () => model.submit(ids(3), config));
  const sleeper = new Int32Array(new SharedArrayBuffer(4));
  const [total, deadline] = [(streams.length + 1) * config.maxNewTokens, Date.now() + 20_000];
  while (model.stats().generatedTokens < total && Date.now() < deadline) Atomics.wait(sleeper, 0, 0, 5);
  expect(model.stats().generatedTokens).toBe(total);

  let [open, turns] = [streams.length, 0];
  const answers = streams.map((stream) => stream.then(collect).finally(() => open--));
  for (; open > 0; turns++) await setImmediate();

  expect(turns).toBeGreaterThan(3);
  for (const chunks of await Promise.all(answers)) {
    expect(chunks.flatMap((chunk) => chunk.logprobs ?? [])).toEqual(alone.logprobs);
  }
});
