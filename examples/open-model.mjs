import { createModel, loadModel } from 'tokenloom';

/** Small enough to make in a moment. Its weights are random, so its text is noise. */
export const tinyLlama = {
  vocabSize: 1000,
  hiddenSize: 128,
  intermediateSize: 256,
  numHiddenLayers: 2,
  numAttentionHeads: 4,
  numKeyValueHeads: 2,
  maxPositionEmbeddings: 1024,
};

/** The folder, GGUF file or hub id on the command line, if there is one. */
export const source = process.argv[2];

/** That model, or else a tiny random one. */
export function openModel(options = {}) {
  return source ? loadModel(source, options) : createModel(tinyLlama, { seed: 0, ...options });
}
