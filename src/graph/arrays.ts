import { callNative, type NativeGraph, native } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { DenseTensor } from '../nn/dense-tensor.js';
import { flatten, isList, nestedShape, showShape } from '../nn/shape.js';
import type { GraphArrays } from './types.js';

/** The limit of `graph/slots.rs`. */
const MAX_NODES = 2 ** 28;
const MAX_FEATURES = 2 ** 24;

/** A vector of numbers as a plain array. */
export function featureList(name: string, features: unknown): number[] {
  const values = features instanceof DenseTensor && features.rank === 1 ? features.data : features;
  const list = isList(values) && values.length <= MAX_FEATURES ? Array.from(values) : undefined;
  if (list?.every((value): value is number => typeof value === 'number')) return list;
  throw invalidArgument(`${name} must be a vector of up to ${MAX_FEATURES} numbers, got ${show(features)}`);
}

/** Node indexes. A plain conversion would turn -1 and 1.5 into other nodes. */
function indexes(name: string, list: unknown): Uint32Array {
  if (list instanceof Uint32Array) return list;
  const values = list instanceof DenseTensor && list.rank === 1 ? list.data : list;
  if (!isList(values) || values.length > MAX_NODES) {
    throw invalidArgument(`${name} must be an array of up to ${MAX_NODES} node indexes, got ${show(list)}`);
  }
  // Past 2^24, f32 has rounded the index.
  const limit = values instanceof Float32Array ? 2 ** 24 : MAX_NODES;
  const out = new Uint32Array(values.length);
  for (let edge = 0; edge < out.length; edge++) {
    const value = values[edge];
    const index = typeof value === 'bigint' ? Number(value) : value;
    const valid = typeof index === 'number' && index >>> 0 === index && index < limit;
    out[edge] = valid ? index : checkInteger(`${name}[${edge}]`, index, 0, limit - 1);
  }
  return out;
}

function nodeFeatures(arrays: GraphArrays, ends: Uint32Array[]): [nodes: number, values: Float32Array] {
  const { features, nodeCount } = arrays;
  if (nodeCount !== undefined) checkInteger('nodeCount', nodeCount, 0, MAX_NODES);
  if (features === undefined) {
    const needed = (list: Uint32Array) => list.reduce((count, index) => Math.max(count, index + 1), 0);
    return [nodeCount ?? Math.max(...ends.map(needed)), new Float32Array()];
  }
  const shape = features instanceof DenseTensor ? features.shape : nestedShape(features);
  const nodes = nodeCount ?? shape[0];
  if (nodes === undefined || shape[0] !== nodes || (shape.length !== 2 && nodes > 0)) {
    throw invalidArgument(`features must have shape [${nodeCount ?? 'nodes'}, width], got ${showShape(shape)}`);
  }
  return [nodes, features instanceof DenseTensor ? features.data : flatten('features', features, shape, Float32Array)];
}

function edgeFeatures(features: GraphArrays['edgeFeatures'], edges: number): Float64Array | undefined {
  if (features === undefined) return undefined;
  const shape = features instanceof DenseTensor ? features.shape : nestedShape(features);
  if (shape[0] !== edges || shape.length > 2) {
    throw invalidArgument(`edgeFeatures must have shape [${edges}] or [${edges}, width], got ${showShape(shape)}`);
  }
  if (features instanceof DenseTensor) return new Float64Array(features.data);
  return flatten('edgeFeatures', features, shape, Float64Array);
}

/** Checks the argument of `Graph.fromArrays`, and builds the graph. */
export function buildFromArrays(arrays: GraphArrays): [graph: NativeGraph, directed: boolean] {
  const names = ['features', 'nodeCount', 'sources', 'targets', 'edgeFeatures', 'directed'];
  checkOptionNames('the arrays of a graph', arrays, names);
  const directed = checkChoice('directed', arrays.directed ?? true, [true, false]);
  const [sources, targets] = [indexes('sources', arrays.sources), indexes('targets', arrays.targets)];
  const nodes = nodeFeatures(arrays, [sources, targets]);
  const edges = edgeFeatures(arrays.edgeFeatures, sources.length);
  return [callNative(() => native().graphFromArrays(directed, ...nodes, sources, targets, edges)), directed];
}
