// What lifecycle.test.ts runs in processes of their own. Each scenario prints one JSON object.
const { once } = require('node:events');
const { readFile } = require('node:fs/promises');
const { setTimeout } = require('node:timers/promises');
const { isMainThread, parentPort, Worker } = require('node:worker_threads');
const { createModel } = require('tokenloom');

const SMALL = {
  vocabSize: 256,
  hiddenSize: 32,
  intermediateSize: 32,
  numHiddenLayers: 2,
  numAttentionHeads: 2,
  maxPositionEmbeddings: 1 << 20,
};
/** About 50 MB, which shows in resident memory. */
const LARGE = { ...SMALL, vocabSize: 200_000 };
const create = (config = SMALL) => createModel(config, { threads: 2 });
const resident = () => process.memoryUsage.rss();

/** A scenario whose condition never holds is ended by the test's timeout. */
async function until(condition) {
  while (!(await condition())) await setTimeout(20);
}

async function cpuMsWithin(ms) {
  const before = process.cpuUsage();
  await setTimeout(ms);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

async function readEndlessly(model, onChunk = () => {}) {
  for await (const _ of model.stream('x', { temperature: 1 })) onChunk();
}

const scenarios = {
  async idle() {
    const model = await create();
    const { tokens } = await model.generate('x', { maxNewTokens: 5 });
    globalThis.kept = model.stream('x')[Symbol.asyncIterator]();
    await globalThis.kept.next();
    await until(() => model.stats().generatedTokens >= 5 + 64);
    return { tokens: tokens.length, idleCpuMs: await cpuMsWithin(500) };
  },

  async busy() {
    const model = await create();
    for (let request = 0; request < 4; request++) model.generate([1]).catch(() => {});
    let filesRead = 0;
    for (; filesRead < 20; filesRead++) await readFile(__filename);
    await until(() => model.stats().running === 4);
    const before = model.stats().generatedTokens;
    const sleeper = new Int32Array(new SharedArrayBuffer(4));
    for (let naps = 0; naps < 2000 && model.stats().generatedTokens < before + 400; naps++)
      Atomics.wait(sleeper, 0, 0, 10);
    const { running, generatedTokens } = model.stats();
    await model.dispose();
    return { filesRead, stillRunning: running, madeWhileBlocked: generatedTokens >= before + 400 };
  },

  async exit() {
    const model = await create();
    model.generate('x');
    await new Promise((resolve) => readEndlessly(model, resolve));
    process.stdout.write('{"exiting":true}', () => process.exit(0));
    await new Promise(() => {});
  },

  async workers() {
    const answers = new Set();
    const round = async (delayMs) => {
      const worker = new Worker(__filename);
      answers.add((await once(worker, 'message'))[0]);
      await setTimeout(delayMs);
      await worker.terminate();
    };
    await Promise.all([0, 5, 30].map(round));
    await until(async () => (await cpuMsWithin(200)) < 10);
    const model = await create();
    answers.add((await model.generate('hello', { maxNewTokens: 20 })).tokens.join());
    return { distinctAnswers: answers.size };
  },

  async dispose() {
    const model = await create(LARGE);
    await model.generate('x', { maxNewTokens: 1 });
    const before = resident();
    await model.dispose();
    return { freedShare: (before - resident()) / model.info.weightBytes };
  },

  async collect() {
    const collectUntil = (condition) => until(() => globalThis.gc() ?? condition());
    let awaitedTokens = 0;
    const read = async (stream) => {
      for await (const { tokens } of stream) awaitedTokens += tokens.length;
    };
    const reading = read((await create()).stream('x', { maxNewTokens: 2000 }));
    await collectUntil(() => awaitedTokens === 2000);
    await reading;

    let model = await create(LARGE);
    await model.stream('x')[Symbol.asyncIterator]().next();
    await model.forward([1], { cache: model.createCache() });
    await collectUntil(() => model.stats().kvBlocksUsed === 0);
    const target = resident() - 0.9 * model.info.weightBytes;
    model = undefined;
    await collectUntil(() => resident() < target);
    return { awaitedTokens };
  },

  async panic() {
    const { LanguageModel } = require('../../dist/src/model/language-model.js');
    const addon = require('../../dist/src/addon/index.js').native();
    const faulty = new LanguageModel(await addon.createModel(JSON.stringify(SMALL), 0, { threads: 2 }, true));
    const errors = [];
    for (const call of [() => faulty.generate('x'), () => readEndlessly(faulty), () => faulty.forward([1])]) {
      await call().catch(({ name, code }) => errors.push(`${name} ${code}`));
    }
    const { running, waiting, kvBlocksUsed } = faulty.stats();
    const { tokens } = await (await create()).generate('x', { maxNewTokens: 5 });
    return { errors, held: running + waiting + kvBlocksUsed, healthyTokens: tokens.length };
  },
};

async function work() {
  const model = await create();
  const { tokens } = await model.generate('hello', { maxNewTokens: 20 });
  model.generate('x');
  readEndlessly(model);
  parentPort.postMessage(tokens.join());
}

if (isMainThread) scenarios[process.argv[2]]().then((result) => console.log(JSON.stringify(result)));
else work();
