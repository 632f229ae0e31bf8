// One engine's turn in the race, in a process of its own: `node contestant.mjs SETTINGS_JSON` prints its figures as JSON.
// Both engines go through their public API, decode greedily, and get prompts that no cache has seen.
import { setTimeout as sleep } from 'node:timers/promises';

const { engine, file, threads, workloads, weightCache } = JSON.parse(process.argv[2]);
const contextFor = ({ promptTokens, newTokens }) => Math.max(128, promptTokens + newTokens + 32);

/** An engine opens the file; its `session(workload)` gives a function that streams counts of new tokens. */
const engines = {
  async tokenloom() {
    const { loadModel } = await import('../../dist/index.js');
    const model = await loadModel(file, { threads, prefixCache: false, weightCache });
    async function* stream(prompt, maxNewTokens) {
      const config = { maxNewTokens, temperature: 0, ignoreEos: true, speculate: false };
      for await (const chunk of model.stream(prompt, config)) yield chunk.tokens.length;
    }
    return { kernel: model.info.kernel, session: () => stream };
  },

  async 'node-llama-cpp'() {
    const { getLlama } = await import('node-llama-cpp');
    const llama = await getLlama({ gpu: false, build: 'never', maxThreads: threads, logLevel: 'error' });
    const model = await llama.loadModel({ modelPath: file });
    let context;
    async function* stream(prompt, maxNewTokens) {
      while (context.sequencesLeft === 0) await sleep(1);
      const sequence = context.getSequence();
      const tokens = sequence.evaluate(prompt, { temperature: 0, yieldEogToken: true });
      for (let count = 0; count < maxNewTokens && !(await tokens.next()).done; count++) yield 1;
      await tokens.return();
      await sequence.dispose();
    }
    async function session(workload) {
      await context?.dispose();
      context = await model.createContext({ sequences: workload.streams, contextSize: contextFor(workload), threads });
      return stream;
    }
    return { session };
  },
};

let nextId = 0;
const freshPrompt = (length) => Array.from({ length }, () => 500 + ((nextId++ * 7919) % 15_000));

/** When each group of tokens arrived, in seconds. */
async function arrivals(stream, { promptTokens, newTokens }) {
  const times = [];
  for await (const count of stream(freshPrompt(promptTokens), newTokens)) {
    times.push(...Array(count).fill(performance.now() / 1000));
  }
  if (times.length !== newTokens) throw new Error(`${engine} gave ${times.length} tokens of ${newTokens}`);
  return times;
}

async function measure(opened, workload) {
  const stream = await opened.session(workload);
  await arrivals(stream, { promptTokens: 16, newTokens: 2 });
  const start = performance.now() / 1000;
  const runs = await Promise.all(Array.from({ length: workload.streams }, () => arrivals(stream, workload)));
  const [first, last] = [runs[0][0], Math.max(...runs.flat())];
  return {
    prompt: workload.promptTokens / (first - start),
    decode: runs[0].filter((time) => time > first).length / (last - first),
    total: runs.flat().length / (last - start),
  };
}

const began = performance.now();
const opened = await engines[engine]();
const firstToken = { promptTokens: 4, newTokens: 1, streams: 1 };
await arrivals(await opened.session(firstToken), firstToken);
const figures = { kernel: opened.kernel, startSeconds: (performance.now() - began) / 1000 };
for (const workload of workloads) {
  const rates = await measure(opened, workload);
  for (const [name, rate] of Object.entries(workload.figures)) figures[name] = rates[rate];
}
figures.residentMB = process.memoryUsage.rss() / 1e6;
process.stdout.write(`${JSON.stringify(figures)}\n`, () => process.exit(0));
