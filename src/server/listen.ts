import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import { type AddressInfo, isIPv6 } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { invalidArgument } from '../errors/index.js';
import { checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { isLoopback } from './guards.js';
import { createHandler } from './handler.js';
import type { Models } from './lifecycle.js';
import { toNodeListener } from './node-listener.js';
import { HANDLER_OPTIONS, type HandlerOptions } from './options.js';

/** Options of {@link serve}. */
export interface ServeOptions extends HandlerOptions {
  /** The address to bind. On a loopback one, `allowedHosts` defaults to none. Default: `127.0.0.1`. */
  host?: string;
  /** 0 picks a free port. Default: 8080. */
  port?: number;
}

/** A server that is listening. */
export interface Server extends AsyncDisposable {
  /** Its address, such as `http://127.0.0.1:8080`. */
  readonly url: string;
  /** Resolves when requests are served, and rejects if the model did not load. */
  readonly ready: Promise<void>;
  /** The names by which requests pick a model. It is empty until {@link ready} resolves. */
  modelNames(): string[];
  /** Drains, then stops listening. The model stays loaded. Idempotent. */
  close(): Promise<void>;
}

/** Longer than routers keep an idle connection, so that we never close one that they are about to use. */
const KEEP_ALIVE_MS = 95_000;
/** How long slow clients get to read the ends of their answers, after draining. */
const FLUSH_MS = 3000;

/**
 * Serves a model, or a list of them, over HTTP. Given promises, it listens at once and answers 503 until all are there.
 *
 * @example
 * const server = await serve(await loadModel('openai-community/gpt2'), { port: 8080 });
 */
export async function serve(models: Models, options: ServeOptions = {}): Promise<Server> {
  checkOptionNames('the server options', options, ['host', 'port', ...HANDLER_OPTIONS]);
  const { host = '127.0.0.1', port = 8080, ...handlerOptions } = options;
  checkInteger('port', port, 0, 65535);
  const origin = `http://${isIPv6(host) ? `[${host}]` : host}`;
  // Node would take an empty host for every interface.
  if (typeof host !== 'string' || !URL.canParse(origin)) {
    throw invalidArgument(`host must be a name or an address, got ${show(host)}`);
  }
  const allowedHosts = options.allowedHosts ?? (isLoopback(new URL(origin).hostname) ? [] : undefined);
  const handler = createHandler(models, { ...handlerOptions, allowedHosts });

  const listener = toNodeListener(handler);
  const unsent = new Set<ServerResponse>();
  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, (request, response) => {
    unsent.add(response);
    response.once('close', () => unsent.delete(response));
    listener(request, response);
  });
  await once(server.listen({ host, port, backlog: 2048 }), 'listening');

  async function drainAndStop(): Promise<void> {
    // It listens on while it drains, so that /health can say so.
    await handler.drain();
    const sent = Promise.allSettled([...unsent].map((response) => once(response, 'close')));
    await Promise.race([sent, setTimeout(FLUSH_MS, undefined, { ref: false })]);
    server.close().closeAllConnections();
    await once(server, 'close');
  }
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= drainAndStop());
  const url = `${origin}:${(server.address() as AddressInfo).port}`;
  return { url, ready: handler.ready, modelNames: handler.modelNames, close, [Symbol.asyncDispose]: close };
}
