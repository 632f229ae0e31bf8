// Concurrent calls share the model's steps. When one ends, a waiting one takes its place.
import assert from 'node:assert/strict';
import { openModel } from './open-model.mjs';

const model = await openModel({ maxSequences: 8 });
const request = (index) => model.generate([1, 2, 3 + index], { maxNewTokens: 40 - 3 * index, ignoreEos: true });

const completions = await Promise.all(
  Array.from({ length: 12 }, async (_, index) => {
    const completion = await request(index);
    const { running, waiting } = model.stats();
    console.log(`request ${index}: ${completion.tokens.length} tokens; ${running} running, ${waiting} waiting`);
    return completion;
  }),
);
// The load never changes an answer.
assert.deepEqual((await request(5)).tokens, completions[5].tokens);
await model.dispose();
