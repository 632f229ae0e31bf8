// Attention that skips what is masked: as a layer, and in a model.
import { DenseTensor, SparseAttention, SparseMask } from 'tokenloom/nn';
import { openModel } from './open-model.mjs';

const seqLen = 4096;
const [query, key, value] = [0, 1, 2].map((seed) => DenseTensor.randn([1, 2, seqLen, 32], { seed }));
const masks = {
  window: SparseMask.slidingWindow(seqLen, 256, true),
  blocks: SparseMask.blockSparse(seqLen, 128, 4, true),
};
for (const [name, mask] of Object.entries(masks)) {
  const output = await new SparseAttention(mask).forwardAsync(query, key, value);
  console.log(`${name}: ${(100 * mask.sparsity).toFixed(1)}% skipped, output [${output.shape}]`);
}

// With a window, a model frees the keys and values that fall out of it. The first `sinks` tokens stay visible.
for (const attention of [undefined, { window: 64, sinks: 4 }]) {
  const model = await openModel({ attention });
  let most = 0;
  for await (const _ of model.stream('Once upon a time', { maxNewTokens: 400, ignoreEos: true })) {
    most = Math.max(most, model.stats().kvBlocksUsed);
  }
  console.log(`${attention ? 'windowed' : 'full'} attention: up to ${most} KV blocks`);
  await model.dispose();
}
