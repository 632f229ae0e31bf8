import { loadModel } from 'tokenloom';
import { DenseTensor, FeedForward, loadSafetensors, MultiHeadAttention, RMSNorm, RoPE, SparseMask } from 'tokenloom/nn';
import { afterAll, describe, expect, test } from 'vitest';
import { expectClose, fixture, readFixture } from './helpers.js';

const folder = fixture('nn/llama');
const [expected, weights] = await Promise.all([fixture('nn/expected.safetensors'), folder].map(loadSafetensors));
const { ids, promptLength, runs } = readFixture('nn/cases.json').llama;

/** The tiny Llama, from the blocks alone. */
function logitsFromBlocks(mask) {
  const matrix = (name) => weights.get(`${name}.weight`).transpose();
  const norm = (name, x) => new RMSNorm(weights.get(`${name}.weight`), 1e-5).forward(x);
  let x = DenseTensor.concat(ids.map((id) => weights.get('model.embed_tokens.weight').slice(0, id, id + 1)));
  for (const layer of ['model.layers.0', 'model.layers.1']) {
    const [wq, wk, wv, wo] = ['q', 'k', 'v', 'o'].map((name) => matrix(`${layer}.self_attn.${name}_proj`));
    const attention = new MultiHeadAttention({
      wq,
      wk,
      wv,
      wo,
      numHeads: 4,
      numKeyValueHeads: 2,
      rope: new RoPE(8, 4096),
    });
    const ffn = FeedForward.swiglu(...['gate', 'up', 'down'].map((name) => matrix(`${layer}.mlp.${name}_proj`)));
    x = x.add(attention.forward(norm(`${layer}.input_layernorm`, x), { mask }));
    x = x.add(ffn.forward(norm(`${layer}.post_attention_layernorm`, x)));
  }
  return norm('model.norm', x).matmul(matrix('lm_head'));
}

describe.each(runs.map((run, index) => [run.attention, run.greedy, index]))(
  'attention: %j',
  async (rule, greedy, index) => {
    const { window, sinks, blockSize, blocks } = rule;
    const model = await loadModel(folder, { kvType: 'f32', attention: window || blocks ? rule : undefined });
    afterAll(() => model.dispose());

    test('the model matches transformers under the same mask, whole and in pieces', async () => {
      const whole = await model.forward(ids);
      expectClose(whole, expected.get(`logits${index}`));
      const [cache, pieces] = [model.createCache(), []];
      for (const length of [7, 1, 1, 55, 1, 33, 32]) {
        pieces.push(await model.forward(ids.slice(cache.length, cache.length + length), { cache }));
      }
      cache.dispose();
      expectClose(DenseTensor.concat(pieces), whole, 0);
    });

    test('decoder layers put together from the blocks equal the model’s own', async () => {
      const mask = window
        ? SparseMask.slidingWindow(130, window, true, { sinks })
        : blocks && SparseMask.blockSparse(130, blockSize, blocks);
      expectClose(logitsFromBlocks(mask), await model.forward(ids), 0);
    });

    test('greedy generation matches transformers, from a cold and from a warm prefix cache', async () => {
      expect(greedy.length).toBeGreaterThan(40);
      for (const _ of ['cold', 'warm']) {
        const { tokens } = await model.generate(ids.slice(0, promptLength), {
          maxNewTokens: greedy.length,
          ignoreEos: true,
        });
        expect(tokens).toEqual(greedy);
      }
    });
  },
);

describe('KV memory', () => {
  // 2 layers, keys and values, 16 numbers of 2 bytes: 128 bytes a token.
  const options = { cacheBytes: 128 * 768, prefixCache: false };
  const generate = async (attention) => {
    const model = await loadModel(folder, { ...options, attention });
    const { tokens } = await model.generate(ids.slice(0, 9), { maxNewTokens: 2000, ignoreEos: true });
    await model.dispose();
    return tokens.length;
  };

  test('a pool for 768 tokens does not hold 2,000 under full attention', async () => {
    // The last token is never fed back, so it needs no room.
    expect(await generate(undefined)).toBe(768 - 9 + 1);
  });

  test.each([{ window: 40 }, { window: 40, sinks: 4 }, { blockSize: 16, blocks: 2 }])(
    'it does under %j',
    async (rule) => {
      expect(await generate(rule)).toBe(2000);
    },
  );
});
