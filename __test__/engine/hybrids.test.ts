// What recurrent state changes for the cache. crates/core/tests/loader has each family's logits.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { estimateMemory, loadModel } from 'tokenloom';
import { loadSafetensors } from 'tokenloom/nn';
import { describe, expect, test } from 'vitest';
import { distance, failure, folderWith } from '../models/helpers.js';
import { collect } from './helpers.js';

const family = (name) => join(import.meta.dirname, '../fixtures/families', name);
const RECURRENT = ['qwen3_5_moe', 'granitemoehybrid', 'nemotron_h', 'lfm2_moe'];

test.each([...RECURRENT, 'gemma4-e2b', 'glm4_moe_lite'])('%s continues a cache, also once it is cut', async (name) => {
  const { ids: stored, logits } = Object.fromEntries(await loadSafetensors(join(family(name), 'expected.safetensors')));
  await using model = await loadModel(family(name), { kvType: 'f32', threads: 2 });
  const [ids, width, cache] = [Array.from(stored.data), model.info.vocabSize, model.createCache()];
  const expectRows = async (start, end) => {
    const { data } = await model.forward(ids.slice(start, end), { cache });
    expect(distance(data, logits.data.subarray(start * width, end * width))).toBeLessThan(1e-4);
  };
  await expectRows(0, 37);
  await expectRows(37, 38);
  await model.forward([1, 2, 3], { cache });
  cache.truncate(38);
  await expectRows(38, 100);
  cache.truncate(5);
  await expectRows(5, 136);
});

test.each(RECURRENT)('%s drafts, and takes only the right guesses into its state', async (name) => {
  await using model = await loadModel(family(name), { threads: 1, prefixCache: false });
  const config = { maxNewTokens: 90, temperature: 1, seed: 1, logitBias: { 3: 22, 50: 19 }, logprobs: 2 };
  const [plain, drafted] = await Promise.all(
    [false, true].map((speculate) => collect(model.stream([3, 3, 3, 3], { ...config, speculate }))),
  );
  expect(drafted.length).toBeLessThan(plain.length);
  expect(new Set(plain.at(-1).completion.tokens).size).toBe(2);
  expect(drafted.at(-1).completion.logprobs).toEqual(plain.at(-1).completion.logprobs);
});

test('state counts toward the estimate and toward cacheBytes', async () => {
  const { stateBytes, kvBytesPerToken, weightBytes, totalBytes } = await estimateMemory(family('qwen3_5'), {
    contextLength: 100,
  });
  // Two layers of six heads of 16 x 16, and three earlier inputs of 192 channels, before any padding.
  expect(stateBytes).toBeGreaterThanOrEqual(2 * (6 * 16 * 16 + 3 * 192) * 4);
  expect(totalBytes).toBe(weightBytes + stateBytes + 100 * kvBytesPerToken);
  const tooSmall = failure('INVALID_ARGUMENT', new RegExp(`state ${stateBytes}`));
  await expect(loadModel(family('qwen3_5'), { cacheBytes: stateBytes })).rejects.toEqual(tooSmall);
  await using model = await loadModel(family('qwen3_5'), { cacheBytes: stateBytes + 32 * kvBytesPerToken });
  expect((await model.generate([1], { ignoreEos: true })).tokens).toHaveLength(32);
});

test("Qwen3.5 2B's published sizes give its known state and keys", async () => {
  const config = JSON.parse(readFileSync(join(family('qwen3_5'), 'resaved/config.json'), 'utf8'));
  const sizes = {
    num_hidden_layers: 24,
    layer_types: null,
    full_attention_interval: 4,
    head_dim: 256,
    num_key_value_heads: 2,
    linear_key_head_dim: 128,
    linear_value_head_dim: 128,
    linear_num_key_heads: 16,
    linear_num_value_heads: 16,
  };
  expect(await estimateMemory(folderWith({ 'config.json': { ...config, ...sizes } }))).toMatchObject({
    stateBytes: 18 * (16 * 128 * 128 + 3 * 6144) * 4,
    kvBytesPerToken: 12 * 1024,
  });
});

describe('a chat on a hybrid', () => {
  // As Qwen's does, the template opens reasoning for the new answer, and drops it from earlier ones.
  const chatTemplate =
    '{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\nthink\n{% endif %}';
  const open = (options) => loadModel(join(family('qwen3_5'), 'model.gguf'), { chatTemplate, threads: 1, ...options });
  const config = { maxNewTokens: 5, ignoreEos: true, logprobs: 1, temperature: 0 };
  const system = { role: 'system', content: 'a b '.repeat(20) };
  const ask = (content) => ({ role: 'user', content });

  test('resumes where the history ended, to the same bits', async () => {
    await using model = await open({});
    await using fresh = await open({ prefixCache: false });
    const first = [system, ask('abc')];
    const next = [...first, { role: 'assistant', content: 'de' }, ask('f')];
    const opening = model.tokenizer.encode('<|im_start|>assistant\nthink\n', { addSpecialTokens: false });
    const { usage } = await model.generate(first, config);
    const resumed = await model.generate(next, config);
    expect(resumed.usage.cachedTokens).toBeGreaterThanOrEqual(usage.promptTokens - opening.length);
    expect(resumed.logprobs).toEqual((await fresh.generate(next, config)).logprobs);
  });

  test("reuses another chat's system prompt", async () => {
    await using model = await open({});
    await model.generate([system, ask('abc')], config);
    const { usage } = await model.generate([system, ask('cba')], config);
    const shared = `<|im_start|>system\n${system.content}<|im_end|>\n`;
    expect(usage.cachedTokens).toBe(model.tokenizer.encode(shared).length);
  });
});
