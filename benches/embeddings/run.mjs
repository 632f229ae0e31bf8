// Sentences a second on all-MiniLM-L6-v2, beside @huggingface/transformers at equal precision and threads.
//
//   npm ci --ignore-scripts --prefix benches/embeddings
//   node benches/embeddings/run.mjs [--threads N] [--json] [--rounds N] [--quick]
import { setTimeout } from 'node:timers/promises';
import { env, pipeline } from '@huggingface/transformers';
import { loadModel } from '../../dist/index.js';
import { commandLine, print, rounded, takeTurns, time, withSpread } from '../measure.mjs';

const options = commandLine({ threads: { type: 'string' } });
const COUNT = options.quick ? 8 : 256;
const PEER_BATCH = 32;
/** ONNX Runtime's threads spin for a while after a call, which would slow down whoever is next. */
const SETTLE_MS = 100;
const PRECISIONS = [
  { name: 'f32', dtype: 'fp32', leastCosine: 0.999 },
  { name: 'int8', dtype: 'q8', quantize: 'int8', leastCosine: 0.99 },
];
const WORDS = (
  'the a of and to in is for with that river market engine quiet doctor morning price garden travel history ' +
  'explains builds remembers carries unexpectedly photosynthesis thermostat violinist negotiation archipelago'
).split(' ');

let seed = 1;
function below(limit) {
  seed = (seed * 48_271) % 2_147_483_647;
  return seed % limit;
}
const sentence = () => `${Array.from({ length: 4 + below(28) }, () => WORDS[below(WORDS.length)]).join(' ')}.`;
const texts = Array.from({ length: COUNT }, sentence);
const singles = texts.slice(0, COUNT / 4);
const cosine = (a, b) => a.reduce((sum, value, index) => sum + value * b[index], 0);
const leastCosine = (ours, theirs) => Math.min(...ours.map((vector, index) => cosine(vector, theirs[index])));

async function inBatches(all, size, embed) {
  const vectors = [];
  for (let start = 0; start < all.length; start += size) vectors.push(...(await embed(all.slice(start, start + size))));
  return vectors;
}

if (process.env.HF_ENDPOINT) env.remoteHost = process.env.HF_ENDPOINT;
const results = [];
let reference;
let info;
let tokens;
for (const precision of PRECISIONS) {
  const { name, dtype, quantize } = precision;
  const model = await loadModel('sentence-transformers/all-MiniLM-L6-v2', {
    quantize,
    threads: options.count('threads'),
  });
  info = model.info;
  const session_options = { intraOpNumThreads: info.threads, interOpNumThreads: 1 };
  const peer = await pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', { dtype, session_options });
  const peerEmbed = async (batch) => (await peer(batch, { pooling: 'mean', normalize: true })).tolist();
  const peerRun = (batch) => peer(batch, { pooling: 'mean', normalize: true }).then(() => []);

  const [ours, theirs] = [await model.embed(texts), await inBatches(texts, PEER_BATCH, peerEmbed)];
  reference ??= theirs;
  tokens ??= model.stats().promptTokens / COUNT;
  const accuracy = { ours: leastCosine(ours, reference), peer: leastCosine(theirs, reference) };
  if (!(accuracy.ours >= precision.leastCosine)) throw new Error(`${name}: a cosine of only ${accuracy.ours}`);

  const length = (text) => model.tokenizer.encode(text).length;
  const sorted = texts.toSorted((a, b) => length(a) - length(b));
  const cases = [
    ['Batches, as they come', texts, PEER_BATCH],
    ['Batches, sorted by length', sorted, PEER_BATCH],
    ['One at a time', singles, 1],
  ];
  for (const [workload, all, size] of cases) {
    const speed = (embed) => async () => {
      await setTimeout(SETTLE_MS);
      return (1000 * all.length) / (await time(() => inBatches(all, size, embed)));
    };
    const [tokenloom, other] = await takeTurns(options.rounds, [speed((batch) => model.embed(batch)), speed(peerRun)]);
    results.push({
      workload,
      precision: name,
      tokenloom,
      peer: other,
      ratio: tokenloom.median / other.median,
      accuracy,
    });
  }
  await Promise.all([model.dispose(), peer.dispose()]);
}

const method =
  `Sentences/s on all-MiniLM-L6-v2, tokenizing included: ${COUNT} sentences of ${rounded(tokens)} tokens on average, ` +
  `in batches of ${PEER_BATCH}; ${info.threads} threads each, ours on the ${info.kernel} kernels. The peer is ` +
  `@huggingface/transformers ${env.version} with Xenova's ONNX files, and sorting spares it most of its padding. ` +
  `The median and range of ${options.rounds} rounds taken in turns. Cosines are the least against the peer's f32.`;
print(options, method, results, {
  Workload: (row) => row.workload,
  Precision: (row) => row.precision,
  tokenloom: (row) => withSpread(row.tokenloom),
  '@huggingface/transformers': (row) => withSpread(row.peer),
  Ratio: (row) => `${rounded(row.ratio)}x`,
  "Cosine: ours, the peer's": ({ accuracy }) => `${accuracy.ours.toFixed(4)}, ${accuracy.peer.toFixed(4)}`,
});
