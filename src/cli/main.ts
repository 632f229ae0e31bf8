#!/usr/bin/env node
import { Command, CommanderError, Option } from 'commander';
import { TokenloomError } from '../errors/index.js';
import { loadModel } from '../load/index.js';
import { resolveSource } from '../load/source.js';
import type { LoadOptions } from '../load/types.js';
import type { Model } from '../model/types.js';
import { type BenchFlags, benchCommand, benchLoadOptions } from './bench.js';
import { chatCommand } from './chat.js';
import {
  addGenerationFlags,
  addLoadFlags,
  generationConfigOf,
  loadOptionsOf,
  parseNumber,
  revisionFlag,
} from './flags.js';
import { checkEncoding } from './input.js';
import { inspectCommand } from './inspect.js';
import { promptOf, type RunFlags, runCommand } from './run.js';
import { addServeFlags, type ServeFlags, serveCommand } from './serve.js';
import { printable, withProgress } from './terminal.js';

const EXIT = { failure: 1, usage: 2, interrupted: 130 };

class Interrupted extends Error {}

/** Runs `work` with a signal that the first Ctrl-C aborts. A second one ends the process. */
async function interruptible<Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const controller = new AbortController();
  const abort = () => controller.abort(new Interrupted());
  process.once('SIGINT', abort);
  try {
    return await work(controller.signal);
  } finally {
    process.off('SIGINT', abort);
  }
}

async function withModel(source: string, options: LoadOptions, use: (model: Model) => Promise<void>): Promise<void> {
  const load = (signal: AbortSignal) =>
    withProgress((onProgress) => loadModel(source, { ...options, onProgress, signal }));
  const model = await interruptible(load);
  try {
    await use(model);
  } finally {
    await model.dispose();
  }
}

const { version, description } = require('../../../package.json') as { version: string; description: string };
const program = new Command('tokenloom').description(description).version(version).exitOverride();
program.showHelpAfterError('Add --help to see the usage.');

const modelCommand = (name: string, summary: string) =>
  program.command(name).description(summary).argument('<model>', 'a folder, a .gguf file, org/name or org/name:Q4_K_M');
const systemFlag = () => new Option('--system <text>', 'the system message');
const encodingFlag = () =>
  new Option('--encoding <name>', 'code page of the input, if it is neither UTF-8 nor UTF-16').argParser(checkEncoding);

const run = modelCommand('run', 'continue a prompt')
  .argument('[prompt]', 'the text to continue (default: --file, or standard input)')
  .option('-f, --file <path>', 'read the prompt from a file')
  .addOption(encodingFlag())
  .option('--chat', "answer the prompt as a user's message; --system, --tools and --template-args imply it")
  .addOption(systemFlag())
  .option('--json', 'print the whole completion as JSON')
  .action(async (source: string, argument: string | undefined, flags: RunFlags) => {
    const config = generationConfigOf(run);
    const prompt = await promptOf(argument, flags);
    await withModel(source, loadOptionsOf(run), (model) =>
      interruptible((signal) => runCommand(model, prompt, { ...config, signal }, flags)),
    );
  });
addLoadFlags(addGenerationFlags(run));

const chat = modelCommand('chat', 'talk with an instruct model')
  .addOption(systemFlag())
  .addOption(encodingFlag())
  .action((source: string, flags: RunFlags) => {
    const config = generationConfigOf(chat);
    return withModel(source, loadOptionsOf(chat), (model) => chatCommand(model, config, flags));
  });
addLoadFlags(addGenerationFlags(chat));

const serve = modelCommand('serve', "serve a model over OpenAI's HTTP API").action(
  (source: string, flags: ServeFlags) => serveCommand(source, loadOptionsOf(serve), generationConfigOf(serve), flags),
);
addLoadFlags(addGenerationFlags(addServeFlags(serve)));

modelCommand('pull', 'download or update a hub model, and print its path')
  .addOption(revisionFlag())
  .action(async (source: string, { revision }: LoadOptions) => {
    const path = await interruptible((signal) =>
      withProgress((onProgress) => resolveSource(source, { revision, onProgress, signal, refresh: true })),
    );
    process.stdout.write(`${path}\n`);
  });

const inspect = modelCommand('inspect', "show a model's shapes, formats and memory, without reading its weights")
  .option('--tensors', 'list every tensor')
  .option('--json', 'print JSON')
  .action((source: string, flags: { tensors?: boolean; json?: boolean }) =>
    interruptible((signal) => inspectCommand(source, { ...loadOptionsOf(inspect), signal }, flags)),
  );
addLoadFlags(inspect);

const bench = modelCommand('bench', 'measure tokens per second on this machine')
  .option('--prompt-tokens <count>', 'length of the prompt', parseNumber, 512)
  .option('--new-tokens <count>', 'tokens that each stream generates', parseNumber, 64)
  .option('--streams <count>', 'streams that generate at once', parseNumber, 8)
  .option('--rounds <count>', 'times to repeat each measurement', parseNumber, 3)
  .option('--json', 'print JSON')
  .action((source: string, flags: BenchFlags) =>
    withModel(source, benchLoadOptions(flags, loadOptionsOf(bench)), (model) =>
      interruptible((signal) => benchCommand(model, flags, signal)),
    ),
  );
addLoadFlags(bench);

/** Reports a failure, and returns the exit code for it. */
function report(error: unknown): number {
  if (error instanceof Interrupted) return EXIT.interrupted;
  // Commander has printed its own message, and ends --help this way too.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
  const isExpected = error instanceof TokenloomError || (error instanceof Error && 'syscall' in error);
  const text = isExpected ? error.message : error instanceof Error ? error.stack : error;
  process.stderr.write(`error: ${printable(String(text))}\n`);
  return error instanceof TokenloomError && error.code === 'INVALID_ARGUMENT' ? EXIT.usage : EXIT.failure;
}

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : report(error)));

program.parseAsync().catch((error: unknown) => {
  process.exitCode = report(error);
});
