import { type Command, Option } from 'commander';
import { loadModel } from '../load/index.js';
import type { LoadOptions } from '../load/types.js';
import type { Model } from '../model/types.js';
import { checkEncoding } from './input.js';
import { withProgress } from './terminal.js';

/** The reason of a signal that Ctrl-C aborted. */
export class Interrupted extends Error {}

/** Runs `work` with a signal that the first Ctrl-C aborts. A second one ends the process. */
export async function interruptible<Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const controller = new AbortController();
  const abort = () => controller.abort(new Interrupted());
  process.once('SIGINT', abort);
  try {
    return await work(controller.signal);
  } finally {
    process.off('SIGINT', abort);
  }
}

/** Runs a download or a load that shows its progress, and that Ctrl-C stops. */
export function fetching<Result>(work: (options: Pick<LoadOptions, 'onProgress' | 'signal'>) => Promise<Result>) {
  return interruptible((signal) => withProgress((onProgress) => work({ onProgress, signal })));
}

/** Loads a model for as long as `use` takes. */
export async function withModel(source: string, options: LoadOptions, use: (model: Model) => Promise<void>) {
  const model = await fetching((watched) => loadModel(source, { ...options, ...watched }));
  try {
    await use(model);
  } finally {
    await model.dispose();
  }
}

/** Adds a command whose first argument is a model. */
export function modelCommand(program: Command, name: string, summary: string): Command {
  return program
    .command(name)
    .description(summary)
    .argument('<model>', 'a folder, a .gguf file, org/name or org/name:Q4_K_M');
}

/** The end of a command's help. */
export const examples = (...lines: string[]) => `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;

/** The flag that names the code page of a text. */
export const encodingFlag = () =>
  new Option('--encoding <name>', 'code page of the input, if it is neither UTF-8 nor UTF-16').argParser(checkEncoding);
