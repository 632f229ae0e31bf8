import { createInterface, type Interface } from 'node:readline';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Message } from '../chat/types.js';
import { ConfigError, ModelLoadError } from '../errors/index.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { printAnswer } from './answer.js';
import { streamText } from './input.js';
import { openingMessages } from './run.js';
import { remark } from './terminal.js';

const HELP =
  'Ctrl-C stops an answer. /clear starts over, /exit or Ctrl-D leaves.\nEnd a line with \\ to go on in the next.\n';
/** Lines that follow each other this closely were pasted, and make one message. */
const PASTE_MS = 30;
/** Old turns are dropped before an answer has less room than this, or than a quarter of the context. */
const ANSWER_TOKENS = 256;

/** The history of a chat, kept within the model's context. */
class Conversation {
  readonly #model: Model;
  readonly #config: GenerationConfig;
  readonly #opening: Message[];
  #turns: Message[] = [];

  constructor(model: Model, config: GenerationConfig, system: string | undefined) {
    this.#model = model;
    this.#config = config;
    this.#opening = openingMessages(system);
  }

  clear(): void {
    this.#turns = [];
  }

  /** Prints the answer to a message. If that fails, the history is as it was. */
  async say(content: string, signal: AbortSignal): Promise<void> {
    const turns = this.#fitting([...this.#turns, { role: 'user', content }]);
    const answer = await printAnswer(this.#model, [...this.#opening, ...turns], { ...this.#config, signal });
    if (turns.length <= this.#turns.length) remark('the context is full, so the oldest turns were forgotten\n');
    if (answer !== '' || !signal.aborted) this.#turns = [...turns, { role: 'assistant', content: answer }];
  }

  #fitting(turns: Message[]): Message[] {
    const { tools, templateArgs, maxNewTokens = Infinity } = this.#config;
    const { tokenizer, info } = this.#model;
    const limit = info.contextLength - Math.min(maxNewTokens, ANSWER_TOKENS, info.contextLength / 4);
    const size = (kept: Message[]) => tokenizer.encodeChat([...this.#opening, ...kept], { tools, templateArgs }).length;
    let kept = turns;
    while (kept.length > 1 && size(kept) > limit) kept = kept.slice(2);
    return kept;
  }
}

/** The messages that the user types or pipes in. */
async function* messagesFrom(reader: Interface): AsyncIterable<string> {
  let [lastLineAt, linesSeen, linesTaken] = [0, 0, 0];
  let isOpen = true;
  reader.on('line', () => {
    lastLineAt = performance.now();
    linesSeen++;
  });
  reader.on('close', () => {
    isOpen = false;
  });
  const prompt = (text: string) => {
    reader.setPrompt(text);
    if (reader.terminal && isOpen) reader.prompt(true);
  };

  let message = '';
  prompt('> ');
  for await (const line of reader) {
    linesTaken++;
    if (reader.terminal) await sleep(Math.max(0, lastLineAt + PASTE_MS - performance.now()));
    const isPasted = reader.terminal && (linesSeen > linesTaken || reader.line !== '');
    if (isPasted || line.endsWith('\\')) {
      message += `${isPasted ? line : line.slice(0, -1)}\n`;
      if (linesSeen === linesTaken) prompt('. ');
      continue;
    }
    yield message + line;
    message = '';
    prompt('> ');
  }
  if (message !== '') yield message;
}

/** `tokenloom chat`: a conversation on the terminal, or with one message for each line of a pipe. */
export async function chatCommand(
  model: Model,
  config: GenerationConfig,
  flags: { system?: string; encoding?: string },
): Promise<void> {
  if (model.tokenizer.chatTemplate() === undefined) {
    throw new ModelLoadError(
      'UNSUPPORTED',
      'this model has no chat template; use `tokenloom run`, or an instruct model',
    );
  }
  const { stdin, stderr } = process;
  const input = stdin.isTTY ? stdin : Readable.from(streamText('-', flags.encoding));
  const reader = createInterface({ input, output: stderr, terminal: Boolean(stdin.isTTY && stderr.isTTY) });
  const conversation = new Conversation(model, config, flags.system);
  let answering: AbortController | undefined;
  const interrupt = () => {
    if (answering !== undefined) return answering.abort();
    if (!reader.line) return reader.close();
    // Ctrl-E and Ctrl-U wipe what was typed.
    for (const name of ['e', 'u']) reader.write(null, { ctrl: true, name });
  };
  reader.on('SIGINT', interrupt);
  process.on('SIGINT', interrupt);
  if (reader.terminal) remark(HELP);
  try {
    for await (const message of messagesFrom(reader)) {
      const command = message.trim();
      if (['/exit', '/quit', '/bye'].includes(command)) return;
      if (command === '/clear') conversation.clear();
      else if (command === '/help') remark(HELP);
      else if (command !== '') {
        answering = new AbortController();
        await conversation.say(message, answering.signal).catch((error) => {
          if (!(reader.terminal && error instanceof ConfigError)) throw error;
          remark(`error: ${error.message}\n`);
        });
        answering = undefined;
      }
    }
    if (reader.terminal) stderr.write('\n');
  } finally {
    process.off('SIGINT', interrupt);
    reader.close();
    stdin.destroy();
  }
}
