// Seconds from an engine's import to its first token, with and without the weight cache, and the memory of replicas.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, statSync } from 'node:fs';
import { freemem } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { summarize } from '../measure.mjs';
import { installPeer, PEER, turn } from './race.mjs';

const REPLICAS = 4;
/** Answers once, says so, and stays until its input closes. */
const REPLICA = `
  const { loadModel } = await import(${JSON.stringify(new URL('../../dist/index.js', import.meta.url))});
  globalThis.model = await loadModel(...JSON.parse(process.argv[1]));
  await model.generate([500, 501, 502, 503], { maxNewTokens: 2 });
  console.log('ready');
  process.stdin.resume();`;

/** The sum of the replicas' proportional set sizes, in which a shared page counts once. Only Linux tells them. */
async function replicasMB(file, options) {
  if (process.platform !== 'linux') return '';
  if (!options.weightCache && REPLICAS * statSync(file).size > 0.75 * freemem()) return 'would not fit';
  const [args, replicas] = [['--input-type=module', '-e', REPLICA, JSON.stringify([file, options])], []];
  try {
    while (replicas.length < REPLICAS) {
      const replica = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit'] });
      replicas.push(replica);
      await Promise.race([once(replica.stdout, 'data'), once(replica, 'exit')]);
    }
    const kibibytes = ({ pid }) => Number(/^Pss: +(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))[1]);
    return Math.round(replicas.reduce((sum, replica) => sum + kibibytes(replica) * 1024, 0) / 1e6);
  } finally {
    await Promise.all(replicas.map((replica) => replica.kill() && once(replica, 'exit')));
  }
}

async function row(file, weightCache, { threads, rounds }) {
  const start = async (engine, more, prepare) =>
    (await turn({ engine, file, threads, workloads: [], ...more }, prepare)).startSeconds;
  const emptyCache = () => rmSync(weightCache, { recursive: true, force: true });
  // The first read brings the file into the page cache.
  await start('tokenloom');
  const samples = { peer: [], plain: [], cold: [], warm: [] };
  for (let round = 0; round < rounds; round++) {
    samples.peer.push(await start(PEER));
    samples.plain.push(await start('tokenloom'));
    samples.cold.push(await start('tokenloom', { weightCache }, emptyCache));
    samples.warm.push(await start('tokenloom', { weightCache }));
  }
  const [peer, plain, cold, warm] = Object.values(samples).map((all) => summarize(all).median);
  const figures = [peer, plain, cold, warm, plain / peer, warm / peer].map((value) => value.toFixed(2));
  return [
    basename(file, '.gguf'),
    ...figures,
    await replicasMB(file, { threads }),
    await replicasMB(file, { threads, weightCache }),
  ];
}

/** Prints a row for each GGUF file. The cache lies under `target`, since a temporary folder may be in memory. */
export async function reportStarts(files, settings) {
  installPeer();
  const target = fileURLToPath(new URL('../../target/bench', import.meta.url));
  mkdirSync(target, { recursive: true });
  const folder = mkdtempSync(join(target, 'weights-'));
  const times = [PEER, 'No cache', 'Cold cache', 'Warm cache'].map((name) => `${name}, s`);
  const memory = ['no cache', 'cache'].map((name) => `${REPLICAS} processes, ${name}, MB`);
  const head = ['File', ...times, 'No cache / peer', 'Warm / peer', ...memory];
  const print = (cells) => console.log(`| ${cells.join(' | ')} |`);
  try {
    for (const cells of [head, head.map(() => '---')]) print(cells);
    for (const file of files) print(await row(file, folder, settings));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
