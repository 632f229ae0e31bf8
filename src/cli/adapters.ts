import { type Command, InvalidArgumentError, Option } from 'commander';
import { invalidArgument } from '../errors/index.js';
import { parseNumber } from './flags.js';

/** An adapter that `serve` offers as a model. Without a name, it has its own. */
export interface ServedAdapter {
  name?: string;
  source: string;
}

const scaleFlag = () =>
  new Option('--adapter-scale <number>', 'multiplies what an adapter adds (default: 1)').argParser(parseNumber);

function collectServed(text: string, earlier: ServedAdapter[] = []): ServedAdapter[] {
  const [, name, source = text] = /^([^=]*)=(.*)$/s.exec(text) ?? [];
  if (name === '' || source === '') throw new InvalidArgumentError('Expected NAME=SOURCE.');
  return [...earlier, { name, source }];
}

function onlyOne(text: string, earlier: string | undefined): string {
  if (earlier !== undefined) throw new InvalidArgumentError('An answer has one adapter at most.');
  return text;
}

/** Gives `run` or `chat` the flags for an adapter. */
export const addAdapterFlags = (command: Command): Command =>
  command
    .option('--adapter <source>', 'a LoRA adapter: a PEFT folder, a .gguf file or a hub id', onlyOne)
    .addOption(scaleFlag());

/** Gives `serve` the flags for adapters. */
export const addServedAdapterFlags = (command: Command): Command =>
  command
    .option('--adapter <name=source>', 'offer a LoRA adapter of the first model as a model; repeatable', collectServed)
    .addOption(scaleFlag());

/** The value of `--adapter-scale`, which needs an adapter. */
export function adapterScaleOf(command: Command): number | undefined {
  const { adapter, adapterScale } = command.opts<{ adapter?: unknown; adapterScale?: number }>();
  if (adapterScale !== undefined && adapter === undefined) throw invalidArgument('--adapter-scale needs --adapter');
  return adapterScale;
}
