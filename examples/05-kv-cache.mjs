// With a cache, each step feeds only the newest token. generate() and stream() keep one by themselves.
import assert from 'node:assert/strict';
import { openModel } from './open-model.mjs';

const model = await openModel();
const tokens = model.tokenizer.encode('Once upon a time');
const cache = model.createCache();

let last;
for (let step = 0; step < 16; step++) {
  last = (await model.forward(tokens.slice(cache.length), { cache })).slice(0, -1);
  tokens.push(last.argmax().item());
}
const recomputed = await model.forward(tokens.slice(0, cache.length));
assert.deepEqual(last.data, recomputed.slice(0, -1).data);
console.log(`after ${cache.length} tokens, the cached logits equal the recomputed ones bit for bit`);
cache.dispose();
await model.dispose();
