import type { Tokenizer } from '../tokenizer/index.js';

/** How far ahead a token is looked for, past text that the tokenizer dropped or normalized. */
const SEARCH_CHARACTERS = 8;

/**
 * Finds where each token stands in a choice's text, which is not simply the tokens joined: a tokenizer adds BOS and a
 * leading space, and an answer leaves out control tokens and its stop string. Offsets count code points, as Python does.
 */
export class TextOffsets {
  readonly #tokenizer: Tokenizer;
  readonly #decoder = new TextDecoder('utf-8', { ignoreBOM: true });
  /** The text that no token has been found in yet. */
  #rest = '';
  /** The start of the text that is still to come, which tokens have run ahead of. */
  #owed = '';
  #offset = 0;

  constructor(tokenizer: Tokenizer) {
    this.#tokenizer = tokenizer;
  }

  /** The offsets of the next tokens. If `isWhole`, no text is held back that belongs to them. */
  *of({ text, scores }: { text: string; scores: Iterable<{ token: number }> }, isWhole: boolean): Generator<number> {
    this.#rest += text.slice(this.#owed.length);
    this.#owed = this.#owed.slice(text.length);
    if (isWhole) this.#forgive();
    for (const { token } of scores) {
      const [skipped, shown] = this.#locate(token);
      this.#take(this.#rest.slice(0, skipped));
      yield this.#offset;
      this.#take(shown);
      if (isWhole) this.#forgive();
    }
    if (isWhole) this.#take(this.#rest);
  }

  /** How much text comes before a token, and how the token is written there. */
  #locate(token: number): [skipped: number, shown: string] {
    const piece = this.#decoder.decode(this.#tokenizer.tokenBytes(token), { stream: true });
    const ahead = this.#rest.slice(0, piece.length + SEARCH_CHARACTERS);
    if (ahead.startsWith(piece)) return [0, piece];
    const isControl = this.#tokenizer.isControl(token);
    const found = ahead.indexOf(piece);
    if (isControl) return found > 0 && ahead.slice(0, found).trim() === '' ? [found, piece] : [0, ''];
    if (piece.startsWith(ahead)) return [0, piece];
    if (piece.startsWith(' ') && ahead.startsWith(piece.slice(1))) return [0, piece.slice(1)];
    return [Math.max(found, 0), piece];
  }

  #take(text: string): void {
    this.#offset += [...text].length;
    this.#owed += text.slice(this.#rest.length);
    this.#rest = this.#rest.slice(text.length);
  }

  /** The text that was owed will not come. */
  #forgive(): void {
    this.#offset -= [...this.#owed].length;
    this.#owed = '';
  }
}
