// Logs each request through node:diagnostics_channel, with no change to the code that generates.
import { subscribe } from 'node:diagnostics_channel';
import { openModel } from './open-model.mjs';

subscribe('tokenloom:request:start', ({ id }) => console.log(`request ${id} started`));
subscribe('tokenloom:request:end', ({ id, finishReason, usage, timing, error }) => {
  if (error) return console.log(`request ${id} failed: ${error.message}`);
  const speed = `${timing.totalMs.toFixed(1)} ms (${timing.tokensPerSecond.toFixed(0)} tokens/s)`;
  console.log(`request ${id} ended by ${finishReason}: ${usage.completionTokens} tokens in ${speed}`);
});

const model = await openModel({ contextLength: 64 });
await model.generate('The future of AI', { maxNewTokens: 20, ignoreEos: true });
await Promise.allSettled([model.generate('much too long '.repeat(100))]);
await model.dispose();
