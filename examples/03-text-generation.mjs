// Tokens, a greedy loop written by hand, and the sampling settings.
import assert from 'node:assert/strict';
import { openModel } from './open-model.mjs';

const model = await openModel();
const prompt = 'Hello, world!';
const ids = model.tokenizer.encode(prompt);
console.log('tokens:', ids.join(' '));
console.log('decoded:', model.tokenizer.decode(ids, { skipSpecialTokens: true }));

const byHand = [];
while (byHand.length < 8) {
  const logits = await model.forward([...ids, ...byHand]); // [tokens, vocabSize]
  byHand.push(logits.slice(0, -1).argmax().item());
}
const greedy = await model.generate(prompt, { maxNewTokens: 8, temperature: 0, repetitionPenalty: 1 });
// generate() stops early at an end token.
assert.deepEqual(greedy.tokens, byHand.slice(0, greedy.tokens.length));
console.log(`the loop and generate() agree on ${greedy.tokens.length} tokens`);

const settings = {
  greedy: { temperature: 0 },
  random: { temperature: 1 },
  balanced: { temperature: 0.7, topP: 0.9 },
  controlled: { temperature: 0.7, topK: 40 },
};
for (const [name, config] of Object.entries(settings)) {
  const { text } = await model.generate(prompt, { maxNewTokens: 30, seed: 1, ...config });
  console.log(`${name}: ${JSON.stringify(text)}`);
}
await model.dispose();
