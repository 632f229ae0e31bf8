// Makes a small Llama with random weights, and generates from it.
import { createModel } from 'tokenloom';

const model = await createModel(
  {
    vocabSize: 1000,
    hiddenSize: 128,
    intermediateSize: 256,
    numHiddenLayers: 2,
    numAttentionHeads: 4,
    numKeyValueHeads: 2,
    maxPositionEmbeddings: 128,
    rmsNormEps: 1e-6,
    ropeTheta: 10_000,
  },
  { seed: 0 },
);
const { text, tokens } = await model.generate('Hello, world!', {
  maxNewTokens: 20,
  temperature: 0.7,
  topP: 0.9,
  seed: 1,
});
console.log(`${model.info.parameters} parameters wrote ${tokens.length} tokens: ${JSON.stringify(text)}`);
await model.dispose();
