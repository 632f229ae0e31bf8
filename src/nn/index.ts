export type { Activation, NestedArray, NestedNumbers, RandnOptions, ReduceOptions } from './dense-tensor.js';
export { DenseTensor } from './dense-tensor.js';
export { QuantizedTensor } from './quantized-tensor.js';
