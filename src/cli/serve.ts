import { basename, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import type { GenerationConfig } from '../generation/types.js';
import { loadModel } from '../load/index.js';
import type { LoadOptions, LoadProgress } from '../load/types.js';
import type { Model } from '../model/types.js';
import type { Logger, ServeOptions } from '../server/index.js';
import { parseBytes, parseNumber } from './flags.js';

/** The flags of `serve`, besides those for loading and generation. */
export interface ServeFlags extends Pick<ServeOptions, 'host' | 'port' | 'apiKey' | 'modelName' | 'maxBodyBytes'> {
  embeddingModel?: string;
  allowedHost?: string[];
  allowedOrigin?: string[];
  requestTimeout?: number;
  drainTimeout?: number;
  logLevel: string;
}

const STOP_SIGNALS = ['SIGTERM', 'SIGINT'] as const;
const REPEATED_SIGNAL_MS = 250;
const PROGRESS_INTERVAL_MS = 5000;

const collect = (text: string, earlier: string[] = []) => [...earlier, ...text.split(',').map((each) => each.trim())];
const milliseconds = (seconds: number | undefined) => (seconds === undefined ? undefined : Math.round(seconds * 1000));

/** Gives a command the {@link ServeFlags}. */
export function addServeFlags(command: Command): Command {
  const levels = ['debug', 'info', 'error', 'silent'];
  return command
    .option('--host <address>', 'address to listen on (default: 127.0.0.1)')
    .option('--port <number>', 'port to listen on; 0 picks a free one (default: 8080)', parseNumber)
    .addOption(new Option('--api-key <key>', 'bearer token that clients must send').env('TOKENLOOM_API_KEY'))
    .option('--model-name <name>', 'name that clients see (default: the hub id or file name)')
    .option('--embedding-model <model>', 'a second model, for /v1/embeddings')
    .option('--allowed-host <name>', 'accept this name in the Host header; repeatable', collect)
    .option('--allowed-origin <origin>', 'let pages of this origin call the server, or *; repeatable', collect)
    .option('--max-body-bytes <size>', 'largest request (default: 4MiB)', parseBytes)
    .option('--request-timeout <seconds>', 'longest that a request may take (default: 600)', parseNumber)
    .option('--drain-timeout <seconds>', 'time for open requests after SIGTERM (default: 25)', parseNumber)
    .addOption(new Option('--log-level <level>', 'least level that is logged').choices(levels).default('info'));
}

/** Listens, loads the models, and serves until a signal asks it to drain. */
export async function serveCommand(source: string, load: LoadOptions, defaults: GenerationConfig, flags: ServeFlags) {
  // The other commands start without the server's dependencies.
  const { serve } = await import('../server/listen.js');
  const { stderrLogger } = await import('../server/options.js');
  const logger = stderrLogger(flags.logLevel);
  const [model, embeddingModel] = [pending(), pending()];
  const { host, port, apiKey, maxBodyBytes, embeddingModel: embeddingSource } = flags;
  // Listening comes first: a wrong flag or a port in use then costs no download, and probes get an answer.
  const server = await serve(model.promise, {
    host,
    port,
    apiKey,
    maxBodyBytes,
    defaults,
    logger,
    ...(embeddingSource && { embeddingModel: embeddingModel.promise, embeddingModelName: nameOf(embeddingSource) }),
    modelName: flags.modelName ?? nameOf(source),
    allowedHosts: flags.allowedHost,
    allowedOrigins: flags.allowedOrigin,
    requestTimeoutMs: milliseconds(flags.requestTimeout),
    drainTimeoutMs: milliseconds(flags.drainTimeout),
  });
  const { url } = server;
  const { signal, stopped } = stopSignal();
  logger.info({ url }, `listening on ${url} while the model loads`);

  const shared = { signal, onProgress: progressLogger(logger), threads: load.threads };
  const loaded: Model[] = [];
  try {
    loaded.push(await loadModel(source, { ...load, ...shared }));
    if (embeddingSource) loaded.push(await loadModel(embeddingSource, shared));
    model.resolve(loaded[0] as Model);
    embeddingModel.resolve(loaded[1] as Model);
    await server.ready;
    logger.info({ url, ...loaded[0]?.info }, `ready on ${url}`);
    await stopped;
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await server.close();
    await Promise.all(loaded.map((each) => each.dispose()));
  }
}

function pending() {
  let resolve: (model: Model) => void = () => {};
  const promise = new Promise<Model>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}

/** The first signal asks to stop. A second one ends the process, even as process 1, which has no default action. */
function stopSignal() {
  const controller = new AbortController();
  let firstAt = Number.POSITIVE_INFINITY;
  const stop = () => {
    // Under npx one Ctrl-C arrives twice: from the terminal, and passed on by npm.
    if (performance.now() - firstAt > REPEATED_SIGNAL_MS) process.exit(1);
    firstAt = Math.min(firstAt, performance.now());
    controller.abort();
  };
  for (const name of STOP_SIGNALS) process.on(name, stop);
  const stopped = new Promise((settle) => controller.signal.addEventListener('abort', settle));
  return { signal: controller.signal, stopped };
}

/** Clients see a hub id whole, and of a path only its last part. */
function nameOf(source: string): string {
  const isHubId = /^\w[\w.-]*\/[\w.:-]+$/.test(source) && !/\.gguf$/i.test(source);
  return isHubId ? source : basename(resolve(source)).replace(/(.)\.gguf$/i, '$1') || 'model';
}

function progressLogger(logger: Logger): (progress: LoadProgress) => void {
  let loggedAt = performance.now();
  return (progress) => {
    if (performance.now() - loggedAt < PROGRESS_INTERVAL_MS) return;
    loggedAt = performance.now();
    logger.info(progress, 'loading');
  };
}
