import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { ApiError, clientLeft } from './api-error.js';
import type { Metrics } from './metrics.js';
import type { Settings } from './options.js';
import { pace } from './pace.js';

const PROBES = ['/health', '/metrics'];
const MAX_LOGGED_FIELDS = 32;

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
  /** The name of the model that answers. */
  model: string | undefined;
  /** Whether the answer goes on after the route has returned. */
  streaming = false;
  /** What was done for the request. Prompts are counted when their answers end. */
  readonly work: { promptTokens?: number; cachedTokens?: number; completionTokens?: number; firstTokenMs?: number } =
    {};
  /** The library's word on settings that had no effect. */
  readonly warnings = new Set<string>();
  readonly #ignored = new Set<string>();
  readonly #onClientLeft = () => this.cancel(clientLeft());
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
    if (request.signal.aborted) this.#onClientLeft();
    else request.signal.addEventListener('abort', this.#onClientLeft);
  }

  /** Await it between the steps of long work: it lets other requests run, and throws once this one is cancelled. */
  async pace(): Promise<void> {
    await pace();
    this.signal.throwIfAborted();
  }

  /** Notes fields of the body that have no effect. A name that could be a user's text stays out of the log. */
  ignore(...names: string[]): void {
    for (const name of names) {
      if (this.#ignored.size < MAX_LOGGED_FIELDS) this.#ignored.add(/^[a-z_][\w.]{0,63}$/i.test(name) ? name : '?');
    }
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
    this.request.signal.removeEventListener('abort', this.#onClientLeft);
    this.#controller.abort(error);

    const { route, request, work } = this;
    const elapsedMs = performance.now() - this.startedAt;
    this.metrics.requests.inc({ route, status });
    if (request.method === 'POST') this.metrics.duration.observe(elapsedMs / 1000);
    const fields = { requestId: this.id, method: request.method, route, status, code: error?.code, ...work };
    const record = { ...fields, model: this.model, durationMs: Math.round(elapsedMs) };
    const notes = {
      ...error?.logged,
      ...(this.#ignored.size > 0 && { ignored: [...this.#ignored] }),
      ...(this.warnings.size > 0 && { warnings: [...this.warnings] }),
    };
    const { logger } = this.settings;
    if (error?.cause) logger.error({ ...record, err: error.cause }, 'request failed');
    else if (Object.keys(notes).length > 0) logger.warn({ ...record, ...notes }, 'request');
    else logger[PROBES.includes(route) ? 'debug' : 'info'](record, 'request');
  }
}
