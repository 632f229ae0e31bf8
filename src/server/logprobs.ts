import type { TokenLogprob } from '../generation/types.js';
import type { Tokenizer } from '../tokenizer/index.js';
import { lazyList } from './json-writer.js';
import { spell } from './spelling.js';
import { TextOffsets } from './text-offsets.js';

/** A token of an echoed prompt. The first has nothing before it, and so no probability. */
export type ScoredToken = TokenLogprob | { token: number; logprob: null; top: null };

/** A stretch of a choice's text, with the tokens that came with it. They can be gone through many times. */
export interface ScoredText {
  text: string;
  scores: Iterable<ScoredToken>;
}

/** JSON has no -Infinity. This is what OpenAI sends in its place. */
const LOWEST_LOGPROB = -9999;

const finite = (logprob: number) => Math.max(logprob, LOWEST_LOGPROB);

/** The `logprobs` of a chat choice. */
export function chatLogprobs(tokenizer: Tokenizer, entries: readonly TokenLogprob[] | undefined) {
  if (!entries) return null;
  const describe = ({ token, logprob }: { token: number; logprob: number }) => {
    const { text, bytes } = spell(tokenizer, token);
    return { token: text, logprob: finite(logprob), bytes };
  };
  const content = lazyList(entries, (entry) => ({ ...describe(entry), top_logprobs: entry.top.map(describe) }));
  return { content, refusal: null };
}

/** Writes the `logprobs` of one completion choice, piece by piece: each text offset depends on the tokens before. */
export class CompletionLogprobs {
  readonly #tokenizer: Tokenizer;
  readonly #offsets: TextOffsets;

  constructor(tokenizer: Tokenizer) {
    this.#tokenizer = tokenizer;
    this.#offsets = new TextOffsets(tokenizer);
  }

  /** The next piece, after the echoed prompt if there is one. It must be written before the piece that follows it. */
  next(echo: ScoredText | undefined, piece: ScoredText, isLast: boolean) {
    const offsets = this.#offsets;
    function* entries() {
      yield* echo?.scores ?? [];
      yield* piece.scores;
    }
    function* starts() {
      if (echo) yield* offsets.of(echo, true);
      yield* offsets.of(piece, isLast);
    }
    const text = (token: number) => spell(this.#tokenizer, token).text;
    return {
      tokens: lazyList(entries(), ({ token }) => text(token)),
      token_logprobs: lazyList(entries(), ({ logprob }) => (logprob === null ? null : finite(logprob))),
      // The chosen token is always among the alternatives.
      top_logprobs: lazyList(entries(), (entry) =>
        entry.top === null
          ? null
          : Object.fromEntries([...entry.top, entry].map(({ token, logprob }) => [text(token), finite(logprob)])),
      ),
      text_offset: lazyList(starts(), (offset) => offset),
    };
  }
}
