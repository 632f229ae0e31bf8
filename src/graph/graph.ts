import { callNative, type NativeGraph } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkNumber, checkOptionNames, show } from '../errors/validate.js';
import { DenseTensor } from '../nn/dense-tensor.js';
import { buildFromArrays, featureList } from './arrays.js';
import { type GraphologyOptions, type GraphologySource, readGraphology } from './graphology.js';
import type {
  Csr,
  Direction,
  DotOptions,
  EdgeHandle,
  Features,
  GraphArrays,
  NodeHandle,
  PageRankOptions,
  Path,
  WeightOptions,
} from './types.js';

const isHandle = (value: number) => Number.isSafeInteger(value) && value >= 0;
const checkNode = (node: NodeHandle) => checkInteger('a node handle', node);
const checkEdge = (edge: EdgeHandle) => checkInteger('an edge handle', edge);
const checkDirection = (direction: Direction) => checkChoice('direction', direction, ['out', 'in', 'both']);
const edgeValues = (value: number | Features) =>
  typeof value === 'number' ? [value] : featureList('a weight that is no number', value);

function weightFeature(options: WeightOptions, others: string[] = []): number | undefined {
  checkOptionNames('the options', options, ['weightFeature', ...others]);
  return options.weightFeature === undefined ? undefined : checkInteger('weightFeature', options.weightFeature);
}

// Plain loops: `Array.from` and `new Map(entries)` go through iterators, and take several times as long.
function listOf(handles: Float64Array): number[] {
  const list = new Array<number>(handles.length);
  for (let index = 0; index < handles.length; index++) list[index] = handles[index] as number;
  return list;
}

function byNode(nodes: Float64Array, values: Float64Array): Map<NodeHandle, number> {
  const map = new Map<NodeHandle, number>();
  for (let index = 0; index < nodes.length; index++) map.set(nodes[index] as number, values[index] as number);
  return map;
}

/**
 * A directed or undirected graph that may have parallel edges and self-loops. All nodes have equally many features,
 * and so have all edges; a weight is an edge's only feature. A call that fails changes nothing.
 */
export class Graph implements Iterable<NodeHandle> {
  /** Whether edges have a direction. */
  readonly directed: boolean;
  /** @internal */
  readonly native: NativeGraph;
  readonly #labels = new Map<NodeHandle, string>();
  /** The oldest node with each label. Made on first use, and dropped when a labelled node is removed. */
  #nodesByLabel: Map<string, NodeHandle> | undefined;

  private constructor(arrays: GraphArrays) {
    [this.native, this.directed] = buildFromArrays(arrays);
  }

  /** An empty graph whose edges have a direction. */
  static directed(): Graph {
    return new Graph({ sources: [], targets: [], directed: true });
  }

  /** An empty graph whose edges go both ways. */
  static undirected(): Graph {
    return new Graph({ sources: [], targets: [], directed: false });
  }

  /** Builds a whole graph at once, from copies of the arrays. */
  static fromArrays(arrays: GraphArrays): Graph {
    return new Graph(arrays);
  }

  /** Imports a graph from graphology. Node keys become labels. */
  static fromGraphology(source: GraphologySource, options: GraphologyOptions = {}): Graph {
    const [arrays, keys] = readGraphology(source, options);
    const graph = new Graph(arrays);
    for (const [node, key] of keys.entries()) graph.#labels.set(node, key);
    return graph;
  }

  /** The number of nodes. */
  get nodeCount(): number {
    return this.native.sizes().nodes;
  }

  /** The number of edges. An undirected edge counts once. */
  get edgeCount(): number {
    return this.native.sizes().edges;
  }

  /** The number of features of each node. */
  get featureDim(): number {
    return this.native.sizes().featureDim;
  }

  /** The number of features of each edge: 1 for weights. */
  get edgeDim(): number {
    return this.native.sizes().edgeDim;
  }

  /** Adds a node. The first one sets the number of features. `label` names it in {@link toDot} and {@link findNode}. */
  addNode(features: Features = [], options: { label?: string } = {}): NodeHandle {
    checkOptionNames('the options of addNode', options, ['label']);
    const { label } = options;
    if (label !== undefined && typeof label !== 'string')
      throw invalidArgument(`label must be a string, got ${show(label)}`);
    const node = callNative(() => this.native.addNode(featureList('the features of a node', features)));
    if (label !== undefined) {
      this.#labels.set(node, label);
      if (!this.#nodesByLabel?.has(label)) this.#nodesByLabel?.set(label, node);
    }
    return node;
  }

  /** Adds an edge with a weight or a vector of features. The first one sets the number of features. */
  addEdge(source: NodeHandle, target: NodeHandle, value: number | Features = 1): EdgeHandle {
    return callNative(() => this.native.addEdge(checkNode(source), checkNode(target), edgeValues(value)));
  }

  /** Removes a node and its edges. */
  removeNode(node: NodeHandle): void {
    callNative(() => this.native.removeNode(checkNode(node)));
    if (this.#labels.delete(node)) this.#nodesByLabel = undefined;
  }

  /** Removes an edge. */
  removeEdge(edge: EdgeHandle): void {
    callNative(() => this.native.removeEdge(checkEdge(edge)));
  }

  /** Whether this is the handle of a node that is still there. */
  hasNode(node: NodeHandle): boolean {
    return isHandle(node) && callNative(() => this.native.hasNode(node));
  }

  /** Whether this is the handle of an edge that is still there. For an edge between two nodes, see {@link neighbors}. */
  hasEdge(edge: EdgeHandle): boolean {
    return isHandle(edge) && callNative(() => this.native.hasEdge(edge));
  }

  /** The nodes in the order of insertion, except that a new node fills the gap of a removed one. */
  nodes(): NodeHandle[] {
    return listOf(callNative(() => this.native.nodes()));
  }

  /** The edges, ordered as {@link nodes} are. */
  edges(): EdgeHandle[] {
    return listOf(callNative(() => this.native.edges()));
  }

  /** Iterates over {@link nodes}. */
  [Symbol.iterator](): Iterator<NodeHandle> {
    return this.nodes().values();
  }

  /** The place of a node in {@link nodes}, which is its row in {@link toCsr} and in a transformer's output. */
  rowOf(node: NodeHandle): number {
    return callNative(() => this.native.rowOf(checkNode(node)));
  }

  /** The two ends of an edge. */
  endpoints(edge: EdgeHandle): [source: NodeHandle, target: NodeHandle] {
    return callNative(() => this.native.endpoints(checkEdge(edge)));
  }

  /** A copy of a node's features, which are kept in f32. */
  features(node: NodeHandle): number[] {
    return callNative(() => this.native.features(checkNode(node)));
  }

  /** A copy of an edge's features: `[weight]` for a weight. */
  edgeFeatures(edge: EdgeHandle): number[] {
    return callNative(() => this.native.edgeFeatures(checkEdge(edge)));
  }

  /** Replaces the features of a node with as many others. */
  setFeatures(node: NodeHandle, features: Features): void {
    callNative(() => this.native.setFeatures(checkNode(node), featureList('the features of a node', features)));
  }

  /** Replaces the weight or the features of an edge. */
  setEdgeFeatures(edge: EdgeHandle, value: number | Features): void {
    callNative(() => this.native.setEdgeFeatures(checkEdge(edge), edgeValues(value)));
  }

  /** A copy of the features of all nodes: `[nodeCount, featureDim]`. */
  featureMatrix(): DenseTensor {
    return DenseTensor.compute(() => this.native.copyFeatures());
  }

  /** The label of a node, if it has one. */
  label(node: NodeHandle): string | undefined {
    // Refuses a stale handle, as every other accessor does.
    if (!this.hasNode(node)) this.features(node);
    return this.#labels.get(node);
  }

  /** The oldest node with this label. */
  findNode(label: string): NodeHandle | undefined {
    this.#nodesByLabel ??= new Map([...this.#labels].reverse().map(([node, text]) => [text, node]));
    return this.#nodesByLabel.get(label);
  }

  /** The nodes that this one has an edge with, each once. */
  neighbors(node: NodeHandle, direction: Direction = 'out'): NodeHandle[] {
    return callNative(() => this.native.neighbors(checkNode(node), checkDirection(direction)));
  }

  /** The edges of a node, each once. */
  edgesOf(node: NodeHandle, direction: Direction = 'out'): EdgeHandle[] {
    return callNative(() => this.native.edgesOf(checkNode(node), checkDirection(direction)));
  }

  /** The number of edge ends at a node, as in networkx: counting both directions, a self-loop has two. */
  degree(node: NodeHandle, direction: Direction = 'both'): number {
    return callNative(() => this.native.degree(checkNode(node), checkDirection(direction)));
  }

  /** Each node's outgoing or incoming edges. An undirected edge is listed at both ends, and a self-loop once. */
  toCsr(direction: 'out' | 'in' = 'out'): Csr {
    return callNative(() => this.native.csr(checkChoice('direction', direction, ['out', 'in']) === 'in'));
  }

  /** The nodes that `start` reaches, in breadth-first order. Edges are followed in the order of {@link edges}. */
  bfs(start: NodeHandle): NodeHandle[] {
    return listOf(callNative(() => this.native.bfs(checkNode(start))));
  }

  /** The {@link rowOf} each node of {@link bfs}, without the cost of a plain array. */
  bfsRows(start: NodeHandle): Uint32Array {
    return callNative(() => this.native.bfsRows(checkNode(start)));
  }

  /** The nodes that `start` reaches, in depth-first preorder. */
  dfs(start: NodeHandle): NodeHandle[] {
    return listOf(callNative(() => this.native.dfs(checkNode(start))));
  }

  /** The {@link rowOf} each node of {@link dfs}, without the cost of a plain array. */
  dfsRows(start: NodeHandle): Uint32Array {
    return callNative(() => this.native.dfsRows(checkNode(start)));
  }

  /** All nodes, each before those that its edges lead to. A cycle is a `ConfigError` that names a node on it. */
  topologicalSort(): NodeHandle[] {
    return listOf(callNative(() => this.native.topologicalSort()));
  }

  /** The distance to each node that `source` reaches. A negative weight anywhere in the graph is a `ConfigError`. */
  dijkstra(source: NodeHandle, options: WeightOptions = {}): Map<NodeHandle, number> {
    const { nodes, values } = callNative(() => this.native.dijkstra(checkNode(source), weightFeature(options)));
    return byNode(nodes, values);
  }

  /** A shortest path by Dijkstra's algorithm, if there is one. */
  shortestPath(source: NodeHandle, target: NodeHandle, options: WeightOptions = {}): Path | undefined {
    const feature = weightFeature(options);
    return callNative(() => this.native.shortestPath(checkNode(source), checkNode(target), feature)) ?? undefined;
  }

  /** The groups of nodes that edges join, whatever their direction, in the order of {@link nodes}. */
  connectedComponents(): NodeHandle[][] {
    return callNative(() => this.native.connectedComponents());
  }

  /** The groups in which each node reaches each other one, in the order of {@link nodes}. */
  stronglyConnectedComponents(): NodeHandle[][] {
    return callNative(() => this.native.stronglyConnectedComponents());
  }

  /** PageRank on all cores. Ranks sum to 1: a node with no way out spreads its rank over all nodes. */
  pageRank(options: PageRankOptions = {}): Map<NodeHandle, number> {
    const ranks = this.pageRankArray(options);
    return byNode(
      callNative(() => this.native.nodes()),
      ranks,
    );
  }

  /** The ranks of {@link pageRank} in the order of {@link nodes}, without the cost of a map. */
  pageRankArray(options: PageRankOptions = {}): Float64Array {
    weightFeature(options, ['damping', 'tolerance', 'maxIterations', 'weighted']);
    const { damping, tolerance, maxIterations, weighted } = options;
    if (damping !== undefined) checkNumber('damping', damping, 0, 1);
    if (tolerance !== undefined) checkNumber('tolerance', tolerance, 0);
    if (maxIterations !== undefined) checkInteger('maxIterations', maxIterations, 1);
    if (weighted !== undefined) checkChoice('weighted', weighted, [true, false]);
    return callNative(() => this.native.pageRank(options));
  }

  /** The graph in Graphviz's DOT language. */
  toDot(options: DotOptions = {}): string {
    checkOptionNames('the options of toDot', options, ['nodeLabel', 'edgeLabel']);
    const labels = (name: string, handles: number[], label: DotOptions['nodeLabel']) => {
      if (typeof label !== 'function') throw invalidArgument(`${name} must be a function, got ${show(label)}`);
      return handles.map((handle) => label(handle)?.toString());
    };
    const nodes = labels('nodeLabel', this.nodes(), options.nodeLabel ?? ((node) => this.#labels.get(node)));
    const edges = options.edgeLabel === undefined ? [] : labels('edgeLabel', this.edges(), options.edgeLabel);
    return callNative(() => this.native.toDot(nodes, edges));
  }

  /** Its kind and size. `console.log` prints the same. */
  toString(): string {
    return `Graph (${this.directed ? 'directed' : 'undirected'}, nodes: ${this.nodeCount}, edges: ${this.edgeCount})`;
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return this.toString();
  }
}
