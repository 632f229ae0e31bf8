import type { Command } from 'commander';
import { invalidArgument, ModelLoadError, TokenloomError } from '../../errors/index.js';
import { examples, interruptible, modelCommand } from '../action.js';
import { readPipedInput } from '../piped.js';
import { addPromptFlags, generatorOf, type PromptFlags } from '../prompting.js';
import { remark } from '../terminal.js';
import { runSlashCommand } from './commands.js';
import { LineReader } from './reader.js';
import { Session } from './session.js';

/** A conversation on the terminal, or with one message for each line of a pipe. */
async function converse(session: Session, encoding: string | undefined): Promise<void> {
  let answering: AbortController | undefined;
  const interrupt = () => (answering ? answering.abort() : reader.interrupt());
  const reader = new LineReader(encoding, interrupt);
  if (reader.isTerminal) remark('/? lists the commands. Ctrl-C stops an answer, and Ctrl-D leaves.\n');
  try {
    for await (const entry of reader.entries()) {
      try {
        if (entry.command !== undefined) {
          if (runSlashCommand(session, entry.command, entry.text) === 'leave') return;
        } else if (entry.text.trim() !== '') {
          answering = new AbortController();
          await session.say(entry.text, answering.signal);
        }
      } catch (error) {
        if (!(reader.isTerminal && error instanceof TokenloomError)) throw error;
        remark(`error: ${error.message}\n`);
      }
      answering = undefined;
    }
    if (reader.isTerminal) process.stderr.write('\n');
  } finally {
    reader.close();
  }
}

/** The message of the command line, followed by what is piped in. */
async function messageOf(words: readonly string[], encoding: string | undefined): Promise<string> {
  const parts = [words.join(' ').replace(/^-$/, ''), await readPipedInput(encoding)].filter((part) => part.trim());
  if (parts.length === 0) throw invalidArgument('the message is empty');
  return parts.join('\n\n');
}

/** `tokenloom chat`: a conversation, or the answer to one message. */
export function addChatCommand(program: Command): void {
  const command = modelCommand(program, 'chat', 'talk with an instruct model, or ask it one thing')
    .argument('[message...]', 'answer this and leave; piped input is added to it')
    .addHelpText(
      'after',
      examples(
        'tokenloom chat HuggingFaceTB/SmolLM2-360M-Instruct',
        'cat notes.txt | tokenloom chat HuggingFaceTB/SmolLM2-360M-Instruct "Summarize"',
        'tokenloom chat ./model.gguf --system "Answer in French." --temperature 0.7',
      ),
    )
    .action(async (source: string, words: string[], flags: PromptFlags) => {
      const withGenerator = generatorOf(source, command);
      const message = words.length > 0 ? await messageOf(words, flags.encoding) : undefined;
      await withGenerator(async (model, config) => {
        if (model.tokenizer.chatTemplate() === undefined && config.template === undefined) {
          const advice = 'use an instruct model, --chat-template, or `tokenloom run`';
          throw new ModelLoadError('UNSUPPORTED', `this model has no chat template; ${advice}`);
        }
        const session = new Session(model, config, flags);
        if (message === undefined) return converse(session, flags.encoding);
        await interruptible(async (signal) => {
          await session.say(message, signal);
          signal.throwIfAborted();
        });
      });
    });
  addPromptFlags(command);
}
