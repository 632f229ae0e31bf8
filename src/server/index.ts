export type { ModelEntry } from './catalog.js';
export { createHandler, type Handler } from './handler.js';
export type { Models } from './lifecycle.js';
export { type ServeOptions, type Server, serve } from './listen.js';
export type { Logger } from './log.js';
export { type NodeListener, toNodeListener } from './node-listener.js';
export type { HandlerOptions } from './options.js';
