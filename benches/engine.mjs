// Measures the engine through the public API: node benches/engine.mjs MODEL [--json] [--rounds 5] [--tokens 64]
// MODEL must be a trained model, as a random one never repeats its prompt. Run it with nothing else running.
import { spawnSync } from 'node:child_process';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { createModel, loadModel } from 'tokenloom';
import { onQuietHost } from './quiet-host.mjs';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    json: { type: 'boolean' },
    rounds: { type: 'string', default: '5' },
    tokens: { type: 'string', default: '64' },
    child: { type: 'string' },
  },
});
const [source] = positionals;
const [rounds, tokens] = [Number(flags.rounds), Number(flags.tokens)];
const PLAIN = { maxNewTokens: tokens, temperature: 0, repetitionPenalty: 1, ignoreEos: true, speculate: false };
const PAIRS_PER_ROUND = 6;
/** Sampling costs the same at every step, so its runs can be this many times shorter, and as many times more. */
const SAMPLING_SPLIT = 8;
const SAMPLERS = {
  'top-k 40 and top-p 0.95': { temperature: 0.8, topK: 40, topP: 0.95, seed: 1 },
  'top-p 0.95 alone': { temperature: 0.8, topK: 0, topP: 0.95, seed: 1 },
};
/** Left alone, V8 grows its young generation to 32 MB under any steady load, which would look like a leak. */
const CHILD_FLAGS = ['--expose-gc', '--min-semi-space-size=1', '--max-semi-space-size=1'];
const PASSAGE =
  'The ferry leaves the north pier at seven, unless fog closes the channel. Passengers with bicycles board first and ' +
  'stow them behind the engine room. Tea is sold on the lower deck until the lighthouse comes into view, and the ' +
  'crossing usually takes fifty minutes. On the island a green bus waits beside the chapel.\n';

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const percent = (ratio) => `${((ratio - 1) * 100).toFixed(1)}%`;
const randomIds = (length) => Array.from({ length }, () => 300 + Math.floor(Math.random() * 5000));
const row = (name, value, result) => ({ name, value, result });

async function repeated(measure, times = rounds) {
  const results = [];
  while (results.length < times) results.push(await measure());
  return results;
}

/**
 * The median milliseconds for each token under `base`, and the median ratio of `other` to it. A few percent are less
 * than the machine's noise, so this takes many pairs, in alternating order.
 */
async function compare(model, prompt, base, other, count = PAIRS_PER_ROUND * rounds) {
  const run = async (config) => 1000 / (await model.generate(prompt, config)).timing.tokensPerSecond;
  const pair = async (round) =>
    round % 2 ? [await run(other), await run(base)].reverse() : [await run(base), await run(other)];
  const pairs = [];
  while (pairs.length < count) pairs.push(await onQuietHost(() => pair(pairs.length)));
  return { baseMs: median(pairs.map(([ms]) => ms)), ratio: median(pairs.map(([first, second]) => second / first)) };
}

async function eventLoop(model) {
  const delay = monitorEventLoopDelay({ resolution: 1 });
  delay.enable();
  const read = async () => {
    for await (const _ of model.stream(randomIds(32), PLAIN));
  };
  await Promise.all(Array.from({ length: 16 }, read));
  delay.disable();
  const ms = delay.percentile(99) / 1e6;
  return [row('Event-loop delay with 16 streams, p99', ms, `${ms.toFixed(1)} ms`)];
}

/** The CPU time for each thread that a request still takes after its abort. */
async function cpuAfterAbort(model, prompt, waitMs) {
  const controller = new AbortController();
  const request = model.generate(prompt, { ...PLAIN, maxNewTokens: 1000, signal: controller.signal }).catch(() => {});
  await setTimeout(waitMs);
  const before = process.cpuUsage();
  controller.abort();
  await request;
  while (model.stats().kvBlocksUsed > 0) await setTimeout(5);
  await setTimeout(50);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000 / model.info.threads;
}

async function abort(model) {
  const decodeMs = 1000 / (await model.generate(randomIds(4), PLAIN)).timing.tokensPerSecond;
  const prefillMs = (await model.generate(randomIds(256), { ...PLAIN, maxNewTokens: 1 })).timing.firstTokenMs;
  const rows = [];
  for (const [phase, length, stepMs, steps] of [
    ['decode', 4, decodeMs, 20.5],
    ['prefill', 1000, prefillMs, 1.3],
  ]) {
    const ms = median(await repeated(() => cpuAfterAbort(model, randomIds(length), stepMs * steps)));
    const result = `${ms.toFixed(1)} ms, where a step takes ${stepMs.toFixed(1)} ms`;
    rows.push(row(`CPU time for each thread after an abort in ${phase}`, ms / stepMs, result));
  }
  return rows;
}

async function prefixCache(model) {
  const prefix = randomIds(1000);
  const firstTokenMs = async () =>
    (await model.generate([...prefix, ...randomIds(10)], { ...PLAIN, maxNewTokens: 1 })).timing.firstTokenMs;
  const [cold, warm] = [await firstTokenMs(), median(await repeated(firstTokenMs))];
  const result = `${(cold / warm).toFixed(1)}x sooner: ${warm.toFixed(0)} ms against ${cold.toFixed(0)} ms`;
  return [row('First token after a cached prefix of 1,000 tokens and 10 new ones', cold / warm, result)];
}

async function speculation(model) {
  const copying = `${PASSAGE.repeat(3)}The ferry`;
  const { text } = await model.generate(copying, PLAIN);
  if (!PASSAGE.repeat(20).includes(text)) throw new Error(`the model does not repeat its prompt, but wrote: ${text}`);
  const gain = 1 / (await compare(model, copying, PLAIN, { ...PLAIN, speculate: true })).ratio;
  const fresh = { ...PLAIN, temperature: 1, topK: 0, topP: 1, seed: 1 };
  const { ratio } = await compare(model, 'A short history of the bicycle', fresh, { ...fresh, speculate: true });
  return [
    row('Speculation where the answer repeats its prompt', gain, `${gain.toFixed(2)}x the speed`),
    row('Cost of speculation on freely sampled text', ratio - 1, percent(ratio)),
  ];
}

async function sampling(model) {
  const shape = { hiddenSize: 32, intermediateSize: 32, numHiddenLayers: 1, numAttentionHeads: 1 };
  // With next to no layers the sampler stands out of the noise. Its nearly flat logits are top-p's worst case.
  const wide = await createModel({ ...shape, vocabSize: 262_144, maxPositionEmbeddings: 4096 }, { quantize: 'int4' });
  const [rows, brief] = [[], { ...PLAIN, maxNewTokens: Math.ceil(tokens / SAMPLING_SPLIT) + 1 }];
  const pairs = PAIRS_PER_ROUND * rounds * SAMPLING_SPLIT;
  for (const [name, config] of Object.entries(SAMPLERS)) {
    const { ratio } = await compare(model, 'The', brief, { ...brief, ...config }, pairs);
    rows.push(row(`Cost of ${name} against greedy`, ratio - 1, percent(ratio)));
    const alone = await compare(wide, 'The', PLAIN, { ...PLAIN, ...config });
    const micros = alone.baseMs * (alone.ratio - 1) * 1000;
    rows.push(row('The same over 262,144 random logits', micros, `${micros.toFixed(0)} µs a token`));
  }
  await wide.dispose();
  return rows;
}

async function hugePrompt(model) {
  const [prompt, start] = ['word '.repeat(20e6), performance.now()];
  const { code } = await model.generate(prompt).catch((error) => error);
  if (code !== 'CONTEXT_OVERFLOW') throw new Error(`a huge prompt gave ${code}`);
  const ms = performance.now() - start;
  return [row('Refusing a prompt of 100 MB', ms, `${ms.toFixed(1)} ms`)];
}

/** Runs one of {@link CHILDREN} in a process of its own. Undefined where the launcher is missing. */
function inChild(name, launcher = []) {
  const [command, ...args] = [...launcher, process.execPath, ...CHILD_FLAGS, ...process.argv.slice(1), '--child', name];
  const { error, status, stdout } = spawnSync(command, args, {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  if (error?.code === 'ENOENT') return undefined;
  if (status !== 0) throw new Error(`the ${name} benchmark failed`);
  return JSON.parse(stdout);
}

const CHILDREN = {
  async pinned() {
    const models = [await loadModel(source, { threads: 1 }), await loadModel(source, { threads: 4 })];
    const speed = async (model) => (await model.generate('The', PLAIN)).timing.tokensPerSecond;
    return median(await repeated(async () => (await speed(models[1])) / (await speed(models[0])), Math.min(rounds, 3)));
  },

  async memory() {
    const shape = { vocabSize: 512, hiddenSize: 128, intermediateSize: 256, numHiddenLayers: 2, numAttentionHeads: 4 };
    const model = await createModel({ ...shape, maxPositionEmbeddings: 512 }, { cacheBytes: 1 << 20 });
    const upTo = (limit) => 1 + Math.floor(Math.random() * limit);
    const request = async (_, index) => {
      const prompt = Array.from({ length: upTo(200) }, () => upTo(511));
      const signal = index % 3 === 0 ? AbortSignal.timeout(upTo(500)) : undefined;
      for await (const _ of model.stream(prompt, { maxNewTokens: upTo(40), temperature: 1, signal }));
    };
    const thousand = async () => {
      const outcomes = await Promise.allSettled(Array.from({ length: 1000 }, request));
      const failure = outcomes.find(({ reason }) => reason && reason.name !== 'TimeoutError');
      if (failure) throw failure.reason;
    };
    const residentAfterThousand = async () => {
      await thousand();
      await repeated(() => setTimeout(50, globalThis.gc()), 3);
      return process.memoryUsage.rss() / 1e6;
    };
    return repeated(residentAfterThousand, 10);
  },
};

function pinned() {
  const share = inChild('pinned', ['taskset', '-c', '0']);
  const result = share === undefined ? 'not run: needs taskset' : `${(share * 100).toFixed(0)}% of the speed`;
  return [row('4 threads pinned to one core, against 1 thread', share, result)];
}

function memory() {
  const megabytes = inChild('memory');
  const name =
    "Resident memory after each 1,000 requests (tiny model, 1 MB pool, a third with timeouts, V8's young heap fixed)";
  return [row(name, megabytes, `${megabytes.map((size) => size.toFixed(1)).join(', ')} MB`)];
}

async function main() {
  const model = await loadModel(source);
  await model.generate(randomIds(32), { ...PLAIN, maxNewTokens: 8 });
  const rows = [];
  for (const benchmark of [eventLoop, abort, prefixCache, speculation, sampling, hugePrompt, pinned, memory]) {
    console.error(`${benchmark.name}...`);
    const isTimedWhole = [eventLoop, abort, prefixCache, pinned].includes(benchmark);
    rows.push(...(await (isTimedWhole ? onQuietHost(() => benchmark(model)) : benchmark(model))));
  }
  if (flags.json) return console.log(JSON.stringify({ model: model.info, rounds, tokens, rows }));
  const { architecture, parameters, vocabSize, kernel, threads } = model.info;
  const facts = `${(parameters / 1e6).toFixed(0)}M parameters, a vocabulary of ${vocabSize.toLocaleString('en')}`;
  console.log(
    `${architecture}, ${facts}; ${kernel} on ${threads} threads. Medians of ${rounds} runs of ${tokens} tokens, and for speculation and sampling of ${PAIRS_PER_ROUND * rounds} pairs of runs, or ${SAMPLING_SPLIT} times as many shorter ones.\n`,
  );
  console.log('| Measure | Result |\n| --- | --- |');
  for (const { name, result } of rows) console.log(`| ${name} | ${result} |`);
}

if (!source || !(rounds >= 1 && tokens >= 2)) {
  console.error('usage: node benches/engine.mjs MODEL [--json] [--rounds 5] [--tokens 64]');
  process.exitCode = 2;
} else if (flags.child) {
  console.log(JSON.stringify(await CHILDREN[flags.child]()));
} else {
  await main();
}
