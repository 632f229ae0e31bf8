import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { type Attempt, networkFailure, refusal, TransientError } from './failures.js';
import { fetchOnce, type Outgoing, proxyFor } from './proxy.js';
import type { HubReference } from './reference.js';
import type { HubSettings } from './settings.js';
import { warn } from './text.js';

const MAX_REDIRECTS = 20;
const RETRY_DELAYS_MS = [250, 500, 1000, 2000];

type Method = 'GET' | 'HEAD';

/** Until when each hub is being waited for, so that parallel downloads announce a wait once. */
const announcedWaits = new Map<string, number>();
const warnedTopics = new Set<string>();

function announceWait(endpoint: string, { message, retryAfterMs }: TransientError): void {
  if (retryAfterMs <= 0 || (announcedWaits.get(endpoint) ?? 0) > performance.now()) return;
  announcedWaits.set(endpoint, performance.now() + retryAfterMs / 2);
  warn(`${message}; waiting ${retryAfterMs / 1000} s to try again`);
}

/** Passes on the hub's `X-HF-Warning: topic; message`, once for each topic. */
function passOnWarning(headers: Headers): void {
  const [, topic = '', message] = /^(?:([^;]*);)?\s*(.+)/.exec(headers.get('x-hf-warning') ?? '') ?? [];
  if (message === undefined || warnedTopics.has(topic)) return;
  warnedTopics.add(topic);
  warn(`the hub says: ${message}`);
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
        if (delay === undefined) throw error;
        announceWait(this.#settings.endpoint, error);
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
    let attempt = this.#attempt(new URL(target.startsWith('/') ? endpoint + target : target));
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
      const isNetwork = error instanceof TypeError || error === request.signal.reason;
      return isNetwork ? networkFailure(error as Error, attempt) : error;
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
      for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
        const response = await this.#send(attempt, { method, headers, signal: request.signal });
        if (response instanceof URL) attempt = this.#attempt(response);
        else return { status: response.status, headers: response.headers, body: read(response) };
      }
      throw new ModelLoadError('DOWNLOAD_FAILED', `fetching ${this.#reference.repo} led to endless redirects`);
    } catch (error) {
      const explained = explain(error);
      release();
      throw explained;
    }
  }

  #attempt(url: URL): Attempt {
    // A mirror may repeat the login in its links, and fetch would refuse them and quote it.
    [url.username, url.password] = ['', ''];
    return { settings: this.#settings, reference: this.#reference, url, proxy: proxyFor(url) };
  }

  /** The response, or where it redirects to. Redirects are ours to follow, so that secrets go to the hub alone. */
  async #send(attempt: Attempt, request: Outgoing): Promise<Response | URL> {
    const { endpoint, token, login } = this.#settings;
    const { url, proxy } = attempt;
    // Checked here because fetch would quote the token in its error.
    if (token && !/^[!-~]+$/.test(token)) throw invalidArgument('HF_TOKEN holds characters that no token has');
    const isHub = url.origin === new URL(endpoint).origin;
    const authorization = isHub && (login ?? (token && `Bearer ${token}`));
    const headers = { 'user-agent': 'tokenloom', ...(authorization && { authorization }), ...request.headers };
    const response = await fetchOnce(url, proxy, { ...request, headers });
    if (isHub) passOnWarning(response.headers);
    // The hub describes a large file in its redirect; the storage behind it has hashes of another kind.
    const isDescribed = request.method === 'HEAD' && response.status < 400 && response.headers.has('x-linked-size');
    if (response.ok || isDescribed) return response;
    const location = response.headers.get('location');
    if (response.status >= 400 || location === null) throw await refusal(response, attempt);
    await response.body?.cancel();
    return new URL(location, url);
  }
}
