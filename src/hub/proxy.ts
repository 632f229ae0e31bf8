import { BlockList, isIP } from 'node:net';
import type { ProxyAgent } from 'undici';
import { type Address, parseAddress } from './address.js';

/** A proxy, and the variable that names it. */
export interface ProxyAddress extends Address {
  variable: string;
}

/** The name under which a variable is set. As in Python and curl, lower case wins. */
const spellingOf = (name: string) => [name, name.toUpperCase()].find((key) => process.env[key] !== undefined) ?? name;
const settingOf = (name: string) => process.env[spellingOf(name)]?.trim() ?? '';

function isInNetwork(host: string, network: string): boolean {
  const [base = '', bits] = network.split('/');
  const version = isIP(base);
  if (version === 0 || isIP(host) !== version) return false;
  const [family, allBits] = version === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  const list = new BlockList();
  list.addSubnet(base, /^\d+$/.test(bits ?? '') ? Math.min(Number(bits), allBits) : allBits, family);
  return list.check(host, family);
}

/** An entry of `NO_PROXY` is `*`, an address or network, or a domain with its subdomains (only those after a dot). */
function isExempt(url: URL, entry: string): boolean {
  const host = url.hostname.replace(/[[\]]/g, '');
  if (entry === '*' || isInNetwork(host, entry)) return true;
  const [, scheme, name = '', port] = /^(?:(\w+:)\/\/)?(\[.*\]|[^:/]+)(?::(\d+))?\/?$/.exec(entry) ?? [];
  if (scheme !== undefined && scheme !== url.protocol) return false;
  if (port !== undefined && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) return false;
  return name === url.hostname || (name !== '' && host.endsWith(`.${name.replace(/^\*?\./, '')}`));
}

/** The proxy that the environment prescribes for a URL. */
export function proxyFor(url: URL): ProxyAddress | undefined {
  const name = [`${url.protocol.slice(0, -1)}_proxy`, 'all_proxy'].find(settingOf);
  const exemptions = settingOf('no_proxy')
    .toLowerCase()
    .split(/[\s,]+/);
  if (name === undefined || exemptions.some((entry) => isExempt(url, entry))) return undefined;
  const [variable, value] = [spellingOf(name), settingOf(name)];
  return { variable, ...parseAddress(variable, /^\w+:\/\//.test(value) ? value : `http://${value}`) };
}

/** Kept so that connections are reused. */
const agents = new Map<string, ProxyAgent>();

/** What a request says besides its URL. */
export interface Outgoing {
  method: string;
  headers: Record<string, string>;
  signal: AbortSignal;
}

/** One request, whose redirect is not followed. Without a proxy it is the runtime's, as the program has set that up. */
export function fetchOnce(url: URL, proxy: ProxyAddress | undefined, request: Outgoing): Promise<Response> {
  if (proxy === undefined) return fetch(url, { ...request, redirect: 'manual' });
  const undici = require('undici') as typeof import('undici');
  const key = `${proxy.url} ${proxy.login}`;
  // Many proxies open tunnels to port 443 alone, so plain HTTP is forwarded instead.
  const dispatcher =
    agents.get(key) ?? new undici.ProxyAgent({ uri: proxy.url, token: proxy.login, proxyTunnel: false });
  agents.set(key, dispatcher);
  return undici.fetch(url, { ...request, redirect: 'manual', dispatcher }) as Promise<unknown> as Promise<Response>;
}
