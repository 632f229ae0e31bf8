import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { expandHome } from '../load/source.js';

/** What Hugging Face's environment variables say. */
export interface HubSettings {
  /** Without a slash at the end. */
  endpoint: string;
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
export function hubEndpoint(): string {
  const endpoint = (variable('HF_ENDPOINT') ?? 'https://huggingface.co').replace(/\/+$/, '');
  if (/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint)) return endpoint;
  throw invalidArgument(`HF_ENDPOINT must be a URL that starts with https:// or http://, got ${show(endpoint)}`);
}

/** Reads the environment as it is now. */
export function hubSettings(): HubSettings {
  const home =
    pathVariable('HF_HOME') ?? join(pathVariable('XDG_CACHE_HOME') ?? join(homedir(), '.cache'), 'huggingface');
  const seconds = Number(variable('HF_HUB_DOWNLOAD_TIMEOUT'));
  return {
    endpoint: hubEndpoint(),
    cache: pathVariable('HF_HUB_CACHE') ?? pathVariable('HUGGINGFACE_HUB_CACHE') ?? join(home, 'hub'),
    token: readToken(home),
    offline: isOn('HF_HUB_OFFLINE') || isOn('TRANSFORMERS_OFFLINE'),
    symlinks: !isOn('HF_HUB_DISABLE_SYMLINKS'),
    timeoutMs: Math.min((seconds > 0 ? seconds : DEFAULT_TIMEOUT_SECONDS) * 1000, MAX_TIMER_MS),
  };
}
