// Turns what a server or the network did into an error that says what to do.
import { ModelLoadError } from '../errors/index.js';
import { isRecord } from '../errors/validate.js';
import type { ProxyAddress } from './proxy.js';
import type { HubReference } from './reference.js';
import type { HubSettings } from './settings.js';

const MAX_RETRY_AFTER_SECONDS = 60;
/** The hub counts requests in windows of five minutes. */
const MAX_RATE_LIMIT_SECONDS = 300;
const MAX_REASON_CHARACTERS = 400;
const MAX_REASON_BODY_BYTES = 16 * 1024;
/** What the hub says of any repository that it will not show. */
const EMPTY_REASONS = /^(Invalid username or password|Repository not found)\.?$/i;

/** A failure that may pass: a broken connection, a timeout, or a server that is busy. */
export class TransientError extends ModelLoadError {
  /** How long the server asked us to wait. */
  readonly retryAfterMs: number;

  constructor(message: string, retryAfterMs = 0) {
    super('DOWNLOAD_FAILED', message);
    this.retryAfterMs = retryAfterMs;
  }
}

/** A request that failed. */
export interface Attempt {
  settings: HubSettings;
  reference: HubReference;
  url: URL;
  proxy: ProxyAddress | undefined;
}

const failed = (message: string) => new ModelLoadError('DOWNLOAD_FAILED', message);
const through = (proxy: ProxyAddress | undefined) => (proxy ? ` through the proxy ${new URL(proxy.url).host}` : '');

/** The error for a connection that could not be made, broke or fell silent. */
export function networkFailure(error: Error, { reference, url, proxy }: Attempt): ModelLoadError {
  let innermost = error;
  while (innermost.cause instanceof Error) innermost = innermost.cause;
  const { message, code } = innermost as NodeJS.ErrnoException;
  const failure = `cannot fetch ${reference.repo} from ${url.host}${through(proxy)}`;
  // undici gives a proxy's status in its message only.
  const status = proxy && /^Proxy .*\((4\d\d)\)/.exec(message)?.[1];
  if (status === '407') return failed(`${failure}: it answered 407; check the user and password in ${proxy?.variable}`);
  if (status === '403') return failed(`${failure}: it answered 403, and so does not allow this host`);
  if (/SELF_SIGNED_CERT|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)/.test(String(code))) {
    return failed(`${failure}: ${message}; if your network has certificates of its own, set NODE_EXTRA_CA_CERTS`);
  }
  return new TransientError(`${failure}: ${message || code}`);
}

/** The start of a body that is not a web page. */
async function shortText({ headers, body }: Response): Promise<string> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of body ?? []) {
    chunks.push(chunk);
    bytes += chunk.length;
    if (bytes > MAX_REASON_BODY_BYTES) break;
  }
  const text = Buffer.concat(chunks).toString().trim();
  return /html|xml/i.test(headers.get('content-type') ?? '') || text.startsWith('<') ? '' : text;
}

function reasonInBody(text: string): string {
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    return text;
  }
  if (!isRecord(json)) return '';
  const parts = [json.error, json.error_description, json.errors].flat();
  const texts = parts.map((part) => (isRecord(part) ? part.message : part));
  return texts.filter((part) => typeof part === 'string').join('; ');
}

/** The server's own words, from the places where huggingface_hub looks for them. Empty if it has none. */
async function reasonOf(response: Response, { token, login }: HubSettings): Promise<string> {
  const inHeader = response.headers.get('x-error-message');
  let reason = inHeader ?? reasonInBody(await shortText(response).catch(() => ''));
  for (const secret of [token, login?.replace('Basic ', '')]) if (secret) reason = reason.replaceAll(secret, '***');
  return EMPTY_REASONS.test(reason) ? '' : reason.replace(/\s+/g, ' ').slice(0, MAX_REASON_CHARACTERS);
}

/** A server that is busy. It may say for how long, and a wait that is too long is left to the user. */
function busy({ status, headers }: Response, answer: string, hasToken: boolean): ModelLoadError {
  const reset =
    status === 429 ? /\br\s*=\s*0\s*;\s*t\s*=\s*(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1] : undefined;
  const seconds = Number(reset ?? headers.get('retry-after')) || 0;
  const advice = status === 429 ? `: too many requests${hasToken ? '' : ' (HF_TOKEN raises the limit)'}` : '';
  if (seconds > (reset === undefined ? MAX_RETRY_AFTER_SECONDS : MAX_RATE_LIMIT_SECONDS)) {
    return failed(`${answer}${advice}; try again in ${seconds} s`);
  }
  // The hub rounds the time to its reset down.
  return new TransientError(answer + advice, (reset === undefined ? seconds : seconds + 1) * 1000);
}

/** The error for a response that is neither a success nor a redirect. */
export async function refusal(
  response: Response,
  { settings, reference, url, proxy }: Attempt,
): Promise<ModelLoadError> {
  const { status, headers } = response;
  const { repo, revision } = reference;
  const { endpoint, token, login } = settings;
  const code = headers.get('x-error-code');
  const reason = await reasonOf(response, settings);
  const quoted = reason && ` ("${reason}")`;
  const answer = `${url.host} answered ${status} for ${repo}${through(proxy)}${quoted}`;
  if (status === 429 || status === 408 || status >= 500) return busy(response, answer, token !== undefined);
  if (url.origin !== new URL(endpoint).origin) return failed(answer);

  const logIn = login
    ? 'check the user and password in HF_ENDPOINT'
    : token
      ? 'check that HF_TOKEN is valid and may read it'
      : 'set HF_TOKEN to a token that may read it';
  if (code === 'GatedRepo' && reason) {
    return failed(`${repo} is gated${quoted}: see ${endpoint}/${repo}${token ? '' : `, and ${logIn}`}`);
  }
  if (code === 'GatedRepo' || (status === 403 && !reason)) {
    const cause = code === 'GatedRepo' ? 'is gated' : 'is gated, or blocked by a proxy or mirror';
    return failed(`${repo} ${cause} (HTTP ${status}): accept its terms at ${endpoint}/${repo}, and ${logIn}`);
  }
  if (code === 'RevisionNotFound')
    return new ModelLoadError('NOT_FOUND', `${repo} has no revision ${revision}${quoted}`);
  // Mirrors send no error codes.
  if (code === 'EntryNotFound' || (status === 404 && code === null && url.pathname.includes(`/${repo}/resolve/`))) {
    return new ModelLoadError('NOT_FOUND', `${url.origin}${url.pathname} does not exist${quoted}`);
  }
  const isLoginRefused = headers.get('www-authenticate')?.startsWith('Basic') || /credentials|token/i.test(reason);
  if (status === 401 && code !== 'RepoNotFound' && isLoginRefused) return failed(`${answer}: ${logIn}`);
  // The hub answers 401 for a repository that does not exist, so as not to reveal the private ones.
  if ((status === 401 || status === 404) && !/disabled/i.test(reason)) {
    const advice = `check the spelling; if it is private or gated, ${logIn}`;
    return new ModelLoadError(
      'NOT_FOUND',
      `${repo} is neither a local path nor a model on the hub${quoted}: ${advice}`,
    );
  }
  return failed(answer);
}
