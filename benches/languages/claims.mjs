// The speed-ups that god-graph's tutorial claims, each measured on and off.
//
//   node benches/languages/claims.mjs [--threads N] [--json] [--rounds N] [--quick]
import { createModel } from 'tokenloom';
import { commandLine, print, rounded, takeTurns, time, withSpread } from '../measure.mjs';
import { built, rustWorkload } from './rust.mjs';
import { ids, streamTokens } from './workloads.mjs';

const options = commandLine({ threads: { type: 'string' } });
const threads = options.count('threads');
const config = {
  ...{ numAttentionHeads: 16, numKeyValueHeads: 4, maxPositionEmbeddings: 512 },
  ...(options.quick
    ? { vocabSize: 256, hiddenSize: 128, intermediateSize: 256, numHiddenLayers: 1 }
    : { vocabSize: 16_384, hiddenSize: 1024, intermediateSize: 2816, numHiddenLayers: 12 }),
};
const TOKENS = options.quick ? 4 : 32;
const CONTEXT = options.quick ? 8 : 64;
const prompt = (length, salt) => ids(length, config.vocabSize, salt);
const create = (quantize) => createModel(config, { quantize, threads, seed: 0, prefixCache: false });

const results = [];
/** `off` and `on` each give the milliseconds that `tokens` tokens take. */
async function compare(claim, claimed, tokens, off, on, more = {}) {
  const speed = (measure) => async () => (1000 * tokens) / (await measure());
  const [without, withIt] = await takeTurns(options.rounds, [speed(off), speed(on)]);
  results.push({ claim, claimed, off: without, on: withIt, gain: withIt.median / without.median, ...more });
}
function decode(model, tokens = TOKENS) {
  return () => time(() => streamTokens(model, prompt(1), tokens));
}

built('tokenloom-benches');
const int8 = await create('int8');
await decode(int8)();

async function recomputing() {
  const all = prompt(CONTEXT);
  while (all.length < CONTEXT + TOKENS) all.push(...(await streamTokens(int8, all, 1)));
  return all.slice(CONTEXT);
}
const caching = () => streamTokens(int8, prompt(CONTEXT), TOKENS);
if (String(await recomputing()) !== String(await caching())) throw new Error('the KV cache changed the tokens');
const cacheClaim = `KV cache, ${TOKENS} tokens after ${CONTEXT}, against running the whole prefix for each`;
await compare(
  cacheClaim,
  '5 to 10',
  TOKENS,
  () => time(recomputing),
  () => time(caching),
);

const eight = Array.from({ length: 8 }, (_, stream) => () => streamTokens(int8, prompt(1, stream), TOKENS));
const inTurn = () => time(() => eight.reduce((previous, next) => previous.then(next), Promise.resolve()));
const together = () => time(() => Promise.all(eight.map((start) => start())));
await compare('8 streams together, against one after another', '4 to 8', 8 * TOKENS, inTurn, together);

const [f32, int4] = [await create(undefined), await create('int4')];
for (const [name, model] of Object.entries({ int8, int4 })) {
  const smaller = f32.info.weightBytes / model.info.weightBytes;
  const claim = `${name} weights against f32, which are ${rounded(smaller)} times as large`;
  await compare(claim, '2 to 3', TOKENS, decode(f32), decode(model), { smaller });
}
await Promise.all([f32.dispose(), int4.dispose()]);

const { kernel } = int8.info;
process.env.TOKENLOOM_KERNEL = 'scalar';
const scalar = await create('int8');
process.env.TOKENLOOM_KERNEL = kernel;
if (scalar.info.kernel !== 'scalar') throw new Error('TOKENLOOM_KERNEL was not honoured');
const few = TOKENS / 4;
await compare(`${kernel} against scalar kernels, one stream`, '2 to 4', few, decode(scalar, few), decode(int8, few));
const prefill = (model) => () => time(() => streamTokens(model, prompt(TOKENS / 2), 1));
await compare(`The same, a prompt of ${TOKENS / 2}`, '2 to 4', TOKENS / 2, prefill(scalar), prefill(int8));
await Promise.all([scalar.dispose(), int8.dispose()]);

for (const tokens of [1, 4 * CONTEXT]) {
  const start = (reuse) => rustWorkload({ command: 'scratch', config, threads, tokens, reuse });
  const sides = [await start(false), await start(true)];
  if (sides[0].digest !== sides[1].digest) throw new Error('reused scratch changed the logits');
  const samplers = sides.map((side) => () => side.time(options.quick ? 0 : 300));
  await compare(`Reused against fresh scratch, steps of ${tokens} (from Rust)`, '1.5 to 2', tokens, ...samplers);
  for (const side of sides) side.close();
}

const method =
  `Tokens/s: the median and range of ${options.rounds} rounds taken in turns, on a random Llama of ` +
  `${rounded(int8.info.parameters / 1e6)} M parameters (int8 unless said), ${int8.info.threads} threads and the ` +
  `${kernel} kernels, with no prefix cache or speculation.`;
print(options, method, results, {
  Technique: (row) => row.claim,
  Off: (row) => withSpread(row.off),
  On: (row) => withSpread(row.on),
  Gain: (row) => `${rounded(row.gain)}x`,
  'The tutorial claims': (row) => `${row.claimed}x`,
});
