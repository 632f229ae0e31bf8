// Calls that hand many texts to the addon, for their vectors or their scores.
import { awaitNative, callNative, type NativeModel, type NativeTextOptions } from '../addon/index.js';
import { type Checks, checked, flag, integer, kind, signal } from '../errors/checks.js';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { onAbort } from './abort.js';
import type { Embeddings, EmbedOptions, Ranking, RerankOptions, RerankResult, TextOptions } from './types.js';

/** A lot bounds what one tick copies to the addon, and how long another call waits for its turn. */
const LOT_TEXTS = 64;
const LOT_CHARACTERS = 8192;
/** The tokenizer reads no more than this of a text. */
const MAX_TEXT_LENGTH = 8 * 2 ** 20;

const string = kind('a string', (value) => typeof value === 'string');
const TEXT_CHECKS: Checks<TextOptions> = { promptName: string, prompt: string, truncate: flag, signal };
const EMBED_CHECKS: Checks<EmbedOptions> = { ...TEXT_CHECKS, dimensions: integer(1) };
const RERANK_CHECKS: Checks<RerankOptions> = { ...TEXT_CHECKS, topN: integer(0) };

/** Both ends of a huge text, since a model may keep either. */
function clipped(text: string): string {
  if (text.length <= MAX_TEXT_LENGTH) return text;
  return text.slice(0, MAX_TEXT_LENGTH / 2) + text.slice(-MAX_TEXT_LENGTH / 2);
}

/** Each lot of `texts`, with the index of its first. `shared` characters go with every text. */
function* lots(texts: readonly string[], shared: number): Generator<[number, string[]]> {
  let [lot, characters] = [[] as string[], 0];
  for (const [index, text] of texts.entries()) {
    lot.push(clipped(text));
    characters += shared + text.length;
    if (lot.length < LOT_TEXTS && characters < LOT_CHARACTERS && index + 1 < texts.length) continue;
    yield [index + 1 - lot.length, lot];
    [lot, characters] = [[], 0];
  }
}

/** Gives each text's values to `take`, and resolves to the number of tokens that were read. */
async function run(
  open: () => NativeModel,
  [name, texts]: [string, readonly string[]],
  { signal, query, prompt, ...others }: NativeTextOptions & TextOptions,
  take: (values: Float32Array, index: number) => void,
): Promise<number> {
  if (!Array.isArray(texts)) throw invalidArgument(`${name} must be an array of strings, got ${show(texts)}`);
  const wrong = texts.findIndex((text) => typeof text !== 'string');
  if (wrong >= 0) throw invalidArgument(`${name}[${wrong}] must be a string, got ${show(texts[wrong])}`);
  signal?.throwIfAborted();
  const options = { ...others, query: query && clipped(query), prompt: prompt && clipped(prompt) };
  const call = callNative(() => open().openEmbedding(options));
  const all = lots([...texts], (query?.length ?? 0) + (prompt?.length ?? 0));
  let total = 0;
  const feed = async () => {
    for (const [first, lot] of all) {
      const { values, tokens } = await awaitNative(() => call.add(lot));
      const width = values.length / lot.length;
      for (const [index, count] of tokens.entries()) {
        // A copy, so that a vector's `buffer` holds that vector alone.
        take(values.slice(index * width, (index + 1) * width), first + index);
        total += count;
      }
    }
  };
  const stopWatching = onAbort(signal, () => call.close());
  try {
    // Two lots are on their way, so that the engine always has the next one.
    await Promise.all([feed(), feed()]);
    return total;
  } finally {
    stopWatching();
    call.close();
    signal?.throwIfAborted();
  }
}

/** @internal */
export async function embed(open: () => NativeModel, texts: readonly string[], given: unknown): Promise<Embeddings> {
  const vectors: Float32Array[] = [];
  const tokens = await run(open, ['texts', texts], checked('options', given, EMBED_CHECKS), (vector, index) => {
    vectors[index] = vector;
  });
  return { vectors, tokens };
}

/** @internal */
export async function rerank(
  open: () => NativeModel,
  query: string,
  documents: readonly string[],
  given: unknown,
): Promise<Ranking> {
  const { topN, ...options } = checked('options', given, RERANK_CHECKS);
  string('query', query);
  const results: RerankResult[] = [];
  const tokens = await run(open, ['documents', documents], { ...options, query }, ([logit = 0, score = 0], index) => {
    results.push({ index, score, logit });
  });
  // By logit, since the sigmoids of large ones are equal.
  return { results: results.sort((a, b) => b.logit - a.logit || a.index - b.index).slice(0, topN), tokens };
}
