export type { ErrorCode } from './src/errors.js';
export { ConfigError, GenerationError, ModelLoadError, OutOfMemoryError, TokenloomError } from './src/errors.js';
export { DenseTensor } from './src/nn/dense-tensor.js';
