import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';

/** A request of `node:http`, Express or Fastify. A body parser leaves what it read in `body`. */
export interface NodeRequest {
  url?: string;
  headers: object;
  body?: unknown;
}

/** A response of `node:http` or Express, or Fastify's reply. */
export interface NodeResponse {
  statusCode: number;
}

/** What Fastify wraps around Node's response. */
interface Reply extends NodeResponse {
  raw: ServerResponse;
  hijack(): void;
  getHeaders(): OutgoingHttpHeaders;
}

/** What `http.createServer`, Express's `app.use` and Fastify's routes take. */
export type NodeListener = (request: NodeRequest, response: NodeResponse) => Promise<void>;

/** The bytes of a body that a parser has already read off the socket. */
function bytesOf(body: unknown): Buffer {
  if (body instanceof Uint8Array || typeof body === 'string') return Buffer.from(body);
  try {
    return Buffer.from(JSON.stringify(body) ?? '');
  } catch {
    // It is nested too deeply to be written again. An empty body is refused as well.
    return Buffer.alloc(0);
  }
}

function unwrap(given: NodeResponse): ServerResponse {
  if (!('hijack' in given)) return given as ServerResponse;
  const response = given as Reply;
  // Fastify then leaves the answer to us, and would not send the headers that its hooks have set.
  response.hijack();
  for (const [name, value] of Object.entries(response.getHeaders())) {
    if (value !== undefined) response.raw.setHeader(name, value);
  }
  return response.raw;
}

/**
 * A handler as the `(request, response)` function of `node:http`, Express and Fastify. It also works behind a body
 * parser, such as `express.json()`.
 *
 * @example
 * app.use('/llm', toNodeListener(createHandler(model))); // an Express app
 */
export function toNodeListener(handler: (request: Request) => Promise<Response>): NodeListener {
  if (typeof handler !== 'function')
    throw invalidArgument(`expected a handler from createHandler, got ${show(handler)}`);
  const parsedBodies = new WeakMap<object, Buffer>();
  const listener = getRequestListener(
    (request, { incoming, outgoing }) => {
      if (request.method !== 'POST') return handler(request);
      const { url, headers } = request;
      const parsed = parsedBodies.get(incoming);
      // The parser has inflated it too.
      if (parsed) headers.delete('content-encoding');
      // The adapter's own stream passes each chunk on alone, which for a body in tiny chunks takes quadratic time.
      const body = parsed ?? incoming.iterator({ destroyOnReturn: false });
      const left = new AbortController();
      outgoing.once('close', () => outgoing.writableFinished || left.abort());
      return handler(new Request(url, { method: 'POST', headers, body, signal: left.signal, duplex: 'half' }));
    },
    { overrideGlobalObjects: false },
  );

  return async (request, response) => {
    const incoming = ('raw' in request ? request.raw : request) as IncomingMessage;
    const outgoing = unwrap(response);
    // A client that left during an earlier middleware has had its only `close` event, so nothing would cancel its work.
    if (outgoing.destroyed) return;
    if (incoming.readableEnded) parsedBodies.set(incoming, bytesOf(request.body));
    await listener(incoming, outgoing);
  };
}
