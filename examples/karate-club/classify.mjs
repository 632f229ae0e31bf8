// Predicts which side each member of Zachary's karate club took when it split, with the weights from train.py.
// Usage: node examples/karate-club/classify.mjs [OUTPUT.svg]
import { readFile, writeFile } from 'node:fs/promises';
import { Graph, GraphTransformer } from 'tokenloom/graph';
import { DenseTensor } from 'tokenloom/nn';
import { drawClub } from './draw.mjs';

const { side, known, ties } = JSON.parse(await readFile(new URL('club.json', import.meta.url), 'utf8'));
const graph = Graph.fromArrays({
  features: DenseTensor.eye(side.length),
  sources: ties.map(([source]) => source),
  targets: ties.map(([, target]) => target),
  edgeFeatures: ties.map(([, , settings]) => Math.log(settings)),
  directed: false,
});

const net = await GraphTransformer.load(new URL('model', import.meta.url));
const predicted = (await net.forward(graph)).argmax(1).toArray();

const unseen = graph.nodes().filter((member) => !known[member]);
const right = unseen.filter((member) => predicted[member] === side[member]);
const summary = `${right.length} of the ${unseen.length} members whose side training never saw are placed right`;
const output = process.argv[2] ?? 'karate-club.svg';
await writeFile(output, drawClub(graph, { predicted, side, known, summary }));
console.log(`${summary}; see ${output}`);
