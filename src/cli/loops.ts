/** The longest passage whose repeats are noticed, in characters. */
const MAX_PERIOD = 2048;
/** Tables, rulers and refrains repeat too, but seldom letter for letter over this many characters. */
const MIN_REPEATED = 600;
const MIN_REPEATS = 3;

/** Notices that an answer says one thing over and over, as the items of a numbered list too. */
export class LoopDetector {
  readonly #characters: string[] = [];
  /** For each period, how many of the latest characters equal the one that far back. */
  readonly #runs = new Uint32Array(MAX_PERIOD + 1);
  /** The start of a line, which may turn out to be an item's number. */
  #held = '';

  /** Takes the next piece of text, and tells whether the answer has come to loop. */
  push(piece: string): boolean {
    const text = this.#held + piece;
    this.#held = /\n {0,8}\d{0,4}$/.exec(text)?.[0] ?? '';
    let isLooping = false;
    for (const character of text.slice(0, text.length - this.#held.length).replace(/\n {0,8}\d{1,4}[.)]/g, '\n')) {
      for (let period = 1; period <= MAX_PERIOD; period++) {
        const run = character === this.#characters.at(-period) ? (this.#runs[period] as number) + 1 : 0;
        this.#runs[period] = run;
        isLooping ||= run >= Math.max(MIN_REPEATED, MIN_REPEATS * period);
      }
      this.#characters.push(character);
    }
    return isLooping;
  }
}
