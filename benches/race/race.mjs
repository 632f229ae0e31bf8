// Races tokenloom against node-llama-cpp, and perhaps llama.cpp itself, on one GGUF file, in alternating processes.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import { summarize } from '../measure.mjs';
import { onQuietHost } from '../quiet-host.mjs';
import { llamaBench } from './llama-bench.mjs';

const folder = fileURLToPath(new URL('.', import.meta.url));
export const PEER = 'node-llama-cpp';
export const PEER_VERSION = JSON.parse(readFileSync(`${folder}package.json`, 'utf8')).dependencies[PEER];

/** `figures` names the rates that a workload reports. */
const WORKLOADS = {
  short: [
    { promptTokens: 512, newTokens: 1, streams: 1, figures: { prompt: 'prompt' } },
    { promptTokens: 4, newTokens: 64, streams: 1, figures: { oneStream: 'decode' } },
    { promptTokens: 4, newTokens: 32, streams: 8, figures: { eightStreams: 'total' } },
  ],
  long: [{ promptTokens: 4096, newTokens: 48, streams: 1, figures: { prompt: 'prompt', oneStream: 'decode' } }],
};

/** Installs the peer, unless its version is there. */
export function installPeer() {
  const installed = `${folder}node_modules/${PEER}/package.json`;
  if (!existsSync(installed) || JSON.parse(readFileSync(installed, 'utf8')).version !== PEER_VERSION) {
    execFileSync('npm', ['install', '--ignore-scripts', '--no-package-lock'], { cwd: folder, stdio: ['ignore', 2, 2] });
  }
}

/** The figures of `contestant.mjs` with these settings. `prepare` comes before each attempt. */
export async function turn(settings, prepare = () => {}) {
  const args = [`${folder}contestant.mjs`, JSON.stringify(settings)];
  const output = await onQuietHost(() => {
    prepare();
    return execFileSync(process.execPath, args, { encoding: 'utf8' });
  });
  return JSON.parse(output.trim().split('\n').at(-1));
}

/** The peer decodes small models faster on fewer threads. A short trial tells whether that count must race too. */
async function peerThreadCounts(file, threads) {
  if (threads === 1) return [1];
  const workloads = [{ promptTokens: 4, newTokens: 16, streams: 1, figures: { rate: 'decode' } }];
  const fewer = Math.ceil(threads / 2);
  const rateOn = async (count) => (await turn({ engine: PEER, file, threads: count, workloads })).rate;
  const [onAll, onFewer] = [await rateOn(threads), await rateOn(fewer)];
  return onFewer > 0.85 * onAll ? [threads, fewer] : [threads];
}

const spread = (runs, name) => summarize(runs.map((run) => run[name]));

/** For each figure, tokenloom's spread, the peer's on its better thread count, and that of the program `llamaBenchPath`. */
export async function race(file, { threads, rounds, long, llamaBenchPath }) {
  installPeer();
  const workloads = long ? WORKLOADS.long : WORKLOADS.short;
  const peers = (await peerThreadCounts(file, threads)).map((count) => ({ engine: PEER, threads: count, runs: [] }));
  const ours = { engine: 'tokenloom', threads, runs: [] };
  const nativeRuns = [];
  for (let round = 0; round < rounds; round++) {
    for (const side of [ours, ...peers]) {
      side.runs.push(await turn({ engine: side.engine, file, threads: side.threads, workloads }));
    }
    if (llamaBenchPath)
      nativeRuns.push(await onQuietHost(() => llamaBench(llamaBenchPath, { file, threads, workloads })));
  }

  const rates = workloads.flatMap((workload) => Object.keys(workload.figures));
  const figures = [...rates, 'startSeconds', 'residentMB'].map((name) => {
    const candidates = peers.map((peer) => ({ ...spread(peer.runs, name), threads: peer.threads }));
    candidates.sort((a, b) => (rates.includes(name) ? b.median - a.median : a.median - b.median));
    const native = nativeRuns[0]?.[name] === undefined ? undefined : spread(nativeRuns, name);
    return [name, { ours: spread(ours.runs, name), peer: candidates[0], native }];
  });
  return {
    name: `${basename(file, '.gguf')}${long ? ', 4,096 tokens' : ''}`,
    fileMB: statSync(file).size / 1e6,
    kernel: ours.runs[0].kernel,
    nativeBuild: nativeRuns[0]?.build,
    figures: Object.fromEntries(figures),
  };
}
