import { createHash, timingSafeEqual } from 'node:crypto';
import type { MiddlewareHandler } from 'hono';
import { cors } from 'hono/cors';
import { show } from '../errors/validate.js';
import { ApiError } from './api-error.js';

/** Whether a URL's host name can only mean this machine. */
export function isLoopback(hostname: string): boolean {
  return /^(localhost|.+\.localhost|127(\.\d{1,3}){3}|\[::1\]|\[::ffff:7f..:[\da-f]{1,4}\])$/.test(hostname);
}

const parseUrl = (text: string) => (URL.canParse(text) ? new URL(text) : undefined);

/** A browser hides such an answer from the page that asked, so the log must say what to do. */
function notAllowed(header: 'host' | 'origin', value: string): ApiError {
  // The hint is made to be pasted into a shell, so it takes nothing but a plain name or URL from the client.
  const isPlain = /^\w[\w.:/+-]{0,199}$/.test(value) && value !== 'null';
  const option = header === 'host' ? 'allowedHosts' : 'allowedOrigins';
  const hint = `to allow it, start the server with --allowed-${header} ${isPlain ? value : header.toUpperCase()} (the option ${option})`;
  const logged = { [header]: value.slice(0, 200), hint };
  return new ApiError(403, `${header}_not_allowed`, `the ${header} ${show(value)} is not allowed; ${hint}`, { logged });
}

/** Refuses other host names, by which a web page could reach a private server through DNS rebinding. */
export function hostGuard(allowed: readonly string[]): MiddlewareHandler {
  return (context, next) => {
    const host = context.req.header('host') ?? new URL(context.req.url).host;
    const hostname = parseUrl(`http://${host}`)?.hostname ?? '';
    if (isLoopback(hostname) || allowed.includes(hostname)) return next();
    throw notAllowed('host', hostname || host);
  };
}

/** Refuses requests from other sites' pages, and answers CORS for those that are allowed. */
export function originGuard(allowed: readonly string[]): MiddlewareHandler {
  const share = cors({
    origin: (origin) => origin,
    exposeHeaders: ['X-Request-Id', 'Request-Id', 'Retry-After', 'X-Should-Retry'],
  });
  return (context, next) => {
    const origin = context.req.header('origin');
    if (origin === undefined) return next();
    if (allowed.includes(origin) || allowed.includes('*')) return share(context, next);
    // Behind a proxy that rewrites Host, only the browser knows that the page is ours.
    const ownPage = context.req.header('sec-fetch-site') === 'same-origin';
    if (ownPage || isSameServer(parseUrl(origin), new URL(context.req.url))) return next();
    throw notAllowed('origin', origin);
  };
}

function isSameServer(origin: URL | undefined, target: URL): boolean {
  if (origin?.port !== target.port) return false;
  return origin.hostname === target.hostname || (isLoopback(origin.hostname) && isLoopback(target.hostname));
}

/** Requires `key`, as OpenAI's or Anthropic's clients send it. Comparing digests hides its length and its characters. */
export function apiKeyGuard(key: string): MiddlewareHandler {
  const digest = (text: string) => createHash('sha256').update(text).digest();
  const expected = digest(key);
  return (context, next) => {
    const bearer = /^Bearer +(.*)$/i.exec(context.req.header('authorization') ?? '')?.[1] ?? '';
    const given = [bearer, context.req.header('x-api-key') ?? ''];
    if (given.some((each) => timingSafeEqual(digest(each), expected))) return next();
    throw new ApiError(
      401,
      'invalid_api_key',
      'the API key is missing or wrong; send it as "Authorization: Bearer KEY" or "x-api-key: KEY"',
    );
  };
}
