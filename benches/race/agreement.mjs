// How often tokenloom and node-llama-cpp find the same likeliest token: node benches/race/agreement.mjs FILE.gguf ...
// Both round their activations, and random weights leave the best tokens close together, so neither is the truth. Our
// own 16-bit activations come nearest to it, and show how much of a disagreement is rounding.
import { basename } from 'node:path';
import { getLlama } from 'node-llama-cpp';
import { commandLine, print } from '../measure.mjs';

const { loadModel } = await import('../../dist/index.js');
const flags = commandLine();
const POSITIONS = flags.quick ? 8 : 128;
const ids = Array.from({ length: POSITIONS }, (_, index) => 300 + ((index * 7919) % 30_000));

async function ours(file, activationBits) {
  const model = await loadModel(file, { contextLength: 2 * POSITIONS, activationBits });
  const [{ data }, width] = [await model.forward(ids), model.info.vocabSize];
  await model.dispose();
  const best = (row) => row.reduce((found, logit, token) => (logit > row[found] ? token : found), 0);
  return ids.map((_, position) => best(data.subarray(position * width, (position + 1) * width)));
}

async function peers(file) {
  const llama = await getLlama({ gpu: false, build: 'never', maxThreads: 1, logLevel: 'error' });
  const context = await (await llama.loadModel({ modelPath: file })).createContext({ contextSize: 2 * POSITIONS });
  const generateNext = { token: true, options: { temperature: 0 } };
  const results = await context.getSequence().controlledEvaluate(ids.map((id) => [id, { generateNext }]));
  await llama.dispose();
  return results.map(({ next }) => next.token);
}

const results = [];
for (const file of flags.positionals) {
  const [coarse, fine, peer] = [await ours(file, 8), await ours(file, 16), await peers(file)];
  const same = (first, second) => first.filter((token, index) => token === second[index]).length;
  results.push({
    name: basename(file, '.gguf'),
    both: same(coarse, peer),
    peer: same(fine, peer),
    own: same(fine, coarse),
  });
}
print(flags, `Positions, of ${POSITIONS} in one sequence, at which the likeliest token is the same.`, results, {
  Model: ({ name }) => name,
  'tokenloom and the peer': ({ both }) => both,
  '`activationBits: 16` and the peer': ({ peer }) => peer,
  '`activationBits: 16` and 8': ({ own }) => own,
});
