// A model reuses its scratch buffers, and takes KV blocks from a pool whose ceiling is cacheBytes.
import { openModel } from './open-model.mjs';

const model = await openModel({ cacheBytes: 64 << 20 });
const report = (moment) => {
  const { kvBlocksUsed, kvBlocksTotal } = model.stats();
  console.log(`${moment}: ${kvBlocksUsed} of ${kvBlocksTotal} blocks in use`);
};

const prompt = Array.from({ length: 100 }, (_, index) => index);
const cache = model.createCache();
await model.forward(prompt, { cache });
report('with a cache of 100 tokens');
cache.dispose();

for (let round = 1; round <= 3; round++) {
  // Freed blocks keep their contents until they are needed, so a repeated prompt is mostly skipped.
  const { usage } = await model.generate(prompt, { maxNewTokens: 4 });
  report(`after request ${round}, which found ${usage.cachedTokens} tokens cached`);
}
await model.dispose();
