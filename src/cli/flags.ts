import { type Command, CommanderError, Option } from 'commander';
import { invalidArgument } from '../errors/index.js';
import { checkGenerationConfig } from '../generation/options.js';
import type { GenerationConfig } from '../generation/types.js';
import { checkLoadOptions } from '../load/options.js';
import type { LoadOptions } from '../load/types.js';
import {
  collectIds,
  collectText,
  parseBytes,
  parseDraft,
  parseJson,
  parseLogitBias,
  parseNumber,
  parseTemplate,
  parseToolChoice,
} from './values.js';

export { parseBytes, parseNumber };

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
  new Option('--chat-template <jinja|file>', "a chat template in place of the model's").argParser(parseTemplate),
  new Option('--draft <model>', 'a small model that guesses tokens ahead').argParser(parseDraft),
  new Option('--draft-quantize <type>', 'quantize it; alone, the model itself guesses').choices(['int8', 'int4']),
  new Option('--weight-cache [folder]', 'keep the packed weights on disk, to start faster next time'),
  new Option('--no-weight-cache', 'pack the weights anew'),
  number('--threads <count>', 'compute threads (default: physical cores)'),
  revisionFlag(),
];

const generationFlags = () => [
  number('-n, --max-new-tokens <count>', 'most tokens to generate (default: until the end token)'),
  number('--min-new-tokens <count>', 'tokens to generate before an end token may come'),
  number('-t, --temperature <number>', '0 is greedy; above 0 samples'),
  ...switchPair('do-sample', 'sample, at temperature 1 unless one is set', 'be greedy, whatever the checkpoint says'),
  number('--top-k <count>', 'sample among this many tokens'),
  number('--top-p <number>', 'sample among the tokens that hold this much probability'),
  number('--min-p <number>', 'drop tokens below this fraction of the likeliest'),
  number('--repetition-penalty <number>', 'above 1, discourages tokens seen before'),
  number('--presence-penalty <number>', 'subtracted from each token already generated'),
  number('--frequency-penalty <number>', 'subtracted once for each time a token was generated'),
  new Option('--logit-bias <id=bias>', "added to a token's logit; repeatable, or JSON").argParser(parseLogitBias),
  // Its "no" is part of the option's name, and negates nothing.
  Object.assign(number('--no-repeat-ngram-size <count>', 'no run of this many tokens comes twice'), { negate: false }),
  new Option('--bad-words <text>', 'a word that the answer never completes; repeatable').argParser(collectText),
  new Option('--suppress-tokens <ids>', 'tokens that are never chosen').argParser(collectIds),
  new Option('--begin-suppress-tokens <ids>', 'tokens that may not begin the answer').argParser(collectIds),
  new Option('--allowed-tokens <ids>', 'the only tokens that may be chosen, such as 5,6,7').argParser(collectIds),
  number('--seed <integer>', 'makes sampling repeatable'),
  new Option('--stop <text>', 'text that ends the answer; repeatable').argParser(collectText),
  new Option('--stop-tokens <ids>', 'more tokens that end the answer').argParser(collectIds),
  new Option('--include-stop', 'keep the stop text in the answer'),
  ...switchPair('skip-special-tokens', 'leave control tokens out of the text (default)', 'spell control tokens out'),
  new Option('--ignore-eos', 'go on past end tokens'),
  number('--logprobs <count>', 'report log-probabilities, with this many alternatives'),
  json('--json-schema <json|file>', 'make the answer fit a JSON Schema'),
  new Option('--regex <pattern>', 'make the answer match a regular expression'),
  json('--tools <json|file>', "functions that the model may call, in OpenAI's shape"),
  new Option('--tool-choice <choice>', "auto, none, required, or a tool's name").argParser(parseToolChoice),
  ...switchPair('parallel-tool-calls', 'allow several calls in one answer (default)', 'end after the first call'),
  new Option('--reasoning-effort <level>', 'how much the model reasons').choices(['none', 'low', 'medium', 'high']),
  number('--max-reasoning-tokens <count>', 'close the reasoning after this many tokens'),
  new Option('--continue-final-message', 'continue the last message rather than answer it'),
  new Option('--template <name|jinja>', "which of the model's chat templates to use"),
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
export function addGenerationFlags(command: Command): Command {
  const flags = generationFlags();
  flags.splice(1, 0, number('--max-tokens <count>', 'the same, under the name that other programs use'));
  addFlags(command, 'Generation:', flags);
  return command.on('option:max-tokens', () =>
    command.setOptionValue('maxNewTokens', command.getOptionValue('maxTokens')),
  );
}

/** The load options that were given to a command, checked before any model is fetched. */
export function loadOptionsOf(command: Command): LoadOptions {
  const { draftQuantize: quantize, ...options } = valuesOf(command, loadFlags());
  return checkLoadOptions(quantize ? { ...options, draft: { ...(options.draft as object), quantize } } : options);
}

/** The generation options that were given to a command, checked before any model is fetched. */
export const generationConfigOf = (command: Command) => checkGenerationConfig(valuesOf(command, generationFlags()));

const squashed = (name: string) => name.replace(/[-_]/g, '').toLowerCase();

/** The generation option that `name` stands for, however it is spelled: `top-p`, `top_p` or `topP`. */
export function generationOptionNamed(name: string): keyof GenerationConfig {
  const wanted = squashed(name).replace(/^maxtokens$/, 'maxnewtokens');
  const names = [...new Set(generationFlags().map((flag) => flag.attributeName()))];
  const option = names.find((each) => squashed(each) === wanted);
  if (option !== undefined) return option as keyof GenerationConfig;
  throw invalidArgument(`there is no option ${name}; the options are ${names.map(kebabCase).join(', ')}`);
}

/** The name of an option's flag, without its dashes. */
export const kebabCase = (option: string) => option.replace(/[A-Z]/g, '-$&').toLowerCase();

/** One generation option, from the text that its flag would take. A switch takes `true`, `false` or nothing. */
export function parseSetting(option: keyof GenerationConfig, text: string): GenerationConfig {
  const flag = generationFlags().find((each) => each.attributeName() === option) as Option;
  if (!flag.required) {
    const isOn = /^(|true|on)$/i.test(text) || (/^(false|off)$/i.test(text) ? false : text);
    return checkGenerationConfig({ [option]: isOn });
  }
  try {
    return checkGenerationConfig({ [option]: flag.parseArg ? flag.parseArg(text, undefined) : text });
  } catch (error) {
    throw error instanceof CommanderError ? invalidArgument(`${kebabCase(option)}: ${error.message}`) : error;
  }
}
