import { createModel } from 'tokenloom';
import { expect, onTestFinished } from 'vitest';

export const TINY = {
  vocabSize: 256,
  hiddenSize: 64,
  intermediateSize: 96,
  numHiddenLayers: 2,
  numAttentionHeads: 4,
  numKeyValueHeads: 2,
  maxPositionEmbeddings: 1024,
};
/** 32 tokens of {@link TINY} in f16: 2 layers of 2 heads of 16 keys and 16 values. */
export const BLOCK_BYTES = 32 * 2 * 2 * 32 * 2;

/** A random model that is disposed when the test ends. */
export async function tinyModel(options = {}, shape = {}) {
  const model = await createModel({ ...TINY, ...shape }, { threads: 1, ...options });
  onTestFinished(() => model.dispose());
  return model;
}

export async function collect(stream) {
  const chunks = [];
  for await (const chunk of stream) chunks.push(chunk);
  return chunks;
}

/** A stream of which one chunk has been read. */
export async function openStream(model, input, config = {}) {
  const stream = model.stream(input, config)[Symbol.asyncIterator]();
  await stream.next();
  return stream;
}

export const untilIdle = (model) =>
  expect.poll(() => model.stats(), { timeout: 20_000 }).toMatchObject({ running: 0, waiting: 0, kvBlocksUsed: 0 });

export const ids = (length, first = 0) => Array.from({ length }, (_, index) => (first + index * 7) % 256);
