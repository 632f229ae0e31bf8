import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';

const MAX_REGEX_LENGTH = 32_768;
/** Each repeat is a state of llguidance's lexer, which has room for 250,000. */
const MAX_REPEAT = 100_000;
/** The work for a run of optional parts grows with the square of their number. */
const MAX_BRANCHES = 2000;

const SPACE = String.raw`\t-\r\x20\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000\uFEFF`;
const CLASSES: Record<string, string> = { d: '0-9', w: '0-9A-Za-z_', s: SPACE };
const ANY_BUT_LINE_END = String.raw`[^\n\r\u2028\u2029]`;

const PIECE = new RegExp(
  [
    String.raw`\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w`,
    String.raw`\\[pPux]\{[^{}]*\}`,
    String.raw`\\c[A-Za-z]`,
    String.raw`\\.`,
    String.raw`\(\?<?[=!]`,
    String.raw`\[\^?`,
    String.raw`\{\d+(?:,\d*)?\}`,
    '.',
  ].join('|'),
  'gsu',
);

function codePoint(character: string): string {
  return `\\x{${character.codePointAt(0)?.toString(16)}}`;
}

/** What an escape, or a character that Lark or Rust would misread, means both inside a class and outside. */
function translateCharacter(piece: string): string {
  if (/^\\u[dD]\w{3}\\u/.test(piece)) return codePoint(JSON.parse(`"${piece}"`));
  if (/^\\c./.test(piece)) return codePoint(String.fromCharCode(piece.charCodeAt(2) % 32));
  if (piece === '\\0') return codePoint('\0');
  const members = /^\\[dws]$/i.test(piece) && CLASSES[piece.charAt(1).toLowerCase()];
  if (members) return /[DWS]/.test(piece) ? `[^${members}]` : `[${members}]`;
  if (/^\\[^A-Za-z0-9]$/u.test(piece)) return codePoint(piece.slice(1));
  return /^[\p{Cc}/]$/u.test(piece) ? codePoint(piece) : piece;
}

function translateInClass(piece: string, previous: string): string {
  if (piece === '\\b') return codePoint('\b');
  // Rust has nested classes and the operators &&, ~~ and --. A dash after a class such as \w is a plain dash.
  if (/^[[&~]/.test(piece)) return codePoint(piece) + piece.slice(1);
  if (piece === '-' && /^(-|\\[dws])$/i.test(previous)) return codePoint(piece);
  return translateCharacter(piece);
}

/**
 * Rewrites a JavaScript regular expression in Rust's dialect, where `.`, `\d`, `\w` and `\s` mean other sets.
 * `name` says in errors where it came from.
 */
export function translateRegex(name: string, source: unknown): string {
  if (typeof source !== 'string') throw invalidArgument(`${name} must be a string, got ${show(source)}`);
  if (source.length > MAX_REGEX_LENGTH) {
    throw invalidArgument(`${name} has ${source.length} characters; the limit is ${MAX_REGEX_LENGTH}`);
  }
  const refuse = (reason: string) => invalidArgument(`${name} ${show(source)} cannot be enforced: ${reason}`);
  const out: string[] = [];
  let inClass = false;
  let previous = '';
  let branches = 0;
  for (const [piece] of source.matchAll(PIECE)) {
    if (piece === '\\') throw refuse('it ends with a backslash');
    if (inClass && piece === ']') {
      // In JavaScript `[^]` is any character, and `[]` none.
      if (out.at(-1) === '[^') out.splice(-1, 1, '(?s:.)');
      else out.push(out.at(-1) === '[' ? String.raw`^\x00-\x{10FFFF}]` : ']');
      inClass = false;
    } else if (inClass) {
      out.push(translateInClass(piece, previous));
    } else {
      if (piece.startsWith('(?')) throw refuse('it looks ahead or behind');
      if (/^\\[1-9k]$/.test(piece)) throw refuse('it has a backreference');
      if (/^\\b$/i.test(piece)) throw refuse('it has a word boundary');
      const counts = /^\{\d/.test(piece) ? (piece.match(/\d+/g) ?? []) : [];
      if (counts.some((count) => Number(count) > MAX_REPEAT)) throw refuse(`it repeats over ${MAX_REPEAT} times`);
      const isOptional = /^(\*|\{0|\?)/.test(piece) && previous !== '(';
      const isEmptyChoice = ['(|', ':|', '||', '|)'].includes(previous + piece);
      branches += Number(isOptional || isEmptyChoice);
      if (branches > MAX_BRANCHES) throw refuse(`it has over ${MAX_BRANCHES} optional parts`);
      inClass = piece.startsWith('[');
      out.push(piece === '.' ? ANY_BUT_LINE_END : piece === '{' ? codePoint(piece) : translateCharacter(piece));
    }
    previous = piece;
  }
  if (inClass) throw refuse('a class is not closed');
  return out.join('');
}
