import type { DenseTensor } from '../nn/dense-tensor.js';

/**
 * Names a node until it is removed, and is refused from then on. Until something is removed, the handles of a graph
 * are 0, 1, 2 and so on. A handle means nothing to another graph.
 */
export type NodeHandle = number;
/** Names an edge, as a {@link NodeHandle} names a node. */
export type EdgeHandle = number;

/** The edges that start at a node, those that end there, or both. In an undirected graph, each means all. */
export type Direction = 'out' | 'in' | 'both';

/** A vector of features. */
export type Features = ArrayLike<number> | DenseTensor;

/** The argument of `Graph.fromArrays`. Node `i` and edge `i` get the handle `i`. */
export interface GraphArrays {
  /** `[nodes, width]`. */
  features?: DenseTensor | readonly ArrayLike<number>[];
  /** Without `features`: the number of nodes. Default: one more than the largest index. */
  nodeCount?: number;
  /** The node that each edge starts at. */
  sources: ArrayLike<number> | ArrayLike<bigint> | DenseTensor;
  /** The node that each edge ends at. */
  targets: ArrayLike<number> | ArrayLike<bigint> | DenseTensor;
  /** `[edges, width]`, or a weight for each edge. Default: weights of 1. */
  edgeFeatures?: DenseTensor | ArrayLike<number> | readonly ArrayLike<number>[];
  /** Default true. List an undirected edge once. */
  directed?: boolean;
}

/** Compressed sparse rows. A node's row is its place in `graph.nodes()`. */
export interface Csr {
  /** The entries of row `r` are those from `offsets[r]` up to `offsets[r + 1]`. */
  offsets: Uint32Array;
  /** For each entry, the row at the other end of its edge. */
  neighbors: Uint32Array;
  /** For each entry, the handle of its edge. */
  edges: Float64Array;
}

/** Options of the algorithms that read weights. */
export interface WeightOptions {
  /** The index of the edge feature that is the weight. Needed where edges have several. */
  weightFeature?: number;
}

/** Options of `graph.pageRank`. */
export interface PageRankOptions extends WeightOptions {
  /** The chance of following an edge, rather than jumping to any node. Default 0.85. */
  damping?: number;
  /** It stops when all ranks together change by no more than this. Default 1e-9. */
  tolerance?: number;
  /** Not to converge within this many is an error. Default 10,000. */
  maxIterations?: number;
  /** Whether an edge is followed in proportion to its weight. Default true. */
  weighted?: boolean;
}

/** A shortest path. */
export interface Path {
  /** From the source to the target, both included. */
  nodes: NodeHandle[];
  /** The sum of its weights. */
  distance: number;
}

/** Options of `graph.toDot`. Whatever the functions return is drawn as plain text. */
export interface DotOptions {
  /** Default: the node's label, or else its handle. */
  nodeLabel?: (node: NodeHandle) => string | undefined;
  /** Default: the edge's weight or features, unless that is a weight of 1. */
  edgeLabel?: (edge: EdgeHandle) => string | undefined;
}
