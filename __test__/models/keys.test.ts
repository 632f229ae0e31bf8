import { loadModel } from 'tokenloom';
import { expect, test } from 'vitest';
import {
  checkpoint,
  expectReference,
  failure,
  fixture,
  folderWith,
  ggufWithKeys,
  ids,
  logitsOf,
  readFixture,
  tiny,
  watchWarnings,
  withModel,
} from './helpers.js';

const llama = tiny('gguf/llama.gguf');
const answer = async (model, config) => (await model.generate(ids.slice(0, 4), { maxNewTokens: 24, ...config })).tokens;
const greedy = () => withModel(llama, {}, (model) => answer(model, { temperature: 0 }));

test.each([
  [llama, 'prism.hadamard.transform', 'sylvester'],
  [tiny('gguf/gemma2.gguf'), 'gemma2.rope.freq_base_swa', 77],
  [fixture('../families/gemma4-e2b/model.gguf'), 'tokenizer.ggml.metaspace.prepend_scheme', 'first'],
])('a key that llama.cpp follows and we do not is refused (%#)', (path, key, value) =>
  expect(loadModel(ggufWithKeys(path, { [key]: value }))).rejects.toEqual(
    failure('UNSUPPORTED', key.replace('gemma2.', '')),
  ),
);

test('fields that transformers reads only in other families change nothing', async () => {
  const logitsWith = (family, fields) => {
    const config = readFixture(`../families/${family}/config.json`);
    Object.assign(config.text_config ?? config, fields);
    return logitsOf(folderWith({ 'config.json': config }, `../families/${family}`), {}, ids.slice(0, 16));
  };
  const window = { use_sliding_window: true, sliding_window: 4, max_window_layers: 0 };
  expect(await logitsWith('qwen3_vl', window)).toEqual(await logitsWith('qwen3_vl', {}));
  const windowed = await logitsWith('qwen3_moe', window);
  expect(await logitsWith('qwen3_moe', { ...window, max_window_layers: 48 })).toEqual(windowed);
  expect(await logitsWith('qwen3_moe', {})).not.toEqual(windowed);
  await expectReference(checkpoint('gemma2', { layer_types: null, sliding_window_pattern: 1 }), 'gemma2');
});

test("GGUF's sampling keys are defaults that turn no sampling on, and others are warned of", async () => {
  const warnings = watchWarnings();
  const keys = { temp: 50, top_k: 20, top_p: 0.95, min_p: 0.01, penalty_repeat: 1, xtc_probability: 0.5 };
  const entries = Object.entries(keys).map(([key, value]) => [`general.sampling.${key}`, value]);
  await withModel(ggufWithKeys(llama, Object.fromEntries(entries)), {}, async (model) => {
    expect(model.defaults).toEqual({ temperature: 50, topK: 20, topP: 0.95, minP: 0.01, repetitionPenalty: 1 });
    expect(await answer(model)).toEqual(await greedy());
    expect(await answer(model, { doSample: true, seed: 1 })).not.toEqual(await greedy());
  });
  expect(warnings).toEqual([expect.stringMatching(/^xtc_probability in the GGUF file is ignored/)]);
});

test('a temperature in generation_config.json samples only with do_sample, as in transformers', async () => {
  const answerWith = (settings) =>
    withModel(checkpoint('llama', {}, { 'generation_config.json': settings }), {}, (model) =>
      answer(model, { seed: 1 }),
    );
  expect(await answerWith({ temperature: 1.5 })).toEqual(await answerWith({}));
  expect(await answerWith({ temperature: 1.5, do_sample: true })).not.toEqual(await answerWith({}));
});
