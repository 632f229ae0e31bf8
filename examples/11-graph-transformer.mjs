// A transformer over a graph. karate-club/ does the same with trained weights.
import { Graph, GraphTransformer } from 'tokenloom/graph';

const graph = Graph.directed();
const [a, b, c] = [
  [1, 0, 0],
  [0, 1, 0],
  [0, 0, 1],
].map((features) => graph.addNode(features));
graph.addEdge(a, b, 1.0);
graph.addEdge(b, c, 1.0);

// With edgeDim: 1, an edge's weight is its feature.
const net = GraphTransformer.random({ inputDim: 3, hiddenDim: 64, numLayers: 3, numHeads: 4, edgeDim: 1, seed: 0 });
console.log('for each node:', await net.forward(graph));

const pair = Graph.fromArrays({
  features: [
    [1, 0, 0],
    [0, 0, 1],
  ],
  sources: [0],
  targets: [1],
  directed: false,
});
console.log('for each graph:', await net.forward([graph, pair], { pool: 'mean' }));
