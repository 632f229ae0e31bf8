// Embedding and reranking with two MiniLMs, beside @huggingface/transformers at equal precision and threads.
//
//   npm ci --ignore-scripts --prefix benches/embeddings
//   python benches/embeddings/export_reranker.py
//   node benches/embeddings/run.mjs [--threads N] [--json] [--rounds N] [--quick]
import { existsSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { AutoModelForSequenceClassification, AutoTokenizer, env, pipeline } from '@huggingface/transformers';
import { loadModel } from '../../dist/index.js';
import { commandLine, print, rounded, takeTurns, time, withSpread } from '../measure.mjs';

const options = commandLine({ threads: { type: 'string' } });
const COUNT = options.quick ? 8 : 256;
const PEER_BATCH = 32;
/** ONNX Runtime's threads spin for a while after a call, which would slow down whoever is next. */
const SETTLE_MS = 100;
const PEER_RERANKER = fileURLToPath(new URL('reranker', import.meta.url));
const PRECISIONS = [
  { name: 'f32', dtype: 'fp32', leastCosine: 0.999, logitError: 0.001 },
  { name: 'int8', dtype: 'q8', quantize: 'int8', leastCosine: 0.99, logitError: 0.5 },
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
const query = 'what explains the price of travel in the archipelago?';
const passages = Array.from({ length: COUNT / 4 }, () => Array.from({ length: 2 + below(4) }, sentence).join(' '));
const cosine = (a, b) => a.reduce((sum, value, index) => sum + value * b[index], 0);
const leastCosine = (ours, theirs) => Math.min(...ours.map((vector, index) => cosine(vector, theirs[index])));

async function inBatches(all, size, embed) {
  const vectors = [];
  for (let start = 0; start < all.length; start += size) vectors.push(...(await embed(all.slice(start, start + size))));
  return vectors;
}

const results = [];
let info;

/** Each case is a name, its texts and the size of a batch. `sides` are our call and the peer's, on a batch. */
async function race(cases, sides, facts) {
  for (const [workload, all, size] of cases) {
    const speed = (run) => async () => {
      await setTimeout(SETTLE_MS);
      return (1000 * all.length) / (await time(() => inBatches(all, size, run)));
    };
    const [tokenloom, peer] = await takeTurns(options.rounds, sides.map(speed));
    results.push({ workload, tokenloom, peer, ratio: tokenloom.median / peer.median, ...facts });
  }
}

async function open(name, { quantize, dtype }) {
  const model = await loadModel(name, { quantize, threads: options.count('threads') });
  info = model.info;
  const length = (text) => model.tokenizer.encode(text).length;
  return {
    model,
    peerOptions: { dtype, session_options: { intraOpNumThreads: info.threads, interOpNumThreads: 1 } },
    sorted: (all) => all.toSorted((a, b) => length(a) - length(b)),
  };
}

/** Resolves to the mean number of tokens. */
async function embedding() {
  let [reference, tokens] = [];
  for (const precision of PRECISIONS) {
    const { model, peerOptions, sorted } = await open('sentence-transformers/all-MiniLM-L6-v2', precision);
    const peer = await pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', peerOptions);
    const peerRun = (batch) => peer(batch, { pooling: 'mean', normalize: true });
    const ours = await model.embed(texts);
    const theirs = await inBatches(texts, PEER_BATCH, async (batch) => (await peerRun(batch)).tolist());
    reference ??= theirs;
    tokens ??= model.stats().promptTokens / COUNT;
    const accuracy = { ours: leastCosine(ours, reference), peer: leastCosine(theirs, reference) };
    if (!(accuracy.ours >= precision.leastCosine)) throw new Error(`a cosine of only ${accuracy.ours}`);
    const cases = [
      ['Batches, as they come', texts, PEER_BATCH],
      ['Batches, sorted by length', sorted(texts), PEER_BATCH],
      ['One at a time', singles, 1],
    ];
    const sides = [(batch) => model.embed(batch), (batch) => peerRun(batch).then(() => [])];
    await race(cases, sides, { precision: precision.name, accuracy });
    await Promise.all([model.dispose(), peer.dispose()]);
  }
  return tokens;
}

/** The same. */
async function reranking() {
  let [reference, tokens] = [];
  const tokenize = await AutoTokenizer.from_pretrained(PEER_RERANKER);
  for (const precision of PRECISIONS) {
    const { model, peerOptions, sorted } = await open('cross-encoder/ms-marco-MiniLM-L6-v2', precision);
    const peer = await AutoModelForSequenceClassification.from_pretrained(PEER_RERANKER, peerOptions);
    const peerRun = async (batch) => {
      const queries = batch.map(() => query);
      return (await peer(tokenize(queries, { text_pair: batch, padding: true, truncation: true }))).logits.data;
    };
    const ours = (await model.rerank(query, passages)).sort((a, b) => a.index - b.index).map(({ logit }) => logit);
    const theirs = await inBatches(passages, PEER_BATCH, peerRun);
    reference ??= theirs;
    tokens ??= model.stats().promptTokens / passages.length;
    const error = (logits) => Math.max(...logits.map((logit, index) => Math.abs(logit - reference[index])));
    const accuracy = { ours: error(ours), peer: error(theirs) };
    if (!(accuracy.ours <= precision.logitError)) throw new Error(`a logit is off by ${accuracy.ours}`);
    const cases = [
      ['Reranking, as they come', passages, PEER_BATCH],
      ['Reranking, sorted by length', sorted(passages), PEER_BATCH],
    ];
    await race(cases, [(batch) => model.rerank(query, batch), peerRun], { precision: precision.name, accuracy });
    await Promise.all([model.dispose(), peer.dispose()]);
  }
  return tokens;
}

if (process.env.HF_ENDPOINT) env.remoteHost = process.env.HF_ENDPOINT;
const embedded = `${COUNT} sentences of ${rounded(await embedding())} tokens on average`;
const reranked = existsSync(PEER_RERANKER)
  ? `Pairs/s on ms-marco-MiniLM-L6-v2: ${passages.length} pairs of ${rounded(await reranking())} tokens.`
  : 'Reranking was left out: run export_reranker.py first.';
const method =
  `Sentences/s on all-MiniLM-L6-v2: ${embedded}. ${reranked} Tokenizing is included, and batches have ` +
  `${PEER_BATCH}; ${info.threads} threads each, ours on the ${info.kernel} kernels. The peer is ` +
  `@huggingface/transformers ${env.version} with Xenova's ONNX files for the embedder and those of ` +
  'export_reranker.py for the reranker, and sorting spares it most of its padding. The median and range of ' +
  `${options.rounds} rounds taken in turns. Agreement is with the peer's f32: the least cosine, or the largest error of a logit.`;
print(options, method, results, {
  Workload: (row) => row.workload,
  Precision: (row) => row.precision,
  tokenloom: (row) => withSpread(row.tokenloom),
  '@huggingface/transformers': (row) => withSpread(row.peer),
  Ratio: (row) => `${rounded(row.ratio)}x`,
  "Agreement: ours, the peer's": ({ accuracy }) => `${accuracy.ours.toFixed(4)}, ${accuracy.peer.toFixed(4)}`,
});
