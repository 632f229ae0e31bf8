import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { expandHome } from '../load/source.js';
import { type Address, parseAddress } from './address.js';

/** What Hugging Face's environment variables say. */
export interface HubSettings {
  /** Without a user, a password or a slash at the end. */
  endpoint: string;
  /** The endpoint's user and password, as an authorization header. As in huggingface_hub, they displace the token. */
  login: string | undefined;
  cache: string;
  token: string | undefined;
  offline: boolean;
  symlinks: boolean;
  /** How long a response may stay silent. */
  timeoutMs: number;
}

const DEFAULT_TIMEOUT_SECONDS = 30;
/** Longer delays overflow a timer, which then fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

const variable = (name: string) => process.env[name]?.trim() || undefined;
const isOn = (name: string) => /^(1|on|yes|true)$/i.test(variable(name) ?? '');

function pathVariable(name: string): string | undefined {
  const path = variable(name)?.replace(/\$\{?(\w+)\}?/g, (whole, inner: string) => process.env[inner] ?? whole);
  return path && resolve(expandHome(path));
}

function readToken(home: string): string | undefined {
  if (isOn('HF_HUB_DISABLE_IMPLICIT_TOKEN')) return undefined;
  try {
    const file = pathVariable('HF_TOKEN_PATH') ?? join(home, 'token');
    return (
      variable('HF_TOKEN') ?? variable('HUGGING_FACE_HUB_TOKEN') ?? (readFileSync(file, 'utf8').trim() || undefined)
    );
  } catch {
    return undefined;
  }
}

/** The hub's address. */
export function hubAddress(): Address {
  return parseAddress('HF_ENDPOINT', variable('HF_ENDPOINT') ?? 'https://huggingface.co');
}

const hubHome = () =>
  pathVariable('HF_HOME') ?? join(pathVariable('XDG_CACHE_HOME') ?? join(homedir(), '.cache'), 'huggingface');

/** Where huggingface_hub has other libraries keep what they make from models. */
export const assetsFolder = () => pathVariable('HF_ASSETS_CACHE') ?? join(hubHome(), 'assets');

/** Reads the environment as it is now. */
export function hubSettings(): HubSettings {
  const home = hubHome();
  const seconds = Number(variable('HF_HUB_DOWNLOAD_TIMEOUT'));
  const { url: endpoint, login } = hubAddress();
  return {
    endpoint,
    login,
    cache: pathVariable('HF_HUB_CACHE') ?? pathVariable('HUGGINGFACE_HUB_CACHE') ?? join(home, 'hub'),
    token: readToken(home),
    offline: isOn('HF_HUB_OFFLINE') || isOn('TRANSFORMERS_OFFLINE'),
    symlinks: !isOn('HF_HUB_DISABLE_SYMLINKS'),
    timeoutMs: Math.min((seconds > 0 ? seconds : DEFAULT_TIMEOUT_SECONDS) * 1000, MAX_TIMER_MS),
  };
}
