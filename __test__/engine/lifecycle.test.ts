import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { failure } from '../text/helpers.js';
import { openStream, tinyModel } from './helpers.js';

/** Runs a scenario of scenarios.cjs in a process of its own, which must end by itself with code 0. */
async function run(scenario) {
  const args = ['--expose-gc', join(import.meta.dirname, 'scenarios.cjs'), scenario];
  const options = { timeout: 100_000, env: { ...process.env, UV_THREADPOOL_SIZE: '1' } };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, options);
  return { ...JSON.parse(stdout), stderr };
}

test('an idle model, or a stream that nobody reads, uses no CPU and lets the process exit', async () => {
  const { idleCpuMs, ...rest } = await run('idle');
  expect(rest).toEqual({ tokens: 5, stderr: '' });
  // Of 500 ms. A thread that polled would take most of them.
  expect(idleCpuMs).toBeLessThan(50);
});

test("generation leaves the main thread and libuv's only thread free", async () => {
  expect(await run('busy')).toEqual({ filesRead: 20, stillRunning: 4, madeWhileBlocked: true, stderr: '' });
});

test('process.exit() in mid-generation is clean', async () => {
  expect(await run('exit')).toEqual({ exiting: true, stderr: '' });
});

test('workers generate alike, and terminating them in mid-generation ends their engines', async () => {
  expect(await run('workers')).toEqual({ distinctAnswers: 1, stderr: '' });
});

test('dispose() gives the memory back by the time that it resolves', async () => {
  const { freedShare } = await run('dispose');
  expect(freedShare).toBeGreaterThan(0.9);
});

test('garbage collection frees a model, a dropped stream and a cache, but no request that is awaited', async () => {
  expect(await run('collect')).toEqual({ awaitedTokens: 2000, stderr: '' });
});

test("a panic on the engine's thread is an INTERNAL rejection, and the process lives", async () => {
  const { stderr, ...result } = await run('panic');
  expect(stderr).toMatch(/tokenloom-engine.* panicked/);
  expect(result).toEqual({ errors: Array(3).fill('GenerationError INTERNAL'), held: 0, healthyTokens: 5 });
});

test('dispose() fails open and later requests, and can be called again', async () => {
  const model = await tinyModel({ maxSequences: 2 }, { maxPositionEmbeddings: 1 << 20 });
  const [stream, cache] = [await openStream(model, 'x'), model.createCache()];
  const open = [model.generate('x'), model.generate([1]), model.forward(Array(50_000).fill(1), { cache })];
  const disposals = [model.dispose(), model[Symbol.asyncDispose]()];
  const later = [stream.next(), model.generate('x'), model.submit('x'), model.forward([1]), model.forwardBatch([[1]])];
  await Promise.all([...open, ...later].map((call) => expect(call).rejects.toEqual(failure('DISPOSED', /disposed/))));
  await Promise.all(disposals);
  expect(model.stats()).toMatchObject({ running: 0, waiting: 0, kvBlocksUsed: 0 });
  expect(() => model.createCache()).toThrow(/disposed/);
  cache.dispose();
});

test('two models that each want every core both advance', async () => {
  const options = { threads: undefined };
  const models = await Promise.all([0, 1].map(() => tinyModel(options, { maxPositionEmbeddings: 1 << 20 })));
  const endless = models[0].generate('x').catch((error) => error.code);
  expect((await models[1].generate('x', { maxNewTokens: 100 })).tokens).toHaveLength(100);
  expect(models[0].stats().running).toBe(1);
  await models[0].dispose();
  expect(await endless).toBe('DISPOSED');
});
