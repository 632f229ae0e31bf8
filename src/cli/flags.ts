import { type Command, InvalidArgumentError, Option } from 'commander';
import { checkGenerationConfig } from '../generation/options.js';
import { checkLoadOptions } from '../load/options.js';
import { readTextSync } from './input.js';

/** Parses a flag's value as a decimal number. Its range is checked by the call that takes it. */
export function parseNumber(text: string): number {
  if (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text.trim())) return Number(text);
  throw new InvalidArgumentError('It must be a number, such as 8 or 0.7.');
}

/** Parses a size such as `512MB` (powers of 1000) or `2GiB` (powers of 1024). */
export function parseBytes(text: string): number {
  const [, amount, unit = '', binary] = /^([\d.e]+) *(?:([kmgt])(i)?)?b?$/i.exec(text.trim()) ?? [];
  if (amount === undefined) throw new InvalidArgumentError('It must be a size, such as 512MB or 2GiB.');
  const power = unit ? 'kmgt'.indexOf(unit.toLowerCase()) + 1 : 0;
  return Math.round(parseNumber(amount) * (binary ? 1024 : 1000) ** power);
}

/** Parses JSON that is given in place, or else in the file that `text` names. */
function parseJson(text: string): unknown {
  try {
    return JSON.parse(/^\s*[[{]/.test(text) ? text : readTextSync(text.replace(/^@/, '')));
  } catch (error) {
    throw new InvalidArgumentError(`It must be JSON, or a file that holds JSON: ${(error as Error).message}`);
  }
}

function parseLogitBias(text: string, earlier: object = {}): object {
  const [, id, bias] = /^(\d+)[=:](.+)$/.exec(text) ?? [];
  if (id === undefined || bias === undefined) return { ...earlier, ...(parseJson(text) as object) };
  return { ...earlier, [id]: /^-inf(inity)?$/i.test(bias) ? -Infinity : parseNumber(bias) };
}

function parseToolChoice(text: string): unknown {
  if (['auto', 'none', 'required'].includes(text)) return text;
  return text.startsWith('{') ? parseJson(text) : { type: 'function', function: { name: text } };
}

/** Shells make it hard to type a line break, so `\n`, `\t` and `\\` are read as in a string. */
function collectStop(text: string, earlier: string[] = []): string[] {
  return [...earlier, text.replace(/\\[nt\\]/g, (sequence) => JSON.parse(`"${sequence}"`))];
}

const number = (flags: string, help: string) => new Option(flags, help).argParser(parseNumber);
const json = (flags: string, help: string) => new Option(flags, help).argParser(parseJson);
const switchPair = (name: string, on: string, off: string) => [
  new Option(`--${name}`, on),
  new Option(`--no-${name}`, off),
];

/** The flag that picks a revision of a hub model. */
export const revisionFlag = () => new Option('--revision <name>', 'branch, tag or commit of a hub model');

const loadFlags = () => [
  new Option('--quantize <type>', 'quantize float weights while loading').choices(['int8', 'int4']),
  number('--activation-bits <bits>', '8 is faster, 16 more exact (default: 16 under 200M parameters)'),
  number('--context-length <tokens>', "longest sequence (default: the model's)"),
  new Option('--kv-type <type>', 'precision of the KV cache (default: f16)').choices(['f32', 'f16', 'int8']),
  new Option('--cache-bytes <size>', 'ceiling of the KV cache, such as 2GB').argParser(parseBytes),
  number('--max-sequences <count>', 'requests that generate at once'),
  number('--max-queue <count>', 'requests that may wait'),
  ...switchPair('prefix-cache', 'reuse the work on prompts that begin alike (default)', 'compute every prompt anew'),
  json('--attention <json>', 'sparse attention: {"window":N,"sinks":N} or {"blockSize":N,"blocks":N}'),
  number('--threads <count>', 'compute threads (default: physical cores)'),
  revisionFlag(),
];

const generationFlags = () => [
  number('-n, --max-new-tokens <count>', 'most tokens to generate (default: until the end token)'),
  number('-t, --temperature <number>', '0 is greedy; above 0 samples'),
  ...switchPair('do-sample', 'sample, at temperature 1 unless one is set', 'be greedy, whatever the checkpoint says'),
  number('--top-k <count>', 'sample among this many tokens'),
  number('--top-p <number>', 'sample among the tokens that hold this much probability'),
  number('--min-p <number>', 'drop tokens below this fraction of the likeliest'),
  number('--repetition-penalty <number>', 'above 1, discourages tokens seen before'),
  number('--presence-penalty <number>', 'subtracted from each token already generated'),
  number('--frequency-penalty <number>', 'subtracted once for each time a token was generated'),
  new Option('--logit-bias <id=bias>', "added to a token's logit; repeatable, or JSON").argParser(parseLogitBias),
  number('--seed <integer>', 'makes sampling repeatable'),
  new Option('--stop <text>', 'text that ends the answer; repeatable').argParser(collectStop),
  new Option('--ignore-eos', 'go on past end tokens'),
  number('--logprobs <count>', 'report log-probabilities, with this many alternatives'),
  json('--json-schema <json|file>', 'make the answer fit a JSON Schema'),
  new Option('--regex <pattern>', 'make the answer match a regular expression'),
  json('--tools <json|file>', "functions that the model may call, in OpenAI's shape"),
  new Option('--tool-choice <choice>', "auto, none, required, or a tool's name").argParser(parseToolChoice),
  json('--template-args <json|file>', 'variables for the chat template'),
  ...switchPair('speculate', 'draft tokens from the context (default)', 'decode one token at a time'),
];

function addFlags(command: Command, heading: string, flags: Option[]): Command {
  for (const flag of flags) command.addOption(flag.helpGroup(heading));
  return command;
}

function valuesOf(command: Command, flags: Option[]): Record<string, unknown> {
  const values = flags.map((flag) => [flag.attributeName(), command.getOptionValue(flag.attributeName())]);
  return Object.fromEntries(values.filter(([, value]) => value !== undefined));
}

/** Gives a command one flag for each of the `LoadOptions`. */
export const addLoadFlags = (command: Command) => addFlags(command, 'Loading:', loadFlags());

/** Gives a command one flag for each field of a `GenerationConfig`. */
export const addGenerationFlags = (command: Command) => addFlags(command, 'Generation:', generationFlags());

/** The load options that were given to a command, checked before any model is fetched. */
export const loadOptionsOf = (command: Command) => checkLoadOptions(valuesOf(command, loadFlags()));

/** The generation options that were given to a command, checked before any model is fetched. */
export const generationConfigOf = (command: Command) => checkGenerationConfig(valuesOf(command, generationFlags()));
