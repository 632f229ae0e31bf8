import { clientLeft, toApiError } from './api-error.js';
import type { Exchange } from './exchange.js';

/** Proxies close a connection that stays silent through a long wait or prompt. */
const HEARTBEAT_MS = 15_000;

const encoder = new TextEncoder();

/**
 * Answers with server-sent events. They are made only as fast as the client reads them. An error after the first byte
 * becomes a last event with an `error` field, which OpenAI's clients throw.
 */
export function eventStream(exchange: Exchange, events: AsyncIterator<object>): Response {
  exchange.signal.throwIfAborted();
  exchange.streaming = true;
  let cancelled = false;

  async function nextEvent(): Promise<{ data: string; last: boolean }> {
    try {
      exchange.signal.throwIfAborted();
      const { done, value } = await events.next();
      if (!done) return { data: JSON.stringify(value), last: false };
      exchange.end(200);
      return { data: '[DONE]', last: true };
    } catch (cause) {
      const error = toApiError(cause);
      exchange.end(error.status, error);
      return { data: JSON.stringify(error.body), last: true };
    }
  }

  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      const heartbeat = setInterval(() => {
        if (controller.desiredSize) controller.enqueue(encoder.encode(': keep-alive\n\n'));
      }, HEARTBEAT_MS);
      exchange.signal.addEventListener('abort', () => clearInterval(heartbeat));
    },
    async pull(controller) {
      const { data, last } = await nextEvent();
      if (cancelled) return;
      controller.enqueue(encoder.encode(`data: ${data}\n\n`));
      if (last) controller.close();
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
