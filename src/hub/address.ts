import { unescape as percentDecode } from 'node:querystring';
import { invalidArgument } from '../errors/index.js';
import { showWithoutSecrets } from './text.js';

/** A server that an environment variable names. */
export interface Address {
  /** Without a user, a password or a slash at the end, and so fit to be shown. */
  url: string;
  /** The user and password, as the value of an authorization header. */
  login: string | undefined;
}

/** Reads the value of the variable `name`. */
export function parseAddress(name: string, value: string): Address {
  const url = /^https?:\/\//i.test(value) && URL.canParse(value) ? new URL(value) : undefined;
  // An `@` after the host is the end of a password that has a slash in it.
  if (url === undefined || (url.pathname + url.search + url.hash).includes('@')) {
    const form = 'a URL that starts with https:// or http://, with any password percent-encoded';
    throw invalidArgument(`${name} must be ${form}, got ${showWithoutSecrets(value)}`);
  }
  const pair = `${percentDecode(url.username)}:${percentDecode(url.password)}`;
  return {
    url: (url.origin + url.pathname).replace(/\/+$/, ''),
    login: pair === ':' ? undefined : `Basic ${Buffer.from(pair).toString('base64')}`,
  };
}
