import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

export const fixture = (name) => join(import.meta.dirname, '../fixtures/embeddings', name);
export const readFixture = (name) => JSON.parse(readFileSync(fixture(name), 'utf8'));

const dot = (a, b) => a.reduce((sum, value, index) => sum + value * b[index], 0);

/** The least cosine between vectors at the same place in two lists. */
export const leastCosine = (ours, theirs) =>
  Math.min(...theirs.map((b, index) => dot(ours[index], b) / Math.sqrt(dot(ours[index], ours[index]) * dot(b, b))));

/** The largest difference between values at the same place. */
export const largestError = (ours, theirs) =>
  Math.max(...theirs.flatMap((vector, row) => vector.map((value, index) => Math.abs(value - ours[row][index]))));

export const retrieval = (name) => join(import.meta.dirname, '../fixtures/retrieval', name);
export const readRetrieval = (name) => JSON.parse(readFileSync(retrieval(name), 'utf8'));

/** The tiny checkpoints that are rerankers, or else the others, as `[path, folder]` for each of their formats. */
export function checkpoints(areRerankers) {
  const names = readdirSync(retrieval('')).filter((name) => !name.endsWith('.json'));
  return names
    .filter((name) => name.includes('reranker') === areRerankers)
    .flatMap((name) => [name, `${name}/model.gguf`].map((path) => [path, name]))
    .filter(([path]) => existsSync(retrieval(path)));
}

/** The changes to a checkpoint's files that `variants.json` has, as `folderWith` takes them. */
export function changedFiles({ base, files }) {
  const contentOf = (name, content) => {
    if (name.endsWith('.safetensors')) return Buffer.from(content, 'base64');
    const merges = content?.constructor === Object && existsSync(retrieval(`${base}/${name}`));
    return merges ? { ...readRetrieval(`${base}/${name}`), ...content } : content;
  };
  return Object.fromEntries(Object.entries(files).map(([name, content]) => [name, contentOf(name, content)]));
}

/** A ranking's logits and scores, in the order of the documents. */
export function byDocument(results) {
  const inOrder = results.toSorted((a, b) => a.index - b.index);
  return [inOrder.map(({ logit }) => logit), inOrder.map(({ score }) => score)];
}

/** Makes texts of 0 to 40 words, the same for the same seed. */
export function randomTexts(count, seed) {
  const words = ['the', 'cat', 'Rates', 'é', '你好', '<|im_end|>', '[SEP]', '42', '\n', 'mat?'];
  let state = seed;
  const below = (bound) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % bound;
  };
  return Array.from({ length: count }, () => Array.from({ length: below(41) }, () => words[below(10)]).join(' '));
}
