import { type ApiError, clientLeft, toApiError } from './api-error.js';
import type { Exchange } from './exchange.js';
import { batched, jsonPieces } from './json-writer.js';

/** Proxies close a connection that stays silent through a long wait or prompt. */
const HEARTBEAT_MS = 15_000;

/** An event of the Responses or the Messages API, whose `type` is also its name in the stream. */
export type NamedEvent = { type: string } & Record<string, unknown>;

/** How an API ends its streams. */
export interface StreamEndings {
  /** What follows the last event of a whole answer. */
  done?: string;
  /** The last events after a failure, when the status has been sent. */
  failed(error: ApiError): object[];
}

/** OpenAI's clients throw an event that has an `error` field. */
const COMPLETION_ENDINGS: StreamEndings = { done: 'data: [DONE]\n\n', failed: (error) => [error.body] };

function frame(event: object): AsyncGenerator<string> {
  const name = 'type' in event ? `event: ${event.type}\n` : '';
  return batched([`${name}data: `], jsonPieces(event), ['\n\n']);
}

async function* frames(exchange: Exchange, events: AsyncIterable<object>, { done, failed }: StreamEndings) {
  try {
    for await (const event of events) {
      await exchange.pace();
      yield* frame(event);
    }
    exchange.end(200);
    if (done) yield done;
  } catch (cause) {
    const error = toApiError(cause);
    exchange.end(error.status, error);
    for (const event of failed(error)) yield* frame(event);
  }
}

/** Answers with server-sent events. They are made only as fast as the client reads them. */
export function eventStream(exchange: Exchange, events: AsyncIterable<object>, endings = COMPLETION_ENDINGS): Response {
  exchange.signal.throwIfAborted();
  exchange.streaming = true;
  const texts = frames(exchange, events, endings);
  let cancelled = false;
  let betweenEvents = true;

  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      const heartbeat = setInterval(() => {
        if (betweenEvents && controller.desiredSize) controller.enqueue(Buffer.from(': keep-alive\n\n'));
      }, HEARTBEAT_MS);
      exchange.signal.addEventListener('abort', () => clearInterval(heartbeat));
    },
    async pull(controller) {
      const { done, value } = await texts.next();
      if (cancelled) return;
      if (done) return controller.close();
      betweenEvents = value.endsWith('\n\n');
      controller.enqueue(Buffer.from(value));
    },
    cancel() {
      cancelled = true;
      exchange.cancel(clientLeft());
    },
  });
  return new Response(body, {
    headers: {
      'Content-Type': 'text/event-stream',
      'Cache-Control': 'no-cache, no-transform',
      'X-Accel-Buffering': 'no',
    },
  });
}
