import { once } from 'node:events';
import type { Command } from 'commander';
import { invalidArgument } from '../errors/index.js';
import type { Model } from '../model/types.js';
import { encodingFlag, examples, modelCommand, withModel } from './action.js';
import { addLoadFlags, loadOptionsOf, parseNumber } from './flags.js';
import { streamLines } from './input.js';
import { noteIgnoredInput } from './piped.js';

type EmbedFlags = Parameters<Model['embed']>[1] & { file?: string; encoding?: string };

/** The shortest decimal that gives this float32 back. As a double it would print with twice the digits. */
function shortest(value: number): number {
  for (let digits = 6; digits < 9; digits++) {
    const rounded = Number(value.toPrecision(digits));
    if (Math.fround(rounded) === value) return rounded;
  }
  return Number(value.toPrecision(9));
}

async function embed(model: Model, batches: AsyncIterable<string[]> | string[][], options: EmbedFlags): Promise<void> {
  for await (const texts of batches) {
    for (const vector of await model.embed(texts, options)) {
      if (!process.stdout.write(`[${Array.from(vector, shortest)}]\n`)) await once(process.stdout, 'drain');
    }
  }
}

/** `tokenloom embed`: a line of JSON for each text. */
export function addEmbedCommand(program: Command): void {
  const command = modelCommand(program, 'embed', 'print the vector of each text, as a line of JSON')
    .argument('[text...]', 'the texts (default: each line of --file, or of standard input)')
    .option('-f, --file <path>', 'read the texts from a file, one on each line')
    .addOption(encodingFlag())
    .option('--prompt-name <name>', "put one of the model's prompts before each text, such as query")
    .option('--prompt <text>', 'put this before each text')
    .option('--dimensions <count>', 'cut each vector to this length', parseNumber)
    .option('--truncate', 'cut a text that is too long (default)')
    .option('--no-truncate', 'refuse a text that is too long')
    .addHelpText(
      'after',
      examples(
        'tokenloom embed sentence-transformers/all-MiniLM-L6-v2 "A loom" "A cloth"',
        'tokenloom embed intfloat/e5-small-v2 --prompt "passage: " < lines.txt > vectors.jsonl',
      ),
    )
    .action((source: string, texts: string[], flags: EmbedFlags & Record<string, unknown>) => {
      const { file, encoding } = flags;
      const given = ['promptName', 'prompt', 'dimensions', 'truncate'].filter((name) => flags[name] !== undefined);
      const options = Object.fromEntries(given.map((name) => [name, flags[name]]));
      const areGiven = texts.length > 0 && texts.join() !== '-';
      if (areGiven && file !== undefined) throw invalidArgument('give texts or --file, not both');
      if (areGiven) noteIgnoredInput('piped input is ignored, as texts are given\n');
      else if (texts.length === 0 && file === undefined && process.stdin.isTTY) {
        throw invalidArgument('there is no text; give it as an argument, with --file, or through a pipe');
      }
      const batches = areGiven ? [texts] : streamLines(file ?? '-', encoding);
      return withModel(source, loadOptionsOf(command), (model) => embed(model, batches, options));
    });
  addLoadFlags(command);
}
