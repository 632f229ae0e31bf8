#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { TokenloomError } from '../errors/index.js';
import { examples, Interrupted } from './action.js';
import { addBenchCommand } from './bench.js';
import { addChatCommand } from './chat/index.js';
import { addDownloadCommands } from './downloads.js';
import { addEmbedCommand } from './embed.js';
import { addRunCommand } from './run.js';
import { addServeCommand } from './serve.js';
import { addShowCommand } from './show.js';
import { printable, remark } from './terminal.js';

const EXIT = { failure: 1, usage: 2, interrupted: 130 };

const { version, description } = require('../../../package.json') as { version: string; description: string };
const program = new Command('tokenloom').description(description).version(version).exitOverride();
program.showHelpAfterError('Add --help to see the usage.');
program.configureOutput({ outputError: (text, write) => write(printable(text)) });
program.addHelpText(
  'after',
  examples(
    'tokenloom chat HuggingFaceTB/SmolLM2-360M-Instruct',
    'cat notes.txt | tokenloom chat HuggingFaceTB/SmolLM2-360M-Instruct "Summarize"',
    'tokenloom serve HuggingFaceTB/SmolLM2-360M-Instruct',
    'tokenloom chat --help',
  ),
);

addChatCommand(program);
addRunCommand(program);
addServeCommand(program);
addEmbedCommand(program);
addDownloadCommands(program);
addShowCommand(program);
addBenchCommand(program);

// Node would print a warning with its process id, a hint for programmers, and whatever a file's name holds.
// It has no listener under --no-warnings.
if (process.listenerCount('warning') > 0) {
  process.removeAllListeners('warning').on('warning', ({ message }) => remark(`warning: ${message}\n`));
}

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
