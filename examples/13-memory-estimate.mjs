// What a model will take, from its config and headers alone.
import { estimateMemory } from 'tokenloom';
import { source } from './open-model.mjs';

const llama7b = {
  vocabSize: 32_000,
  hiddenSize: 4096,
  intermediateSize: 11_008,
  numHiddenLayers: 32,
  numAttentionHeads: 32,
  maxPositionEmbeddings: 2048,
  tieWordEmbeddings: false,
};
const gigabytes = (bytes) => `${(bytes / 1e9).toFixed(1)} GB`;

for (const quantize of [undefined, 'int8', 'int4']) {
  const { parameters, weightBytes, kvBytesPerToken, totalBytes } = await estimateMemory(source ?? llama7b, {
    quantize,
  });
  const sizes = `weights ${gigabytes(weightBytes)}, ${kvBytesPerToken} bytes a token, ${gigabytes(totalBytes)} in all`;
  console.log(`${parameters} parameters, ${quantize ?? 'unquantized'}: ${sizes}`);
}
