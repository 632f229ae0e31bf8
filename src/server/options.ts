import { invalidArgument } from '../errors/index.js';
import { checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { checkGenerationConfig } from '../generation/options.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { harmless, type Logger, stderrLogger } from './log.js';

/** Options of `createHandler`. */
export interface HandlerOptions {
  /** The first model's name in requests, answers and `/v1/models`. Default: its `info.name`. */
  modelName?: string;
  /** A further model, which answers `/v1/embeddings` unless a request names another embedding model. */
  embeddingModel?: Model | Promise<Model>;
  /** The name of `embeddingModel`. Default: its `info.name`. */
  embeddingModelName?: string;
  /** Values for the fields that a request leaves unset. */
  defaults?: Omit<GenerationConfig, 'signal'>;
  /** If set, every route but `/`, `/health` and `/metrics` needs this key, as a bearer token or in `x-api-key`. */
  apiKey?: string;
  /** The host names that a request's `Host` may have, besides loopback ones. Default: any. */
  allowedHosts?: readonly string[];
  /** Other origins whose pages may call the server, such as `http://localhost:3000`, or `*`. Default: none. */
  allowedOrigins?: readonly string[];
  /** The start of every route's path, such as `/api/llm`, for frameworks that pass the whole URL on. */
  basePath?: string;
  /** The largest body. Default: 4 MiB. */
  maxBodyBytes?: number;
  /** The memory in which Responses are kept for later requests to refer to. 0 keeps none. Default: 64 MiB. */
  responseStoreBytes?: number;
  /** The longest that a request may take, its wait and its stream included. Default: 10 minutes. */
  requestTimeoutMs?: number;
  /** How long draining waits for open requests before it cancels them. Default: 25 seconds. */
  drainTimeoutMs?: number;
  /** `false` for none. Default: JSON lines on stderr. */
  logger?: Logger | false;
}

/** The options with their defaults filled in. @internal */
export type Settings = ReturnType<typeof settingsFrom>;

/** @internal */
export const HANDLER_OPTIONS: readonly (keyof HandlerOptions)[] = [
  'modelName',
  'embeddingModel',
  'embeddingModelName',
  'defaults',
  'apiKey',
  'allowedHosts',
  'allowedOrigins',
  'basePath',
  'maxBodyBytes',
  'responseStoreBytes',
  'requestTimeoutMs',
  'drainTimeoutMs',
  'logger',
];

/** Node's timers fire at once beyond this. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Checks the options, and fills in their defaults. @internal */
export function settingsFrom(options: HandlerOptions) {
  checkOptionNames('the server options', options, HANDLER_OPTIONS);
  const { defaults = {}, basePath = '', logger = stderrLogger() } = options;
  if (typeof basePath !== 'string' || !/^(\/[\w.~-]+)*\/?$/.test(basePath)) {
    throw invalidArgument(`basePath must be a path such as '/api/llm', got ${show(basePath)}`);
  }
  if (logger !== false && [logger?.debug, logger?.info, logger?.error].some((log) => typeof log !== 'function')) {
    throw invalidArgument('logger must be false, or have the methods debug, info and error');
  }
  return {
    modelName: checkName('modelName', options.modelName),
    embeddingModelName: checkName('embeddingModelName', options.embeddingModelName),
    defaults: checkGenerationConfig(defaults),
    apiKey: checkApiKey(options.apiKey),
    allowedHosts: checkList('allowedHosts', options.allowedHosts)?.map(hostName),
    allowedOrigins: checkList('allowedOrigins', options.allowedOrigins)?.map(origin) ?? [],
    basePath: basePath.replace(/\/$/, ''),
    maxBodyBytes: checkInteger('maxBodyBytes', options.maxBodyBytes ?? 4 << 20, 1, 256 << 20),
    responseStoreBytes: checkInteger('responseStoreBytes', options.responseStoreBytes ?? 64 << 20),
    requestTimeoutMs: checkInteger('requestTimeoutMs', options.requestTimeoutMs ?? 600_000, 1, LONGEST_TIMER_MS),
    drainTimeoutMs: checkInteger('drainTimeoutMs', options.drainTimeoutMs ?? 25_000, 0, LONGEST_TIMER_MS),
    logger: harmless(logger),
  };
}

/** @internal */
export function checkName(option: string, name: unknown): string | undefined {
  if (name === undefined || (typeof name === 'string' && name !== '')) return name;
  throw invalidArgument(`${option} must be a string that is not empty, got ${show(name)}`);
}

/** A key that was read from a file ends in a newline. An empty one is usually a variable that was never set. */
function checkApiKey(key: unknown): string | undefined {
  if (key === undefined) return undefined;
  if (typeof key === 'string' && /^[ -~]+$/.test(key.trim())) return key.trim();
  throw invalidArgument('the API key must be printable ASCII, and not empty');
}

function checkList(option: string, list: unknown): string[] | undefined {
  if (list === undefined || (Array.isArray(list) && list.every((item) => typeof item === 'string'))) return list;
  throw invalidArgument(`${option} must be an array of strings, got ${show(list)}`);
}

function hostName(host: string): string {
  const url = host.includes('://') ? host : `http://${host}`;
  if (URL.canParse(url) && !host.includes('*')) return new URL(url).hostname;
  throw invalidArgument(`an allowed host must be a name such as 'llm.example.com', got ${show(host)}`);
}

function origin(text: string): string {
  if (text === '*') return text;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  // Not `url.origin`, which is 'null' for the schemes of browser extensions and desktop apps.
  if (url?.host) return `${url.protocol}//${url.host}`;
  throw invalidArgument(`an allowed origin must be '*' or like 'http://localhost:3000', got ${show(text)}`);
}
