import { createInterface, type Interface } from 'node:readline';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { streamText } from '../input.js';
import { addToHistory, HISTORY_LINES, readHistory } from './history.js';

/** Lines that follow each other this closely were pasted, and make one message. */
const PASTE_MS = 30;
const QUOTES = '"""';
/** A word after a slash. A path such as `/etc/hosts`, or a comment in code, is no command. */
const COMMAND = /^\s*\/([\p{L}\d?_-]*)(?:\s+|$)/u;

/** A message, or a command and the text after it. */
export interface Entry {
  command?: string;
  text: string;
}

/**
 * Node 20's readline turns completion off for all but the last character of a paste, and then adds each to the end of
 * the line, wherever the cursor is. Nothing is completed here, so the flag can stay on wherever that would be wrong.
 */
function pasteAtCursor(reader: Interface): void {
  let isLastCharacter = true;
  Object.defineProperty(reader, 'isCompletionEnabled', {
    get: () => isLastCharacter || reader.cursor < reader.line.length,
    set: (value: boolean) => {
      isLastCharacter = value;
    },
  });
}

/** What the user types or pipes in. */
export class LineReader {
  readonly isTerminal = Boolean(process.stdin.isTTY && process.stderr.isTTY);
  readonly #reader: Interface;
  readonly #onInterrupt: () => void;
  /** The lines of the entry that is being written. */
  #begun: Entry | undefined;
  #isQuoted = false;
  #isOpen = true;
  #unreadLines = 0;
  #lastLineAt = 0;

  /** `onInterrupt` hears of Ctrl-C. */
  constructor(encoding: string | undefined, onInterrupt: () => void) {
    const { stdin, stderr } = process;
    const input: Readable = stdin.isTTY ? stdin : Readable.from(streamText('-', encoding));
    // Until it closes, readline passes errors on. The one after that only says that the pipe was left unread.
    input.on('error', () => {});
    const history = this.isTerminal ? readHistory() : [];
    const terminal = this.isTerminal;
    this.#reader = createInterface({ input, output: stderr, terminal, history, historySize: HISTORY_LINES });
    this.#onInterrupt = onInterrupt;
    pasteAtCursor(this.#reader);
    process.on('SIGINT', onInterrupt);
    this.#reader.on('SIGINT', onInterrupt);
    this.#reader.on('line', (line) => {
      this.#lastLineAt = performance.now();
      this.#unreadLines++;
      if (terminal) addToHistory(line);
    });
    this.#reader.on('close', () => {
      this.#isOpen = false;
    });
  }

  async *entries(): AsyncIterable<Entry> {
    this.#prompt();
    for await (const line of this.#reader) {
      this.#unreadLines--;
      if (this.isTerminal) await sleep(Math.max(0, this.#lastLineAt + PASTE_MS - performance.now()));
      const entry = this.#take(line);
      if (entry) yield entry;
      if (this.#unreadLines === 0) this.#prompt();
    }
    if (this.#begun && !this.isTerminal) yield this.#begun;
  }

  /** What Ctrl-C does at the prompt: it drops what was typed, or ends the input if nothing was. */
  interrupt(): void {
    if (!this.isTerminal || !(this.#reader.line || this.#begun)) {
      this.#reader.close();
      return;
    }
    this.#begun = undefined;
    this.#isQuoted = false;
    // Ctrl-E and Ctrl-U wipe the line.
    for (const name of ['e', 'u']) this.#reader.write(null, { ctrl: true, name });
    this.#prompt();
  }

  close(): void {
    process.off('SIGINT', this.#onInterrupt);
    this.#reader.close();
    process.stdin.destroy();
  }

  /** Adds a line to the entry, and returns the entry if that ends it. */
  #take(line: string): Entry | undefined {
    const entry = this.#begun ?? this.#begin(line);
    let text = this.#begun ? `${entry.text}\n${line}` : entry.text;
    let goesOn: boolean;
    if (this.#isQuoted) {
      goesOn = this.#isQuoted = !text.trimEnd().endsWith(QUOTES);
      if (!goesOn)
        text = text
          .trimEnd()
          .slice(0, -QUOTES.length)
          .replace(/^\n|\n$/g, '');
    } else {
      const isPasted = this.isTerminal && (this.#unreadLines > 0 || this.#reader.line !== '');
      goesOn = (isPasted && entry.command === undefined) || line.endsWith('\\');
      if (!isPasted) text = text.replace(/\\$/, '');
    }
    this.#begun = goesOn ? { ...entry, text } : undefined;
    return goesOn ? undefined : { ...entry, text };
  }

  #begin(line: string): Entry {
    const [head = '', name] = COMMAND.exec(line) ?? [];
    const rest = line.slice(head.length);
    this.#isQuoted = rest.startsWith(QUOTES) && !/^""".*""".*\S/.test(rest);
    return { command: name?.toLowerCase(), text: this.#isQuoted ? rest.slice(QUOTES.length) : rest };
  }

  #prompt(): void {
    this.#reader.setPrompt(this.#begun ? '. ' : '> ');
    if (this.isTerminal && this.#isOpen) this.#reader.prompt(true);
  }
}
