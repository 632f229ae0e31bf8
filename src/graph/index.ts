export { DenseTensor } from '../nn/dense-tensor.js';
export { Graph } from './graph.js';
export type {
  GraphTransformerConfig,
  GraphTransformerInfo,
  GraphTransformerOptions,
  Pool,
} from './graph-transformer.js';
export { GraphTransformer } from './graph-transformer.js';
export type { GraphologyJson, GraphologyOptions, GraphologySource } from './graphology.js';
export type * from './types.js';
