import type { ContentfulStatusCode } from 'hono/utils/http-status';
import { type ErrorCode, TokenloomError } from '../errors/index.js';

/** nginx's status for a client that left. No client sees it: it is for logs and metrics. */
const CLIENT_CLOSED_REQUEST = 499;

const ANTHROPIC_TYPES: Record<number, string> = {
  401: 'authentication_error',
  403: 'permission_error',
  404: 'not_found_error',
  408: 'timeout_error',
  413: 'request_too_large',
  429: 'rate_limit_error',
  500: 'api_error',
  503: 'overloaded_error',
};

interface Details {
  param?: string;
  cause?: unknown;
  logged?: Record<string, string>;
}

/** A failure as clients understand it. */
export class ApiError extends Error {
  override name = 'ApiError';
  readonly status: ContentfulStatusCode;
  readonly code: string;
  /** The field of the body that is at fault. */
  readonly param: string | null;
  /** What the operator must know to put it right. The message may quote the request, and is never logged. */
  readonly logged: Record<string, string> | undefined;

  constructor(status: number, code: string, message: string, details: Details = {}) {
    super(message, { cause: details.cause });
    this.status = status as ContentfulStatusCode;
    this.code = code;
    this.param = details.param ?? null;
    this.logged = details.logged;
  }

  /** In OpenAI's shape. */
  get body() {
    return { error: { message: this.message, type: this.#type, param: this.param, code: this.code } };
  }

  get anthropicBody() {
    const type = ANTHROPIC_TYPES[this.status] ?? 'invalid_request_error';
    return { type: 'error', error: { type, message: this.message } };
  }

  /** The headers that tell a client what to do next. */
  get headers(): Record<string, string> {
    if (this.status === 401) return { 'WWW-Authenticate': 'Bearer' };
    if (this.status === 429 || this.status === 503) return { 'Retry-After': '1' };
    // OpenAI's clients would otherwise run a request that hit the time limit twice more.
    return this.status === 408 ? { 'X-Should-Retry': 'false' } : {};
  }

  get #type(): string {
    if (this.status >= 500) return 'server_error';
    return this.status === 429 ? 'rate_limit_error' : 'invalid_request_error';
  }
}

/** The error for a body that is wrong at `param`. */
export function badRequest(message: string, param?: string): ApiError {
  return new ApiError(400, 'invalid_value', message, { param });
}

/** The reason for cancelling the work of a client that has gone. */
export function clientLeft(): ApiError {
  return new ApiError(CLIENT_CLOSED_REQUEST, 'client_closed_request', 'the client closed the connection');
}

const LIBRARY_ERRORS: Partial<Record<ErrorCode, [status: number, code: string]>> = {
  INVALID_ARGUMENT: [400, 'invalid_value'],
  CONTEXT_OVERFLOW: [400, 'context_length_exceeded'],
  UNSUPPORTED: [400, 'unsupported'],
  QUEUE_FULL: [429, 'queue_full'],
  OUT_OF_MEMORY: [400, 'out_of_memory'],
  DISPOSED: [503, 'model_disposed'],
};

/** What to tell the client of any error. The text of an unexpected one stays in the log. */
export function toApiError(error: unknown): ApiError {
  if (error instanceof ApiError) return error;
  if (error instanceof TokenloomError) {
    const known = LIBRARY_ERRORS[error.code as ErrorCode];
    if (known) return new ApiError(...known, error.message);
  }
  return new ApiError(500, 'internal_error', 'the server failed; its log has the cause', { cause: error });
}
