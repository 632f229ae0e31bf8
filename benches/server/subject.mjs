// A server on tiny models, in a process of its own, so that its event loop and its memory can be watched alone.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

const SELF = fileURLToPath(import.meta.url);
const fixture = (name) => fileURLToPath(new URL(`../../__test__/fixtures/embeddings/${name}`, import.meta.url));

/** Starts the server on loopback. `ask` calls one of its {@link answer} functions. */
export async function startSubject(options) {
  const child = fork(SELF, [JSON.stringify(options)], { execArgv: ['--expose-gc'] });
  const died = (code, signal) => {
    throw new Error(`the server ended with ${code ?? signal}`);
  };
  child.on('exit', died);
  const reply = async () => (await once(child, 'message'))[0];
  const { url } = await reply();
  return {
    url,
    ask(name) {
      child.send(name);
      return reply();
    },
    stop: () => child.off('exit', died).disconnect(),
  };
}

async function runSubject({ contextLength, ...options }) {
  const { loadModel } = await import('../../dist/index.js');
  const { serve } = await import('../../dist/src/server/index.js');
  const { writeTinyModel } = await import('../../scripts/tiny-model.mjs');
  const folder = mkdtempSync(join(tmpdir(), 'tokenloom-subject-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  process.on('disconnect', () => process.exit());
  const generator = await loadModel(await writeTinyModel(folder, { contextLength }), {
    threads: 1,
    cacheBytes: options.cacheBytes,
  });
  const models = [generator, await loadModel(fixture('bert'), { threads: 1 })];

  const statuses = {};
  const count = ({ status, err }) => {
    statuses[status] = (statuses[status] ?? 0) + 1;
    if (err) console.error(err);
  };
  const logger = { debug: count, info: count, error: count };
  const { url } = await serve(models, { port: 0, logger, responseStoreBytes: options.responseStoreBytes });
  const delay = monitorEventLoopDelay({ resolution: 2 });
  let since = {};

  async function untilIdle() {
    while (models.some((model) => model.stats().running + model.stats().waiting > 0)) await setTimeout(20);
  }

  const answer = {
    async begin() {
      globalThis.gc();
      delay.reset();
      delay.enable();
      // The monitor reports nothing until its second tick.
      await setTimeout(10);
      since = { loop: performance.eventLoopUtilization(), cpu: process.cpuUsage() };
      return {};
    },
    async end() {
      const { user, system } = process.cpuUsage(since.cpu);
      const loopMs = performance.eventLoopUtilization(since.loop).active;
      await setTimeout(10);
      delay.disable();
      return { longestHoldMs: delay.max / 1e6, loopMs, cpuMs: (user + system) / 1000 };
    },
    async memory() {
      await untilIdle();
      // Finalizers run between collections, and let go of more.
      for (let round = 0; round < 3; round++) {
        globalThis.gc();
        await setTimeout(30);
      }
      const { heapUsed, rss } = process.memoryUsage();
      return { heapUsed, rss, statuses, kvBlocksUsed: generator.stats().kvBlocksUsed };
    },
  };
  process.on('message', async (name) => process.send(await answer[name]()));
  process.send({ url });
}

if (process.argv[1] === SELF) await runSubject(JSON.parse(process.argv[2]));
