import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { ApiError, clientLeft } from './api-error.js';
import type { Metrics } from './metrics.js';
import type { Settings } from './options.js';

const PROBES = ['/health', '/metrics'];

/** One request, from its arrival to the end of its answer. However it ends, its work stops and it is recorded once. */
export class Exchange {
  /** For logs only: clients may repeat one, so nothing is looked up by it. */
  readonly id: string;
  readonly startedAt = performance.now();
  /** Aborts when the client leaves, the time is up, draining gives up or the answer is complete. */
  readonly signal: AbortSignal;
  /** Resolves once the exchange is recorded. */
  readonly ended: Promise<void>;
  /** The route's pattern. The path itself is the client's text, and stays out of logs and labels. */
  route = 'other';
  /** Whether the answer goes on after the route has returned. */
  streaming = false;
  /** What was done for the request. Prompts are counted when their answers end. */
  readonly work: { promptTokens?: number; cachedTokens?: number; completionTokens?: number; firstTokenMs?: number } =
    {};
  readonly #controller = new AbortController();
  readonly #timer: NodeJS.Timeout;
  #markEnded: (() => void) | undefined;

  constructor(
    readonly request: Request,
    readonly settings: Settings,
    readonly metrics: Metrics,
  ) {
    const given = request.headers.get('x-request-id') ?? '';
    this.id = /^[\w.:-]{1,128}$/.test(given) ? given : randomUUID();
    this.signal = this.#controller.signal;
    setMaxListeners(0, this.signal);
    this.ended = new Promise((resolve) => {
      this.#markEnded = resolve;
    });
    const limit = settings.requestTimeoutMs;
    this.#timer = setTimeout(() => {
      this.cancel(new ApiError(408, 'request_timeout', `the request took more than the limit of ${limit / 1000} s`));
    }, limit);
    if (request.signal.aborted) this.cancel(clientLeft());
    else request.signal.addEventListener('abort', () => this.cancel(clientLeft()));
  }

  /** Stops the work. A stream ends here too, because its client may never read again. */
  cancel(reason: ApiError): void {
    this.#controller.abort(reason);
    if (this.streaming) this.end(reason.status, reason);
  }

  /** Records the outcome, and stops what is left, such as the other choices of a request that was refused. */
  end(status: number, error?: ApiError): void {
    if (!this.#markEnded) return;
    this.#markEnded();
    this.#markEnded = undefined;
    clearTimeout(this.#timer);
    this.#controller.abort(error);

    const { route, request, work } = this;
    const elapsedMs = performance.now() - this.startedAt;
    this.metrics.requests.inc({ route, status });
    if (request.method === 'POST') this.metrics.duration.observe(elapsedMs / 1000);
    // An error's message may quote the request, so only its code is logged.
    const fields = { requestId: this.id, method: request.method, route, status, code: error?.code, ...work };
    const record = { ...fields, durationMs: Math.round(elapsedMs) };
    if (error?.cause) this.settings.logger.error({ ...record, err: error.cause }, 'request failed');
    else this.settings.logger[PROBES.includes(route) ? 'debug' : 'info'](record, 'request');
  }
}
