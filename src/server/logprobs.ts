import { isUtf8 } from 'node:buffer';
import type { TokenLogprob } from '../generation/types.js';
import type { Tokenizer } from '../tokenizer/index.js';

/** A token of an echoed prompt. The first has nothing before it, and so no probability. */
export type ScoredToken = TokenLogprob | { token: number; logprob: null; top: null };

/** JSON has no -Infinity. This is what OpenAI sends in its place. */
const LOWEST_LOGPROB = -9999;

const finite = (logprob: number) => Math.max(logprob, LOWEST_LOGPROB);

/** A token as text. One that holds part of a character is spelled in OpenAI's way, `bytes:\xe6\xad`. */
function spell(bytes: Uint8Array): string {
  const buffer = Buffer.from(bytes);
  return isUtf8(buffer) ? buffer.toString() : `bytes:${buffer.toString('hex').replace(/../g, '\\x$&')}`;
}

/** The `logprobs` of a chat choice. */
export function chatLogprobs(tokenizer: Tokenizer, entries: readonly TokenLogprob[] | undefined) {
  if (!entries) return null;
  const describe = ({ token, logprob }: { token: number; logprob: number }) => {
    const bytes = tokenizer.tokenBytes(token);
    return { token: spell(bytes), logprob: finite(logprob), bytes: [...bytes] };
  };
  const content = entries.map((entry) => ({ ...describe(entry), top_logprobs: entry.top.map(describe) }));
  return { content, refusal: null };
}

/** Writes the `logprobs` of one completion choice, piece by piece: each text offset depends on the tokens before. */
export class CompletionLogprobs {
  readonly #tokenizer: Tokenizer;
  readonly #decoder = new TextDecoder();
  #offset = 0;

  constructor(tokenizer: Tokenizer) {
    this.#tokenizer = tokenizer;
  }

  next(entries: readonly ScoredToken[]) {
    const text = (token: number) => spell(this.#tokenizer.tokenBytes(token));
    return {
      tokens: entries.map(({ token }) => text(token)),
      token_logprobs: entries.map(({ logprob }) => (logprob === null ? null : finite(logprob))),
      // The chosen token is always among the alternatives.
      top_logprobs: entries.map((entry) =>
        entry.top === null
          ? null
          : Object.fromEntries([...entry.top, entry].map(({ token, logprob }) => [text(token), finite(logprob)])),
      ),
      text_offset: entries.map(({ token }) => this.#advance(token)),
    };
  }

  /** Offsets count code points, as Python's strings do. */
  #advance(token: number): number {
    const start = this.#offset;
    this.#offset += [...this.#decoder.decode(this.#tokenizer.tokenBytes(token), { stream: true })].length;
    return start;
  }
}
