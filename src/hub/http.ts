import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import type { HubReference } from './reference.js';
import type { HubSettings } from './settings.js';

const MAX_REDIRECTS = 10;
const RETRY_DELAYS_MS = [250, 500, 1000, 2000];
const MAX_RETRY_AFTER_MS = 60_000;

type Method = 'GET' | 'HEAD';

/** A failure that may pass: a broken connection, a timeout, or a server that is busy. */
export class TransientError extends ModelLoadError {
  /** How long the server asked us to wait. */
  readonly retryAfterMs: number;

  constructor(message: string, retryAfterMs = 0) {
    super('DOWNLOAD_FAILED', message);
    this.retryAfterMs = retryAfterMs;
  }
}

/** A successful response. Its body fails with a {@link TransientError} if the connection breaks or falls silent. */
export interface HubResponse {
  status: number;
  headers: Headers;
  body: AsyncIterable<Uint8Array>;
}

/** Requests for one repository. */
export class HubConnection {
  readonly #settings: HubSettings;
  readonly #reference: HubReference;
  readonly signal: AbortSignal;

  constructor(settings: HubSettings, reference: HubReference, signal: AbortSignal) {
    this.#settings = settings;
    this.#reference = reference;
    this.signal = signal;
  }

  /** Runs `attempt` until it succeeds. A failure does not count if `progress()` has reached a new high. */
  async retrying<Result>(attempt: () => Promise<Result>, progress = () => 0): Promise<Result> {
    for (let failures = 0, best = progress(); ; failures++) {
      try {
        return await attempt();
      } catch (error) {
        if (!(error instanceof TransientError)) throw error;
        if (progress() > best) [failures, best] = [0, progress()];
        const delay = RETRY_DELAYS_MS[failures];
        if (delay === undefined || error.retryAfterMs > MAX_RETRY_AFTER_MS) throw error;
        await this.wait(Math.max(delay, error.retryAfterMs));
      }
    }
  }

  /** Sleeps, or rejects with the signal's reason. */
  async wait(milliseconds: number): Promise<void> {
    await sleep(milliseconds, undefined, { signal: this.signal }).catch(() => this.signal.throwIfAborted());
  }

  /** One GET. `target` is a URL, or a path on the hub. The body must be read, at least in part. */
  get(target: string, headers: Record<string, string> = {}): Promise<HubResponse> {
    return this.#request('GET', target, headers);
  }

  /** The headers that describe a file. */
  async head(target: string): Promise<Headers> {
    const { headers, body } = await this.#request('HEAD', target, { 'accept-encoding': 'identity' });
    // Reading the empty body ends the request.
    await buffer(body);
    return headers;
  }

  async #request(method: Method, target: string, headers: Record<string, string>): Promise<HubResponse> {
    const { endpoint, timeoutMs } = this.#settings;
    const { signal } = this;
    signal.throwIfAborted();
    const request = new AbortController();
    const stop = () => request.abort();
    const watchdog = setTimeout(() => request.abort(new Error(`no answer for ${timeoutMs / 1000} s`)), timeoutMs);
    signal.addEventListener('abort', stop);
    const release = () => {
      clearTimeout(watchdog);
      signal.removeEventListener('abort', stop);
      stop();
    };
    const explain = (error: unknown): unknown => {
      if (signal.aborted) return signal.reason;
      if (!(error instanceof TypeError || error === request.signal.reason)) return error;
      const { message, code } = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
      return new TransientError(
        `cannot fetch ${this.#reference.repo} from ${new URL(endpoint).host}: ${message || code}`,
      );
    };
    async function* read(response: Response): AsyncIterable<Uint8Array> {
      try {
        for await (const chunk of response.body ?? []) {
          watchdog.refresh();
          yield chunk;
        }
      } catch (error) {
        throw explain(error);
      } finally {
        release();
      }
    }
    try {
      const url = target.startsWith('/') ? endpoint + target : target;
      const response = await this.#follow(method, url, headers, request.signal);
      return { status: response.status, headers: response.headers, body: read(response) };
    } catch (error) {
      const explained = explain(error);
      release();
      throw explained;
    }
  }

  /** Follows redirects by hand, so that the token goes to the hub's own origin and nowhere else. */
  async #follow(
    method: Method,
    first: string,
    headers: Record<string, string>,
    signal: AbortSignal,
  ): Promise<Response> {
    const { endpoint, token } = this.#settings;
    // Checked here because fetch would quote the token in its error.
    if (token && !/^[!-~]+$/.test(token)) throw invalidArgument('HF_TOKEN holds characters that no token has');
    let url = new URL(first);
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const isHub = url.origin === new URL(endpoint).origin;
      const sent = {
        'user-agent': 'tokenloom',
        ...(isHub && token && { authorization: `Bearer ${token}` }),
        ...headers,
      };
      const response = await fetch(url, { method, headers: sent, redirect: 'manual', signal });
      // The hub describes a large file in its redirect; the storage behind it has hashes of another kind.
      const isDescribed = method === 'HEAD' && response.status < 400 && response.headers.has('x-linked-size');
      if (response.ok || isDescribed) return response;
      await response.body?.cancel();
      const location = response.headers.get('location');
      if (response.status >= 400 || location === null) throw this.#refusal(response, url, isHub);
      url = new URL(location, url);
    }
    throw new ModelLoadError('DOWNLOAD_FAILED', `fetching ${this.#reference.repo} led to endless redirects`);
  }

  #refusal({ status, headers }: Response, url: URL, isHub: boolean): ModelLoadError {
    const { repo, revision } = this.#reference;
    const { endpoint, token } = this.#settings;
    const answer = `${url.host} answered ${status} for ${repo}`;
    const logIn = token ? 'check that HF_TOKEN is valid and may read it' : 'set HF_TOKEN to a token that may read it';
    const code = headers.get('x-error-code');
    if (status === 429 || status === 408 || status >= 500) {
      const advice = status === 429 ? `: too many requests; wait a while${token ? '' : ', or set HF_TOKEN'}` : '';
      return new TransientError(answer + advice, Number(headers.get('retry-after')) * 1000 || 0);
    }
    if (!isHub) return new ModelLoadError('DOWNLOAD_FAILED', answer);
    if (code === 'GatedRepo' || status === 403) {
      const cause = code === 'GatedRepo' ? 'is gated' : 'is gated, or blocked by a proxy or mirror';
      const advice = `accept its terms at ${endpoint}/${repo}, and ${logIn}`;
      return new ModelLoadError('DOWNLOAD_FAILED', `${repo} ${cause} (HTTP ${status}): ${advice}`);
    }
    if (code === 'RevisionNotFound') return new ModelLoadError('NOT_FOUND', `${repo} has no revision ${revision}`);
    // Mirrors send no error codes.
    if (code === 'EntryNotFound' || (status === 404 && code === null && url.pathname.includes(`/${repo}/resolve/`))) {
      return new ModelLoadError('NOT_FOUND', `${url.origin}${url.pathname} does not exist`);
    }
    // The hub answers 401 for a repository that does not exist, so as not to reveal the private ones.
    if (status === 401 || status === 404) {
      const advice = `check the spelling; if it is private or gated, ${logIn}`;
      return new ModelLoadError('NOT_FOUND', `${repo} is neither a local path nor a model on the hub: ${advice}`);
    }
    return new ModelLoadError('DOWNLOAD_FAILED', answer);
  }
}
