import { isUint32Array } from 'node:util/types';
import type { InputMessage } from '../chat/types.js';
import { ConfigError, invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import type { ModelInfo } from '../model/types.js';
import type { Input } from './types.js';

/** The tokenizer takes this many bytes. More is refused before the copy to it, which would hold up the event loop. */
const MAX_PROMPT_CHARACTERS = 8 << 20;

/** Whether a prompt is a conversation. */
export function isChat(input: Input): input is readonly InputMessage[] {
  return Array.isArray(input) && typeof input[0] === 'object' && input[0] !== null && !Array.isArray(input[0]);
}

/** Refuses a text that no context could hold. */
export function checkTextSize(text: string, { contextLength }: ModelInfo): string {
  if (text.length <= MAX_PROMPT_CHARACTERS) return text;
  const limits = `the context holds ${contextLength} tokens, and a prompt at most ${MAX_PROMPT_CHARACTERS} characters`;
  throw new ConfigError('CONTEXT_OVERFLOW', `the prompt has ${text.length} characters, but ${limits}`);
}

/** A copy of a list of token ids, if each is in the vocabulary and the context can hold them. */
export function checkIds(ids: unknown, { vocabSize, contextLength }: ModelInfo, expected: string): Uint32Array {
  if (!Array.isArray(ids) && !isUint32Array(ids)) throw invalidArgument(`expected ${expected}, got ${show(ids)}`);
  if (ids.length > contextLength) {
    const message = `the prompt has ${ids.length} tokens, but the context holds ${contextLength}`;
    throw new ConfigError('CONTEXT_OVERFLOW', message);
  }
  const copy = new Uint32Array(ids.length);
  for (let index = 0; index < ids.length; index++) {
    const id: unknown = ids[index];
    if (typeof id !== 'number' || !Number.isInteger(id)) {
      throw invalidArgument(`token id ${show(id)} at index ${index} is not an integer`);
    }
    if (id < 0 || id >= vocabSize) throw invalidArgument(`token id ${id} is outside the vocabulary of ${vocabSize}`);
    copy[index] = id;
  }
  return copy;
}
