import { cpus } from 'node:os';
import type { Command } from 'commander';
import { invalidArgument } from '../errors/index.js';
import { checkInteger } from '../errors/validate.js';
import type { LoadOptions } from '../load/types.js';
import type { Model } from '../model/types.js';
import { examples, interruptible, modelCommand, withModel } from './action.js';
import { addLoadFlags, loadOptionsOf, parseNumber } from './flags.js';
import { formatBytes, formatTable, printJson, remark } from './terminal.js';

/** The sizes of a benchmark run. */
interface BenchFlags {
  promptTokens: number;
  newTokens: number;
  streams: number;
  rounds: number;
  json?: boolean;
}

/** Tokens per second over the rounds. */
interface Spread {
  median: number;
  min: number;
  max: number;
}

const SHORT_PROMPT = 4;

/** Checks the flags, and returns the options to load with: no request may profit from an earlier one. */
function benchLoadOptions(flags: BenchFlags, options: LoadOptions): LoadOptions {
  checkInteger('--prompt-tokens', flags.promptTokens, 1);
  checkInteger('--new-tokens', flags.newTokens, 2);
  checkInteger('--streams', flags.streams, 1, 1024);
  checkInteger('--rounds', flags.rounds, 1, 1000);
  return { prefixCache: false, maxSequences: flags.streams, ...options };
}

function spreadOf(speeds: number[]): Spread {
  const sorted = speeds.toSorted((a, b) => a - b);
  const at = (index: number) => sorted[index] ?? Number.NaN;
  const middle = (sorted.length - 1) / 2;
  return { median: (at(Math.floor(middle)) + at(Math.ceil(middle))) / 2, min: at(0), max: at(sorted.length - 1) };
}

async function measure(model: Model, flags: BenchFlags, signal: AbortSignal) {
  const generate = (promptTokens: number, maxNewTokens: number) => {
    const ids = Array.from({ length: promptTokens }, () => Math.floor(Math.random() * model.info.vocabSize));
    return model.generate(ids, { maxNewTokens, temperature: 0, ignoreEos: true, speculate: false, signal });
  };
  const speedOf = async (tokens: number, work: () => Promise<unknown>) => {
    const start = performance.now();
    await work();
    return (1000 * tokens) / (performance.now() - start);
  };
  const { promptTokens, newTokens, streams, rounds } = flags;
  const decode = () => generate(SHORT_PROMPT, newTokens);
  const speeds = { prompt: [] as number[], decode: [] as number[], streams: [] as number[] };
  // Once unmeasured, to bring the weights and the scratch memory in.
  await generate(Math.min(promptTokens, 32), 1);
  for (let round = 1; round <= rounds; round++) {
    remark(`round ${round} of ${rounds}\n`);
    speeds.prompt.push(await speedOf(promptTokens, () => generate(promptTokens, 1)));
    speeds.decode.push((await decode()).timing.tokensPerSecond);
    speeds.streams.push(await speedOf(streams * newTokens, () => Promise.all(Array.from({ length: streams }, decode))));
  }
  return { prompt: spreadOf(speeds.prompt), decode: spreadOf(speeds.decode), streams: spreadOf(speeds.streams) };
}

async function bench(model: Model, given: BenchFlags, signal: AbortSignal): Promise<void> {
  const { architecture, parameters, weightBytes, kernel, threads, contextLength } = model.info;
  if (contextLength < SHORT_PROMPT + 2) throw invalidArgument(`a context of ${contextLength} is too short to measure`);
  const sizes = {
    promptTokens: Math.min(given.promptTokens, contextLength - 1),
    newTokens: Math.min(given.newTokens, contextLength - SHORT_PROMPT),
    streams: given.streams,
    rounds: given.rounds,
  };
  const tokensPerSecond = await measure(model, sizes, signal);
  const cpu = cpus()[0]?.model.trim() ?? 'unknown';
  const residentBytes = process.memoryUsage.rss();
  if (given.json) {
    const facts = { architecture, parameters, weightBytes, residentBytes, cpu, kernel, threads };
    printJson({ ...facts, ...sizes, tokensPerSecond });
    return;
  }
  const row = (name: string, { median, min, max }: Spread) => [name, ...[median, min, max].map((x) => x.toFixed(1))];
  const table = formatTable([
    [`tokens/s in ${sizes.rounds} rounds`, 'median', 'slowest', 'fastest'],
    row(`prompt of ${sizes.promptTokens}`, tokensPerSecond.prompt),
    row('one stream', tokensPerSecond.decode),
    row(`${sizes.streams} streams, total`, tokensPerSecond.streams),
  ]);
  const memory = `${formatBytes(weightBytes)} of weights, ${formatBytes(residentBytes)} resident`;
  process.stdout.write(`${cpu}, kernel ${kernel}, ${threads} threads\n${architecture}, ${memory}\n\n${table}`);
}

/** `tokenloom bench`: tokens per second on a prompt, in one stream and in several. */
export function addBenchCommand(program: Command): void {
  const command = modelCommand(program, 'bench', 'measure tokens per second on this machine')
    .option('--prompt-tokens <count>', 'length of the prompt', parseNumber, 512)
    .option('--new-tokens <count>', 'tokens that each stream generates', parseNumber, 64)
    .option('--streams <count>', 'streams that generate at once', parseNumber, 8)
    .option('--rounds <count>', 'times to repeat each measurement', parseNumber, 3)
    .option('--json', 'print JSON')
    .addHelpText('after', examples('tokenloom bench HuggingFaceTB/SmolLM2-360M-Instruct --quantize int4'))
    .action((source: string, flags: BenchFlags) =>
      withModel(source, benchLoadOptions(flags, loadOptionsOf(command)), (model) =>
        interruptible((signal) => bench(model, flags, signal)),
      ),
    );
  addLoadFlags(command);
}
