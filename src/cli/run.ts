import type { Command } from 'commander';
import { chatOptionsOf } from '../chat/options.js';
import { withSystem } from '../conversation/history.js';
import { invalidArgument } from '../errors/index.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { examples, interruptible, modelCommand } from './action.js';
import { printAnswer, printCompletion } from './answer.js';
import { readPrompt } from './input.js';
import { noteIgnoredInput } from './piped.js';
import { addPromptFlags, generatorOf, type PromptFlags } from './prompting.js';
import { remark } from './terminal.js';

interface RunFlags extends PromptFlags {
  file?: string;
  chat?: boolean;
}

/** The prompt, from the argument, the file or standard input. With `--messages` there need be none. */
async function promptOf(argument: string | undefined, { file, encoding, messages }: RunFlags) {
  if (argument !== undefined && file !== undefined) throw invalidArgument('give a prompt or --file, not both');
  const isGiven = (argument ?? file ?? messages) !== undefined;
  const isPiped = argument === '-' || file === '-' || file === '/dev/stdin' || !isGiven;
  if (!isPiped)
    noteIgnoredInput('piped input is ignored, as a prompt is given; `tokenloom chat MODEL MESSAGE` reads both\n');
  if (!isPiped && file === undefined) return argument;
  const prompt = isGiven || !process.stdin.isTTY ? await readPrompt(file ?? '-', encoding) : '';
  if (prompt !== '') return prompt;
  throw invalidArgument('the prompt is empty; give it as an argument, with --file, or through a pipe');
}

async function run(model: Model, prompt: string | undefined, config: GenerationConfig, flags: RunFlags) {
  const { system, messages = [] } = flags;
  const isChat =
    flags.chat || (system ?? flags.messages) !== undefined || Object.keys(chatOptionsOf(config)).length > 0;
  const asked = prompt === undefined ? messages : [...messages, { role: 'user' as const, content: prompt }];
  const text = prompt ?? '';
  const input = isChat ? withSystem(asked, system) : text;
  const couldChat = !isChat && model.tokenizer.chatTemplate() !== undefined;
  // On a terminal the continuation reads on from the prompt.
  const echoes = !isChat && !flags.json && process.stdout.isTTY && process.stderr.isTTY;
  if (echoes && couldChat) remark('continuing the text; --chat would answer it instead\n');
  if (echoes) remark(text.length > 400 ? `…${text.slice(-400)}` : text);

  const completion = flags.json
    ? printCompletion(await model.generate(input, config))
    : await printAnswer(model, model.stream(input, config), { signal: config.signal, isInLine: echoes });
  config.signal?.throwIfAborted();
  if (couldChat && completion?.finishReason === 'stop' && completion.text.trim() === '') {
    remark('the answer is empty: run continues a text, and this instruct model took yours as finished. ');
    remark('To ask it, add --chat or use `tokenloom chat`\n');
  }
}

/** `tokenloom run`: one completion. */
export function addRunCommand(program: Command): void {
  const command = modelCommand(program, 'run', 'continue a text')
    .argument('[prompt]', 'the text to continue (default: --file, or standard input)')
    .option('-f, --file <path>', 'read the prompt from a file')
    .option('--chat', "answer the prompt as a user's message; flags such as --system and --tools imply it")
    .addHelpText(
      'after',
      examples(
        'tokenloom run openai-community/gpt2 "The future of AI" --max-tokens 50 --temperature 0.7',
        'tokenloom run ./model.gguf --chat --file question.txt --json-schema schema.json',
      ),
    )
    .action(async (source: string, argument: string | undefined, flags: RunFlags) => {
      const withGenerator = generatorOf(source, command);
      const prompt = await promptOf(argument, flags);
      await withGenerator((model, config) =>
        interruptible((signal) => run(model, prompt, { ...config, signal }, flags)),
      );
    });
  addPromptFlags(command);
}
