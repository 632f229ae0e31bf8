import { isUtf8 } from 'node:buffer';
import type { Tokenizer } from '../tokenizer/index.js';

/** A token's bytes, and its text. One that holds part of a character is spelled in OpenAI's way, `bytes:\xe6\xad`. */
export interface Spelling {
  text: string;
  bytes: number[];
}

/** An answer with logprobs names a few thousand tokens millions of times. */
const MAX_REMEMBERED = 20_000;

const remembered = new WeakMap<Tokenizer, Map<number, Spelling>>();

/** How a token is shown to clients. */
export function spell(tokenizer: Tokenizer, token: number): Spelling {
  let known = remembered.get(tokenizer);
  const earlier = known?.get(token);
  if (earlier) return earlier;
  if (!known || known.size >= MAX_REMEMBERED) {
    known = new Map();
    remembered.set(tokenizer, known);
  }
  const buffer = Buffer.from(tokenizer.tokenBytes(token));
  const text = isUtf8(buffer) ? buffer.toString() : `bytes:${buffer.toString('hex').replace(/../g, '\\x$&')}`;
  const spelling = { text, bytes: [...buffer] };
  known.set(token, spelling);
  return spelling;
}
