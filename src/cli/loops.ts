/** The longest passage whose repeats are noticed, in tokens. */
const MAX_PERIOD = 512;
/** Tables, rulers and refrains repeat too, but seldom word for word over this many tokens. */
const MIN_REPEATED_TOKENS = 200;
const MIN_REPEATS = 3;

/** Notices that an answer says one thing over and over. */
export class LoopDetector {
  readonly #tokens: number[] = [];
  /** For each period, how many of the latest tokens equal the one that far back. */
  readonly #runs = new Uint32Array(MAX_PERIOD + 1);

  /** Takes the next tokens, and tells whether the answer has come to loop. */
  push(tokens: readonly number[]): boolean {
    let isLooping = false;
    for (const token of tokens) {
      for (let period = 1; period <= MAX_PERIOD; period++) {
        const run = token === this.#tokens.at(-period) ? (this.#runs[period] as number) + 1 : 0;
        this.#runs[period] = run;
        isLooping ||= run >= Math.max(MIN_REPEATED_TOKENS, MIN_REPEATS * period);
      }
      this.#tokens.push(token);
    }
    return isLooping;
  }
}
