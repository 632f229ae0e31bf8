import { type Command, Option } from 'commander';
import type { GenerationConfig } from '../generation/types.js';
import { loadModel } from '../load/index.js';
import type { LoadOptions, LoadProgress } from '../load/types.js';
import type { Model } from '../model/types.js';
import type { Logger, ModelEntry, ServeOptions } from '../server/index.js';
import { examples } from './action.js';
import { adapterScaleOf, addServedAdapterFlags, type ServedAdapter } from './adapters.js';
import {
  addGenerationFlags,
  addLoadFlags,
  generationConfigOf,
  loadOptionsOf,
  parseBytes,
  parseNumber,
} from './flags.js';
import { printableName, withProgress } from './terminal.js';

/** The flags of `serve`, besides those for loading and generation. */
interface ServeFlags
  extends Pick<ServeOptions, 'host' | 'port' | 'apiKey' | 'modelName' | 'maxBodyBytes' | 'responseStoreBytes'> {
  embeddingModel?: string;
  adapter?: ServedAdapter[];
  adapterScale?: number;
  allowedHost?: string[];
  allowedOrigin?: string[];
  requestTimeout?: number;
  drainTimeout?: number;
  logLevel: string;
}

const EXAMPLES = examples(
  'tokenloom serve HuggingFaceTB/SmolLM2-360M-Instruct',
  'tokenloom serve ./chat.gguf sentence-transformers/all-MiniLM-L6-v2 --port 8000',
  'tokenloom serve ./chat.gguf --allowed-origin http://localhost:3000',
);

/** The load options that describe one checkpoint, and so go to the first model only. */
const FIRST_MODEL_OPTIONS = ['revision', 'chatTemplate', 'draft'];
const STOP_SIGNALS = ['SIGTERM', 'SIGINT'] as const;
const REPEATED_SIGNAL_MS = 250;
const PROGRESS_INTERVAL_MS = 5000;

const collect = (text: string, earlier: string[] = []) => [...earlier, ...text.split(',').map((each) => each.trim())];
const milliseconds = (seconds: number | undefined) => (seconds === undefined ? undefined : Math.round(seconds * 1000));

/** Adds the command `serve`. */
export function addServeCommand(program: Command): void {
  const levels = ['debug', 'info', 'warn', 'error', 'silent'];
  const command: Command = program
    .command('serve')
    .description("serve models over OpenAI's and Anthropic's HTTP APIs")
    .argument('<model...>', "folders, .gguf files or hub ids; a request's `model` picks one")
    .option('--host <address>', 'address to listen on (default: 127.0.0.1)')
    .option('--port <number>', 'port to listen on; 0 picks a free one (default: 8080)', parseNumber)
    .addOption(new Option('--api-key <key>', 'key that clients must send').env('TOKENLOOM_API_KEY'))
    .option('--model-name <name>', "the first model's name for clients (default: the hub id or file name)")
    .option('--embedding-model <model>', 'a further model, for /v1/embeddings, which takes no load flag but --threads')
    .option('--allowed-host <name>', 'accept this name in the Host header; repeatable', collect)
    .option('--allowed-origin <origin>', 'let pages of this origin call the server, or *; repeatable', collect)
    .option('--max-body-bytes <size>', 'largest request (default: 4MiB)', parseBytes)
    .option('--response-store-bytes <size>', 'memory for stored Responses; 0 keeps none (default: 64MiB)', parseBytes)
    .option('--request-timeout <seconds>', 'longest that a request may take (default: 600)', parseNumber)
    .option('--drain-timeout <seconds>', 'time for open requests after SIGTERM (default: 25)', parseNumber)
    .addOption(new Option('--log-level <level>', 'least level that is logged').choices(levels).default('info'))
    .addHelpText('after', EXAMPLES)
    .action((sources: string[], flags: ServeFlags) =>
      serveCommand(sources, loadOptionsOf(command), generationConfigOf(command), {
        ...flags,
        adapterScale: adapterScaleOf(command),
      }),
    );
  addLoadFlags(addGenerationFlags(addServedAdapterFlags(command)));
}

/** Listens, loads the models, and serves until a signal asks it to drain. */
async function serveCommand(sources: string[], load: LoadOptions, defaults: GenerationConfig, flags: ServeFlags) {
  // The other commands start without the server's dependencies.
  const { serve } = await import('../server/listen.js');
  const { stderrLogger, writeStderr } = await import('../server/log.js');
  const logger = stderrLogger(flags.logLevel);
  const [entries, embeddingModel] = [pending<ModelEntry[]>(), pending<Model>()];
  const { host, port, apiKey, modelName, maxBodyBytes, responseStoreBytes, embeddingModel: embeddingSource } = flags;
  // Listening comes first: a wrong flag or a port in use then costs no download, and probes get an answer.
  const server = await serve(entries.promise, {
    ...{ host, port, apiKey, modelName, maxBodyBytes, responseStoreBytes, defaults, logger },
    ...(embeddingSource && { embeddingModel: embeddingModel.promise }),
    allowedHosts: flags.allowedHost,
    allowedOrigins: flags.allowedOrigin,
    requestTimeoutMs: milliseconds(flags.requestTimeout),
    drainTimeoutMs: milliseconds(flags.drainTimeout),
  });
  const { url } = server;
  const { signal, stopped } = stopSignal();
  const forPeople = process.stderr.isTTY && flags.logLevel !== 'silent';
  if (!forPeople) logger.info({ url }, `listening on ${url} while the model loads`);
  // A plain line would break a log of JSON.
  if (!forPeople && process.listenerCount('warning') > 0) {
    process.removeAllListeners('warning').on('warning', ({ name, message }) => logger.warn({ type: name }, message));
  }

  const loaded: Model[] = [];
  const watching = <Result>(work: (onProgress: LoadOptions['onProgress']) => Promise<Result>) =>
    forPeople ? withProgress(work) : work(progressLogger(logger));
  async function open(source: string, options: LoadOptions): Promise<Model> {
    const model = await watching((onProgress) => loadModel(source, { ...options, signal, onProgress }));
    loaded.push(model);
    return model;
  }
  try {
    const shared = Object.fromEntries(Object.entries(load).filter(([name]) => !FIRST_MODEL_OPTIONS.includes(name)));
    const list: ModelEntry[] = [];
    for (const source of sources) {
      list.push({ model: await open(source, list.length === 0 ? load : shared) });
    }
    for (const { name, source } of flags.adapter ?? []) {
      const [model, scale] = [loaded[0] as Model, flags.adapterScale];
      const adapter = await watching((onProgress) => model.loadAdapter(source, { scale, signal, onProgress }));
      list.push({ model, name: name ?? adapter.name, defaults: { adapter } });
    }
    if (embeddingSource) embeddingModel.resolve(await open(embeddingSource, { threads: load.threads }));
    entries.resolve(list);
    await server.ready;
    const models = server.modelNames();
    if (forPeople) writeStderr(greeting(url, models));
    else logger.info({ url, models, ...loaded[0]?.info }, `ready on ${url}`);
    await stopped;
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await server.close();
    await Promise.all(loaded.map((each) => each.dispose()));
  }
}

function greeting(url: string, models: readonly string[]): string {
  return `Serving ${models.map(printableName).join(', ')} at ${url}
  Open that address to chat. It is also the base URL for Anthropic's clients; OpenAI's take ${url}/v1
  Ctrl-C stops the server.
`;
}

function pending<Value>() {
  let resolve: (value: Value) => void = () => {};
  const promise = new Promise<Value>((settle) => {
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

function progressLogger(logger: Logger): (progress: LoadProgress) => void {
  let loggedAt = performance.now();
  return (progress) => {
    if (performance.now() - loggedAt < PROGRESS_INTERVAL_MS) return;
    loggedAt = performance.now();
    logger.info(progress, 'loading');
  };
}
