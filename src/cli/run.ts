import type { Message } from '../chat/types.js';
import { invalidArgument } from '../errors/index.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { printAnswer, statistics } from './answer.js';
import { readPrompt } from './input.js';
import { remark } from './terminal.js';

/** The flags of `run` that are no library options. */
export interface RunFlags {
  file?: string;
  encoding?: string;
  chat?: boolean;
  system?: string;
  json?: boolean;
}

/** The prompt, from the argument, the file or standard input. */
export async function promptOf(argument: string | undefined, { file, encoding }: RunFlags): Promise<string> {
  if (argument !== undefined && file !== undefined) throw invalidArgument('give a prompt or --file, not both');
  if (argument !== undefined && argument !== '-') return argument;
  const isGiven = argument !== undefined || file !== undefined;
  const prompt = isGiven || !process.stdin.isTTY ? await readPrompt(file ?? '-', encoding) : '';
  if (prompt === '')
    throw invalidArgument('the prompt is empty; give it as an argument, with --file, or through a pipe');
  return prompt;
}

/** The messages that a conversation starts with. */
export function openingMessages(system: string | undefined): Message[] {
  return system === undefined ? [] : [{ role: 'system', content: system }];
}

/** `tokenloom run`: one completion. */
export async function runCommand(
  model: Model,
  prompt: string,
  config: GenerationConfig,
  flags: RunFlags,
): Promise<void> {
  const isChat = Boolean(flags.chat || flags.system !== undefined || config.tools || config.templateArgs);
  const input = isChat ? [...openingMessages(flags.system), { role: 'user' as const, content: prompt }] : prompt;
  if (flags.json) {
    const completion = await model.generate(input, config);
    process.stdout.write(`${JSON.stringify(completion)}\n`);
    return remark(statistics(completion));
  }
  // On a terminal the continuation reads on from the prompt.
  if (!isChat && process.stdout.isTTY && process.stderr.isTTY) {
    if (model.tokenizer.chatTemplate() !== undefined) remark('continuing the text; --chat would answer it instead\n');
    remark(prompt.length > 400 ? `…${prompt.slice(-400)}` : prompt);
  }
  await printAnswer(model, input, config);
  config.signal?.throwIfAborted();
}
