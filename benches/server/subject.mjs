// A server on tiny models, in a process of its own, so that its event loop and its memory can be watched alone.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

const SELF = fileURLToPath(import.meta.url);
const fixture = (name) => fileURLToPath(new URL(`../../__test__/fixtures/${name}`, import.meta.url));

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

const SCHEDULER_COUNTS = '/proc/thread-self/schedstat';

/** This thread's time at work, and a clock that on Linux stands still while other programs keep it from a core. */
function threadTimes() {
  if (!existsSync(SCHEDULER_COUNTS))
    return { workMs: performance.eventLoopUtilization().active, clockMs: performance.now() };
  const read = () =>
    readFileSync(SCHEDULER_COUNTS, 'utf8')
      .split(' ')
      .map((nanoseconds) => nanoseconds / 1e6);
  while (true) {
    const [[workMs, waitedMs], now] = [read(), performance.now()];
    if (read()[1] === waitedMs) return { workMs, clockMs: now - waitedMs };
  }
}

/** Watches the event loop until the result is called. */
function watchLoop() {
  const [start, cpu] = [threadTimes(), process.cpuUsage()];
  let last = start;
  let longestHoldMs = 0;
  const tick = () => {
    const now = threadTimes();
    longestHoldMs = Math.max(longestHoldMs, now.clockMs - last.clockMs);
    last = now;
  };
  const timer = setInterval(tick, 4);
  return () => {
    tick();
    clearInterval(timer);
    const { user, system } = process.cpuUsage(cpu);
    return { longestHoldMs, loopMs: last.workMs - start.workMs, cpuMs: (user + system) / 1000 };
  };
}

async function runSubject({ contextLength, ...options }) {
  const { loadModel } = await import('../../dist/index.js');
  const { serve } = await import('../../dist/src/server/index.js');
  const { writeTinyModel } = await import('../../scripts/tiny-model.mjs');
  const folder = mkdtempSync(join(tmpdir(), 'tokenloom-subject-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  process.on('disconnect', () => process.exit());
  const load = (path) => loadModel(path, { threads: 1, cacheBytes: options.cacheBytes });
  const generator = await load(await writeTinyModel(folder, { contextLength }));
  const others = ['embeddings/bert', 'retrieval/bert-reranker', 'retrieval/qwen3-reranker'];
  const models = [generator, ...(await Promise.all(others.map((name) => load(fixture(name)))))];

  const statuses = {};
  const count = ({ status, err }) => {
    statuses[status] = (statuses[status] ?? 0) + 1;
    if (err) console.error(err);
  };
  const logger = { debug: count, info: count, error: count };
  const { url } = await serve(models, { port: 0, logger, responseStoreBytes: options.responseStoreBytes });
  let stopWatching;

  async function untilIdle() {
    while (models.some((model) => model.stats().running + model.stats().waiting > 0)) await setTimeout(20);
  }

  const answer = {
    begin() {
      globalThis.gc();
      stopWatching = watchLoop();
      return {};
    },
    end: () => stopWatching(),
    async memory() {
      await untilIdle();
      // Finalizers run between collections, and let go of more.
      for (let round = 0; round < 3; round++) {
        globalThis.gc();
        await setTimeout(30);
      }
      const { heapUsed, rss } = process.memoryUsage();
      const kvBlocksUsed = models.reduce((sum, model) => sum + model.stats().kvBlocksUsed, 0);
      return { heapUsed, rss, statuses, kvBlocksUsed };
    },
  };
  process.on('message', async (name) => process.send(await answer[name]()));
  process.send({ url });
}

if (process.argv[1] === SELF) await runSubject(JSON.parse(process.argv[2]));
