export type { ChatOptions, Message, TextPart, Tool, ToolCall, ToolChoice } from './src/chat/types.js';
export type { RequestEndMessage, RequestStartMessage } from './src/diagnostics.js';
export type { ErrorCode } from './src/errors.js';
export { ConfigError, GenerationError, ModelLoadError, OutOfMemoryError, TokenloomError } from './src/errors.js';
export { createModel, loadModel } from './src/load.js';
export { DenseTensor } from './src/nn/dense-tensor.js';
export type { SourceOptions } from './src/source.js';
export { loadTokenizer, type Tokenizer } from './src/tokenizer.js';
export type * from './src/types.js';
