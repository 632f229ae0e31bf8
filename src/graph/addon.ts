import { native } from '../addon/index.js';
import type { RawTensor } from '../nn/addon.js';
import type { Csr, Direction, PageRankOptions, Path } from './types.js';

interface NodeValues {
  nodes: number[];
  values: number[];
}

/** The graph in the addon. */
export interface NativeGraph {
  sizes(): { nodes: number; edges: number; featureDim: number; edgeDim: number };
  addNode(features: readonly number[]): number;
  addEdge(source: number, target: number, features: readonly number[]): number;
  removeNode(node: number): void;
  removeEdge(edge: number): void;
  setFeatures(node: number, features: readonly number[]): void;
  setEdgeFeatures(edge: number, features: readonly number[]): void;
  hasNode(node: number): boolean;
  hasEdge(edge: number): boolean;
  nodes(): number[];
  edges(): number[];
  endpoints(edge: number): [number, number];
  features(node: number): number[];
  edgeFeatures(edge: number): number[];
  copyFeatures(): RawTensor;
  rowOf(node: number): number;
  edgesOf(node: number, direction: Direction): number[];
  neighbors(node: number, direction: Direction): number[];
  degree(node: number, direction: Direction): number;
  toDot(nodeLabels: readonly (string | undefined)[], edgeLabels: readonly (string | undefined)[]): string;
  csr(incoming: boolean): Csr;
  bfs(start: number): number[];
  dfs(start: number): number[];
  topologicalSort(): number[];
  dijkstra(source: number, weightFeature?: number): NodeValues;
  shortestPath(source: number, target: number, weightFeature?: number): Path | null;
  connectedComponents(): number[][];
  stronglyConnectedComponents(): number[][];
  pageRank(options: PageRankOptions): NodeValues;
}

/** The sizes of a graph transformer. */
export interface NativeShape {
  inputDim: number;
  hiddenDim: number;
  outputDim: number;
  numLayers: number;
  numHeads: number;
  edgeDim?: number;
}

/** The graph transformer in the addon. */
export interface NativeGraphTransformer {
  adopt(): { shape: NativeShape; weightBytes: number; kernel: string; threads: number };
  forward(graphs: readonly NativeGraph[], pool?: string): Promise<RawTensor>;
}

interface GraphAddon {
  graphFromArrays(
    directed: boolean,
    nodes: number,
    features: Float32Array,
    sources: Uint32Array,
    targets: Uint32Array,
    edgeFeatures?: Float64Array,
  ): NativeGraph;
  randomGraphTransformer(shape: NativeShape, seed: number, threads?: number): NativeGraphTransformer;
  loadGraphTransformer(folder: string, threads?: number): Promise<NativeGraphTransformer>;
}

/** The part of the addon behind `tokenloom/graph`. */
export const addon = (): GraphAddon => native<GraphAddon>();
