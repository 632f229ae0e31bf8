export { createHandler, type Handler } from './handler.js';
export { type ServeOptions, type Server, serve } from './listen.js';
export type { HandlerOptions, Logger } from './options.js';
