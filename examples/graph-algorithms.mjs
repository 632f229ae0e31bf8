// The algorithms, on the steps of a build. A weight is the minutes from one step to the next.
import { Graph } from 'tokenloom/graph';

const graph = Graph.directed();
const [fetch, compile, lint, test, ship] = ['fetch', 'compile', 'lint', 'test', 'ship'].map((label) =>
  graph.addNode([], { label }),
);
graph.addEdge(fetch, compile, 4);
graph.addEdge(fetch, lint, 1);
graph.addEdge(compile, test, 6);
graph.addEdge(lint, test, 2);
graph.addEdge(test, ship, 3);
const names = (nodes) => nodes.map((node) => graph.label(node)).join(' ');

console.log('breadth first:', names(graph.bfs(fetch)));
console.log('depth first:', names(graph.dfs(fetch)));
console.log('build order:', names(graph.topologicalSort()));
const { nodes, distance } = graph.shortestPath(fetch, ship);
console.log(`quickest: ${names(nodes)} in ${distance} minutes`);
for (const [node, rank] of graph.pageRank()) console.log(`rank of ${graph.label(node)}: ${rank.toFixed(3)}`);

graph.removeNode(test);
console.log('without test:', graph.connectedComponents().map(names).join(' | '));
console.log(graph.toDot());
