// Streaming from TypeScript against the same engine driven from plain Rust.
//
//   node benches/languages/stream.mjs MODEL.gguf [--threads N] [--tokens N] [--json] [--rounds N] [--quick]
import { basename, resolve } from 'node:path';
import { loadModel } from 'tokenloom';
import { commandLine, print, takeTurns, time, withSpread } from '../measure.mjs';
import { rustWorkload } from './rust.mjs';
import { digest, ids, streamTokens } from './workloads.mjs';

const options = commandLine({ threads: { type: 'string' }, tokens: { type: 'string' } });
if (options.positionals.length !== 1) throw new Error('usage: node benches/languages/stream.mjs MODEL.gguf');
const file = resolve(options.positionals[0]);
const tokens = options.count('tokens') ?? (options.quick ? 4 : 32);
// The sides differ by less than the machine's noise, so it takes many short rounds.
const rounds = 8 * options.rounds;
const prompt = ids(8, 256);

const rust = await rustWorkload({ command: 'stream', model: file, threads: options.count('threads'), prompt, tokens });
const model = await loadModel(file, { threads: options.count('threads'), prefixCache: false });
const run = () => streamTokens(model, prompt, tokens);
if (digest(await run()) !== rust.digest) throw new Error('TypeScript and Rust generated different tokens');

const speed = (measure) => async () => (1000 * tokens) / (await measure());
const [typeScript, plainRust] = await takeTurns(rounds, [speed(() => time(run)), speed(rust.time)]);
const { threads, kernel } = model.info;
rust.close();
await model.dispose();

const method =
  `Tokens/s over ${tokens} greedy tokens after a prompt of ${prompt.length}, the same tokens on both sides: the median ` +
  `and range of ${rounds} rounds taken in turns, on the ${kernel} kernels, with no prefix cache or speculation.`;
const result = { model: basename(file), threads, typeScript, plainRust, share: typeScript.median / plainRust.median };
print(options, method, [result], {
  Model: (row) => row.model,
  Threads: (row) => row.threads,
  TypeScript: (row) => withSpread(row.typeScript),
  'Plain Rust': (row) => withSpread(row.plainRust),
  "TypeScript's share": (row) => `${(100 * row.share).toFixed(1)}%`,
});
