// Runs the benchmarks and writes their tables, and the chart, into docs/performance.md.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { createModel } from 'tokenloom';
import { hostTarget } from '../scripts/rust.mjs';
import { installPeer, PEER, PEER_VERSION, race } from './race/race.mjs';
import { writeRandomModel } from './race/random-model.mjs';
import { chart, tables } from './race/report.mjs';
import { SHAPES } from './race/shapes.mjs';

const USAGE = `usage: npm run bench -- [MODEL ...] [options]
  MODEL            a GGUF file to race on, or one of these shapes, which is written once into target/bench with
                   random weights (default: all of them, 16 GB):
                   ${Object.keys(SHAPES).join(' ')}
  --llama-bench P  also race llama.cpp's own llama-bench at this path, and the llama-batched-bench beside it;
                   build them for this CPU
  --long MODEL     also race on this model with a prompt of 4,096 tokens
  --trained MODEL  a trained model for the engine's benchmark (default: openai-community/gpt2)
  --only A,B       only these sections; the others keep their tables
  --rounds N       rounds of the race (default: 3)
  --peak G         this machine's f32 ceiling in G multiply-adds a second, for the matmul's share of it`;

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const text = { type: 'string' };
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    'llama-bench': text,
    long: text,
    trained: text,
    only: text,
    rounds: text,
    peak: text,
    help: { type: 'boolean' },
  },
});

async function defaults() {
  const sizes = { hiddenSize: 32, intermediateSize: 32, numHiddenLayers: 1, numAttentionHeads: 1 };
  const model = await createModel({ vocabSize: 256, maxPositionEmbeddings: 8, ...sizes });
  await model.dispose();
  return model.info;
}
const { kernel, threads } = await defaults();
const machine = `${cpus()[0].model.trim()}, ${threads} threads, ${kernel} kernels`;

function fileOf(model) {
  if (!Object.hasOwn(SHAPES, model)) return resolve(model);
  const file = path(`../target/bench/${model}.gguf`);
  if (!existsSync(file)) writeRandomModel(file, SHAPES[model]());
  return file;
}

const files = () => (positionals.length > 0 ? positionals : Object.keys(SHAPES)).map(fileOf);

async function raceSection() {
  const [rounds, llamaBenchPath] = [Number(flags.rounds ?? 3), flags['llama-bench'] && resolve(flags['llama-bench'])];
  const entries = [...files().map((file) => [file, false]), ...(flags.long ? [[fileOf(flags.long), true]] : [])];
  const missing = [...entries.map(([file]) => file), llamaBenchPath].find((file) => file && !existsSync(file));
  if (missing) throw new Error(`${missing} does not exist`);
  const results = [];
  for (const [file, long] of entries) {
    console.error(`Racing on ${file}`);
    // The peer takes minutes over a long prompt.
    results.push(await race(file, { threads, long, rounds: long ? 1 : rounds, llamaBenchPath }));
    console.error(tables(results.slice(-1), threads));
  }
  const native = llamaBenchPath ? `; llama.cpp ${results[0].nativeBuild}` : '';
  const caption = `${machine}; ${PEER} ${PEER_VERSION}${native}; medians of ${rounds} rounds`;
  writeFileSync(path('../docs/performance.svg'), chart(results, caption));
  return `${caption}; Node ${process.versions.node}.\n\n${tables(results, threads)}`;
}

function script(name, ...args) {
  return execFileSync(process.execPath, [path(name), ...args], { encoding: 'utf8', stdio: ['ignore', 'pipe', 2] });
}

function embeddingsSection() {
  if (!existsSync(path('embeddings/node_modules'))) {
    execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: path('embeddings'), stdio: ['ignore', 2, 2] });
  }
  return script('embeddings/run.mjs');
}

function scalingSection() {
  const args = ['run', '--release', '--target', hostTarget(), '--example', 'scaling', ...files()];
  return execFileSync('cargo', args, { cwd: path('..'), encoding: 'utf8', stdio: ['ignore', 'pipe', 2] });
}

const SECTIONS = {
  race: raceSection,
  engine: () => script('engine.mjs', flags.trained ?? 'openai-community/gpt2'),
  draft: () => script('draft.mjs'),
  adapters: () => script('adapters.mjs', fileOf('1.1B-Q4_K_M')),
  load: () => script('load.mjs'),
  start: () => script('load.mjs', '--start', ...files(), '--rounds', flags.rounds ?? '3'),
  agreement() {
    installPeer();
    return script('race/agreement.mjs', ...files());
  },
  scaling: scalingSection,
  embeddings: embeddingsSection,
  blocks: () => script('blocks.mjs', ...(flags.peak ? ['--peak', flags.peak] : [])),
  languages: () => script('languages/run.mjs'),
  stream: () => script('languages/stream.mjs', fileOf(positionals[0] ?? '1.1B-Q4_0')),
  claims: () => script('languages/claims.mjs'),
  kernels: () => script('languages/kernels.mjs'),
};

const chosen = flags.only?.split(',') ?? Object.keys(SECTIONS);
if (flags.help || !chosen.every((name) => Object.hasOwn(SECTIONS, name))) {
  console.error(`${USAGE}\nsections: ${Object.keys(SECTIONS).join(', ')}`);
  process.exit(flags.help ? 0 : 2);
}
for (const name of chosen) {
  const result = (await SECTIONS[name]()).trim();
  console.log(`${result}\n`);
  const page = path('../docs/performance.md');
  const markers = new RegExp(`<!-- ${name} -->.*<!-- /${name} -->`, 's');
  const filled = `<!-- ${name} -->\n\n${result}\n\n<!-- /${name} -->`;
  writeFileSync(
    page,
    readFileSync(page, 'utf8').replace(markers, () => filled),
  );
  // The linter wants the tables' columns aligned.
  script('../node_modules/@biomejs/biome/bin/biome', 'format', '--write', page);
}
