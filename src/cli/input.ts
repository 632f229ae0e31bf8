import { createReadStream, readFileSync } from 'node:fs';
import { TextDecoder } from 'node:util';
import { ConfigError, invalidArgument, ModelLoadError } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { expandHome } from '../load/source.js';

/** More than any prompt may hold, so that reading an endless input stops. */
const MAX_CHARACTERS = 8 * 2 ** 20;
const CODE_PAGES: Record<string, string> = { cp932: 'shift_jis', cp936: 'gbk', cp949: 'euc-kr', cp950: 'big5' };

/** The standard name of an encoding that the user named. */
export function checkEncoding(label: string): string {
  try {
    return new TextDecoder(CODE_PAGES[label.toLowerCase()] ?? label).encoding;
  } catch {
    throw invalidArgument(
      `unknown encoding ${show(label)}; try windows-1252, windows-1251, shift_jis, gbk or utf-16le`,
    );
  }
}

/** A byte-order mark decides. Without one, the zero bytes of spaces and line breaks give UTF-16 away. */
function detectEncoding(start: Buffer, named: string | undefined): string {
  const mark = start.toString('hex', 0, 3);
  if (mark.startsWith('fffe')) return 'utf-16le';
  if (mark.startsWith('feff')) return 'utf-16be';
  if (mark === 'efbbbf') return 'utf-8';
  if (named !== undefined) return named;
  const zerosAt = (parity: number) => start.filter((byte, index) => byte === 0 && index % 2 === parity).length;
  const [even, odd] = [zerosAt(0), zerosAt(1)];
  // A stray zero in UTF-8 must not turn the whole text into other characters.
  const isRare = Math.max(even, odd) < Math.max(2, start.length / 20) && start.length !== 2;
  return isRare || even === odd ? 'utf-8' : odd > even ? 'utf-16le' : 'utf-16be';
}

/** Decodes one input, chunk by chunk, into text whose lines end in LF. It never guesses a code page. */
class InputDecoder {
  readonly #name: string;
  readonly #named: string | undefined;
  #decoder: TextDecoder | undefined;
  #line = 1;
  #endedInReturn = false;

  constructor(name: string, encoding?: string) {
    this.#name = name;
    this.#named = encoding;
  }

  /** The text of the next chunk. Call it without one at the end. */
  decode(chunk?: Buffer): string {
    this.#decoder ??= new TextDecoder(detectEncoding(chunk ?? Buffer.alloc(0), this.#named), { fatal: true });
    const { encoding } = this.#decoder;
    let text: string;
    try {
      // Streaming also avoids a shortcut in some versions of Node that reads windows-1252 as Latin-1.
      text = this.#decoder.decode(chunk, { stream: chunk !== undefined });
    } catch {
      const readable = new TextDecoder(encoding).decode(chunk).split('\ufffd')[0] ?? '';
      const advice = 'save it as UTF-8, or name its code page with --encoding, such as --encoding windows-1252';
      throw this.#unreadable(
        `line ${this.#line + lineBreaksIn(readable)} is not valid ${encoding.toUpperCase()}; ${advice}`,
      );
    }
    if (text.includes('\0'))
      throw this.#unreadable('it holds a zero byte, as binary files and UTF-32 do; save it as UTF-8');
    const rest = this.#endedInReturn ? text.replace(/^\n/, '') : text;
    if (text !== '') this.#endedInReturn = text.endsWith('\r');
    const lines = rest.replace(/\r\n?/g, '\n');
    this.#line += lineBreaksIn(lines);
    return lines;
  }

  #unreadable(reason: string): Error {
    return new ModelLoadError('CORRUPT_FILE', `${this.#name}: ${reason}`);
  }
}

const lineBreaksIn = (text: string) => text.split('\n').length - 1;
const nameOf = (path: string) => (path === '-' ? 'standard input' : path);

/** The text of a file, or of standard input for `-`, as it arrives. */
export async function* streamText(path: string, encoding: string | undefined): AsyncIterable<string> {
  const decoder = new InputDecoder(nameOf(path), encoding);
  try {
    for await (const chunk of path === '-' ? process.stdin : createReadStream(expandHome(path))) {
      yield decoder.decode(chunk);
    }
  } catch (error) {
    if (!(error instanceof Error && 'syscall' in error)) throw error;
    throw new ModelLoadError('NOT_FOUND', `cannot read ${nameOf(path)}: ${error.message}`);
  }
  yield decoder.decode();
}

/** The lines of a file, or of standard input for `-`, in the lots in which they arrive. */
export async function* streamLines(path: string, encoding: string | undefined): AsyncIterable<string[]> {
  let rest = '';
  for await (const text of streamText(path, encoding)) {
    const lines = text.split('\n');
    lines[0] = checkLength(rest + lines[0], `a line of ${nameOf(path)}`);
    rest = lines.pop() ?? '';
    if (lines.length > 0) yield lines;
  }
  if (rest !== '') yield [rest];
}

function checkLength(text: string, name: string): string {
  if (text.length <= MAX_CHARACTERS) return text;
  throw new ConfigError('CONTEXT_OVERFLOW', `${name} has more than ${MAX_CHARACTERS} characters`);
}

/** A whole prompt, without the line break that editors and `echo` put at its end. */
export async function readPrompt(path: string, encoding: string | undefined): Promise<string> {
  let prompt = '';
  for await (const text of streamText(path, encoding)) prompt = checkLength(prompt + text, nameOf(path));
  return prompt.replace(/\n$/, '');
}

/** The text of a small file. */
export function readTextSync(path: string): string {
  const decoder = new InputDecoder(path);
  return decoder.decode(readFileSync(expandHome(path))) + decoder.decode();
}
