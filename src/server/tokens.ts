import type { Model } from '../model/types.js';
import { badRequest } from './api-error.js';

/** Returns `ids` if the vocabulary has them all. */
export function checkVocabulary(field: string, ids: number[], vocabSize: number): number[] {
  const unknown = ids.find((id) => id >= vocabSize);
  if (unknown === undefined) return ids;
  throw badRequest(`${field}: the token id ${unknown} is outside the vocabulary of ${vocabSize}`, field);
}

export async function encodeText({ tokenizer }: Model, text: string, maxTokens: number, addSpecialTokens = true) {
  return Array.from(await tokenizer.encodeAsync(text, maxTokens, addSpecialTokens));
}
