// Sequences of different lengths in one pass. There is no padding, so each gets a tensor of its own length.
import assert from 'node:assert/strict';
import { openModel } from './open-model.mjs';

const model = await openModel();
const batch = [
  [1, 2, 3, 4, 5],
  [6, 7, 8],
  [9, 10, 11, 12],
  [13, 14],
];
const logits = await model.forwardBatch(batch);
console.log('shapes:', JSON.stringify(logits.map((tensor) => tensor.shape)));
assert.deepEqual(logits[1].data, (await model.forward(batch[1])).data);
await model.dispose();
