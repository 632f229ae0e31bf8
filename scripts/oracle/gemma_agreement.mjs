// How closely tokenloom and node-llama-cpp follow transformers on one GGUF file. Writes
// __test__/fixtures/models/gemma.json, from which a test repeats tokenloom's side.
// Usage: PYTHON=venv/bin/python node gemma_agreement.mjs gemma-3-270m-q4_k_m.gguf PEER_FOLDER
// PEER_FOLDER is where `npm install node-llama-cpp@3.21.1` was run.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { loadModel } from 'tokenloom';

const [file, peerFolder] = process.argv.slice(2);
const FIXTURES = join(import.meta.dirname, '../../__test__/fixtures/models');
// Well past the model's window of 512. Every tenth position is compared.
const [TOKENS, STRIDE, TOP] = [800, 10, 16];

function softmax(logits) {
  const largest = logits.reduce((a, b) => Math.max(a, b));
  const weights = Float64Array.from(logits, (logit) => Math.exp(logit - largest));
  const total = weights.reduce((a, b) => a + b);
  return weights.map((weight) => weight / total);
}

async function fromTokenloom(model, ids) {
  const [cache, rows] = [model.createCache(), []];
  for (let start = 0; start < ids.length; start += STRIDE) {
    const logits = await model.forward(ids.slice(start, start + STRIDE), { cache });
    rows.push(softmax(logits.data.subarray(-model.info.vocabSize)));
  }
  return rows;
}

async function fromPeer(ids, vocab) {
  const { getLlama } = await import(pathToFileURL(join(peerFolder, 'node_modules/node-llama-cpp/dist/index.js')));
  const llama = await getLlama({ gpu: false, build: 'never', maxThreads: 1, logLevel: 'error' });
  const model = await llama.loadModel({ modelPath: file });
  const sequence = (await model.createContext({ contextSize: 1024, threads: 1 })).getSequence();
  const generateNext = { probabilities: true, options: { temperature: 1, topK: 0, topP: 1, minP: 0 } };
  const rows = [];
  for (let start = 0; start < ids.length; start += STRIDE) {
    const chunk = ids.slice(start, start + STRIDE);
    const results = await sequence.controlledEvaluate([...chunk.slice(0, -1), [chunk.at(-1), { generateNext }]]);
    const { probabilities } = results.at(-1).next;
    if (probabilities.size !== vocab) throw new Error(`the peer gave ${probabilities.size} of ${vocab} probabilities`);
    rows.push(Float64Array.from({ length: vocab }, (_, token) => probabilities.get(token)));
  }
  await llama.dispose();
  return rows;
}

function fromTransformers(ids, vocab) {
  const folder = mkdtempSync(join(tmpdir(), 'tokenloom-'));
  const [input, output] = [join(folder, 'ids.json'), join(folder, 'out.f32')];
  writeFileSync(input, JSON.stringify(ids));
  const script = join(import.meta.dirname, 'gemma_reference.py');
  execFileSync(process.env.PYTHON ?? 'python3', [script, file, input, `${STRIDE}`, output]);
  const values = new Float32Array(readFileSync(output).buffer);
  rmSync(folder, { recursive: true });
  return Array.from({ length: values.length / vocab }, (_, row) => values.subarray(row * vocab, (row + 1) * vocab));
}

const sum = (values) => values.reduce((a, b) => a + b, 0);
const divergence = (p, q) => p.reduce((total, share, i) => total + (share > 0 ? share * Math.log(share / q[i]) : 0), 0);

function likeliest(row) {
  const threshold = row.toSorted().at(-TOP);
  const tokens = [...row.keys()].filter((token) => row[token] >= threshold);
  return tokens.sort((a, b) => row[b] - row[a]).slice(0, TOP);
}

/** The shares of some tokens, and of all the others together. */
function coarse(row, tokens) {
  const shares = tokens.map((token) => row[token]);
  return [...shares, sum(Float64Array.from(row)) - sum(shares)];
}

const model = await loadModel(file);
const vocab = model.info.vocabSize;
const ids = model.tokenizer.encode(readFileSync(join(FIXTURES, 'opticks.txt'), 'utf8')).slice(0, TOKENS);
const reference = fromTransformers(ids, vocab);
const top = reference.map(likeliest);
const shares = reference.map((row, at) => coarse(row, top[at]));

function score(rows) {
  const mean = (measure) => sum(rows.map(measure)) / rows.length;
  return {
    meanKl: mean((row, at) => divergence(reference[at], row)),
    worstKl: Math.max(...rows.map((row, at) => divergence(reference[at], row))),
    meanCoarseKl: mean((row, at) => divergence(shares[at], coarse(row, top[at]))),
    sameTopToken: mean((row, at) => Number(likeliest(row)[0] === top[at][0])),
  };
}

const [tokenloom, peer] = [score(await fromTokenloom(model, ids)), score(await fromPeer(ids, vocab))];
console.table({ tokenloom, 'node-llama-cpp': peer });
const rounded = shares.map((row) => row.map((share) => Number(share.toPrecision(7))));
writeFileSync(join(FIXTURES, 'gemma.json'), `${JSON.stringify({ ids, stride: STRIDE, top, shares: rounded, peer })}\n`);
await model.dispose();
process.exitCode = tokenloom.meanKl <= peer.meanKl ? 0 : 1;
