import type { ServedModel } from './catalog.js';
import type { Exchange } from './exchange.js';
import type { ScoredToken } from './logprobs.js';

/** Bounds the logits in memory, which for a whole prompt could be gigabytes. */
const TOKENS_PER_PASS = 32;

/** The scores of a prompt's tokens. As objects, millions of them would keep the garbage collector busy. */
class PromptScores implements Iterable<ScoredToken> {
  readonly #ids: readonly number[];
  readonly #width: number;
  /** A row for each token: the token itself, then the likeliest ones at its position. The first row is unused. */
  readonly #tokens: Uint32Array;
  readonly #logprobs: Float64Array;

  constructor(ids: readonly number[], top: number) {
    this.#ids = ids;
    this.#width = top + 1;
    this.#tokens = new Uint32Array(ids.length * this.#width);
    this.#logprobs = new Float64Array(ids.length * this.#width);
  }

  /** Scores the token at `position` from the logits that the tokens before it gave. */
  set(position: number, logits: Float32Array): void {
    const likeliest = likeliestOf(logits, Math.max(this.#width - 1, 1));
    const max = logits[likeliest[0] as number] as number;
    let total = 0;
    for (let id = 0; id < logits.length; id++) total += Math.exp((logits[id] as number) - max);
    const logTotal = max + Math.log(total);
    const row = [this.#ids[position] as number, ...likeliest].slice(0, this.#width);
    this.#tokens.set(row, position * this.#width);
    this.#logprobs.set(
      row.map((id) => (logits[id] as number) - logTotal),
      position * this.#width,
    );
  }

  *[Symbol.iterator](): Generator<ScoredToken> {
    const entry = (at: number) => ({ token: this.#tokens[at] as number, logprob: this.#logprobs[at] as number });
    for (const [position, token] of this.#ids.entries()) {
      const row = position * this.#width;
      const top = [];
      for (let rank = 1; rank < this.#width; rank++) top.push(entry(row + rank));
      yield position === 0 ? { token, logprob: null, top: null } : { token, logprob: entry(row).logprob, top };
    }
  }
}

function likeliestOf(logits: Float32Array, count: number): number[] {
  const logit = (id: number | undefined) => logits[id as number] as number;
  const likeliest: number[] = [];
  for (let id = 0; id < logits.length; id++) {
    if (likeliest.length === count && logit(id) <= logit(likeliest[count - 1])) continue;
    likeliest.splice(likeliest.findLastIndex((other) => logit(other) >= logit(id)) + 1, 0, id);
    likeliest.length = Math.min(likeliest.length, count);
  }
  return likeliest;
}

/** The log-probability of each token of a prompt, with `top` alternatives. Evaluation harnesses ask for these. */
export async function scorePrompt(
  exchange: Exchange,
  { model }: ServedModel,
  ids: readonly number[],
  top: number,
): Promise<Iterable<ScoredToken>> {
  const { vocabSize } = model.info;
  const scores = new PromptScores(ids, Math.min(top, vocabSize));
  const cache = model.createCache();
  try {
    for (let start = 1; start < ids.length; start += TOKENS_PER_PASS) {
      const rows = Math.min(TOKENS_PER_PASS, ids.length - start);
      const { data } = await model.forward(ids.slice(start - 1, start - 1 + rows), { cache });
      for (let row = 0; row < rows; row++) {
        await exchange.pace();
        scores.set(start + row, data.subarray(row * vocabSize, (row + 1) * vocabSize));
      }
    }
  } finally {
    cache.dispose();
  }
  return scores;
}
