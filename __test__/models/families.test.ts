// Through the public API. crates/core/tests/loader runs every case on every kernel set.
import { loadModel } from 'tokenloom';
import { DenseTensor } from 'tokenloom/nn';
import { describe, expect, test } from 'vitest';
import {
  cases,
  checkpoint,
  distance,
  editedCheckpoint,
  editedGguf,
  expectReference,
  failure,
  ids,
  logitsOf,
  reference,
  tiny,
  withModel,
} from './helpers.js';

const gguf = (name) => tiny(`gguf/${name}.gguf`);

test.each([
  ['llama3 RoPE, which is a tensor in GGUF', 'llama-llama3'],
  ['RoPE that differs by layer', 'gemma3'],
  ['an explicit head_dim', 'llama-head-dim'],
  ['YaRN', 'qwen2-yarn'],
])('%s matches transformers from both formats', async (_, name) => {
  await expectReference(checkpoint(name), name);
  await expectReference(gguf(name), name);
});

test.each([32, 33, 128])('LongRoPE with an original length of 32 matches on %i tokens', async (length) => {
  await expectReference(checkpoint('phi3-longrope'), 'phi3-longrope', length);
  await expectReference(gguf('phi3-longrope'), 'phi3-longrope', length);
});

test.each([
  ['llama-linear', { rope_scaling: null }],
  ['llama-llama3', { rope_scaling: null }],
  ['qwen2-yarn', { rope_scaling: null }],
  ['gemma3', { rope_local_base_freq: 200 }],
  ['gemma3', { rope_scaling: null }],
  ['gemma2', { attn_logit_softcapping: null }],
  ['mistral', { sliding_window: 9 }],
  ['phi3-longrope', { original_max_position_embeddings: 128 }],
  ['qwen3', { rms_norm_eps: 1e-6 }],
])('the fixture %s is sharp enough to show %j', async (name, change) => {
  expect(distance(await logitsOf(checkpoint(name, change)), await reference(name))).toBeGreaterThan(1e-3);
});

test('both spellings of RoPE give equal logits', async () => {
  const [legacy, current] = cases['llama-linear'].configs;
  expect([legacy.rope_theta, current.rope_parameters.rope_theta, current.rope_theta]).toEqual([1e6, 1e6, undefined]);
  const folders = [legacy, current].map((config) => checkpoint('llama', {}, { 'config.json': config }));
  expect(await logitsOf(folders[1])).toEqual(await logitsOf(folders[0]));
});

test.each([
  ['whose query and key rows are reordered', 'llama'],
  ['whose rows are not', 'qwen2'],
])('an F32 GGUF file %s gives the very logits of safetensors', async (_, name) => {
  expect(await logitsOf(gguf(name))).toEqual(await logitsOf(await editedCheckpoint(name, () => {})));
});

test("Gemma's norm weights of 0 in safetensors equal those of 1 in GGUF", async () => {
  expect(await logitsOf(gguf('gemma2-zero-norms'))).toEqual(await logitsOf(tiny('gemma2-zero-norms')));
});

test.each([7, 8, 9, 40])('a window of 8 matches on %i tokens: whole, in chunks and one at a time', async (length) => {
  const expected = await reference('mistral', length);
  await withModel(checkpoint('mistral'), {}, async (model) => {
    for (const step of [length, 5, 1]) {
      const [cache, logits] = [model.createCache(), []];
      for (let start = 0; start < length; start += step) {
        logits.push(...(await model.forward(ids.slice(start, Math.min(length, start + step)), { cache })).data);
      }
      expect(distance(logits, expected)).toBeLessThan(1e-4);
    }
  });
});

describe('tied embeddings', () => {
  const EMBEDDINGS = 'model.embed_tokens.weight';
  const copyToHead = (tensors) => tensors.set('lm_head.weight', tensors.get(EMBEDDINGS));

  test('load without a head, from both formats', async () => {
    await expectReference(tiny('qwen2'), 'qwen2');
    await expectReference(gguf('qwen2'), 'qwen2');
  });

  test('load with a copy as the head, and are held once', async () => {
    const folder = await editedCheckpoint('qwen2', copyToHead);
    await expectReference(folder, 'qwen2');
    expect(await withModel(folder, {}, (model) => model.info.parameters)).toBe(cases.qwen2.parameters);
  });

  test('load from the head alone', async () => {
    await expectReference(await editedCheckpoint('qwen2', (all) => copyToHead(all).delete(EMBEDDINGS)), 'qwen2');
  });

  test('give way to a head that differs', async () => {
    await expectReference(checkpoint('llama', { tie_word_embeddings: true }), 'llama');
  });

  test('are not assumed where the config does not tie them', async () => {
    const folder = checkpoint('qwen2', { tie_word_embeddings: false });
    await expect(loadModel(folder)).rejects.toEqual(failure('CORRUPT_FILE', /lm_head.weight is missing/));
  });
});

describe('options', () => {
  test('an attention window makes a Llama a Mistral, and never widens a window', async () => {
    const expected = await reference('mistral');
    expect(distance(await logitsOf(tiny('llama'), { attention: { window: 8 } }), expected)).toBeLessThan(1e-4);
    const wider = { attention: { window: 64, sinks: 2 } };
    expect(distance(await logitsOf(gguf('mistral'), wider), expected)).toBeLessThan(1e-4);
  });

  test("contextLength ends at the model's, or at the reach of YaRN", async () => {
    const tooLong = failure('INVALID_ARGUMENT', /128.*129/);
    await expect(loadModel(tiny('gpt2'), { contextLength: 129 })).rejects.toEqual(tooLong);
    const folder = checkpoint('qwen2-yarn', { max_position_embeddings: 32 });
    const logits = await logitsOf(folder, { contextLength: 256 });
    expect(distance(logits, await reference('qwen2-yarn'))).toBeLessThan(1e-4);
  });

  test.each(['llama-biases', 'gpt2', 'phi3'])('%s stays near its logits with int8', async (name) => {
    const error = distance(await logitsOf(tiny(name), { quantize: 'int8' }), await reference(name));
    // Rounding moves these by a few percent. Rows in a wrong place move them by their whole size.
    expect(error).toBeGreaterThan(1e-4);
    expect(error).toBeLessThan(0.15);
  });
});

describe('what is not implemented is refused by name', () => {
  test.each([
    ['llama', { model_type: 'mixtral' }, /"mixtral".*llama, mistral, qwen2/],
    ['llama', { rope_scaling: { type: 'spiral', factor: 2 } }, /RoPE type "spiral"/],
    ['llama', { rope_parameters: { rope_type: 'spiral' } }, /RoPE type "spiral"/],
    ['llama', { rope_parameters: { mrope_section: [2, 3, 3] } }, /mrope_section/],
    ['llama', { rope_parameters: { rope_theta: 5 }, rope_scaling: { type: 'linear', factor: 2 } }, /hides.*rope_theta/],
    ['llama', { partial_rotary_factor: 0.5 }, /partial_rotary_factor/],
    ['llama', { hidden_act: 'xielu' }, /hidden_act "xielu"/],
    ['llama', { quantization_config: { quant_method: 'gptq' } }, /quantization_config/],
    ['llama', { is_causal: false }, /is_causal/],
    ['llama', { rope_interleaved: true }, /rope_interleaved/],
    ['llama', { auto_map: { AutoModel: 'a.B' }, architectures: ['OtherForCausalLM'] }, /OtherForCausalLM.*own code/],
    ['llama', { num_hidden_layers: 1 }, /tensor model.layers.1./],
    ['llama', { num_hidden_layers: 1e9 }, /num_hidden_layers.*limit is 1024/],
    ['llama-biases', { mlp_bias: false }, /tensor model.layers.0.mlp.down_proj.bias/],
    ['mistral', { layer_types: ['full_attention', 'chunked_attention'] }, /chunked_attention/],
    ['qwen3', { model_type: 'llama' }, /k_norm/],
    ['gemma2', { use_bidirectional_attention: true }, /use_bidirectional_attention/],
    ['gemma3', { attn_logit_softcapping: 50 }, /attn_logit_softcapping/],
    ['gpt2', { add_cross_attention: true }, /add_cross_attention/],
  ])('%s with %j', async (name, fields, message) => {
    await expect(loadModel(checkpoint(name, fields))).rejects.toEqual(failure('UNSUPPORTED', message));
  });

  test("a task's head", async () => {
    const folder = await editedCheckpoint('qwen2', (tensors) => tensors.set('score.weight', DenseTensor.ones([2, 32])));
    await expect(loadModel(folder)).rejects.toEqual(failure('UNSUPPORTED', /tensor score.weight/));
  });

  const rename = (from, to) => (bytes, after) => bytes.write(to, after(from) - from.length);
  // A tensor's name is followed by its rank, its two dimensions and its type.
  const retype = (type) => (bytes, after) => bytes.writeUInt32LE(type, after('blk.0.attn_v.weight') + 20);
  test.each([
    ['an architecture', rename('llama', 'mamba'), /architecture "mamba"/],
    ['a key', rename('llama.rope.freq_base', 'llama.residual_scale'), /llama.residual_scale/],
    ['a kind of scaling', rename('linear', 'spiral'), /RoPE type "spiral"/],
    ['a tensor type', retype(40), /blk.0.attn_v.weight.*NVFP4/],
    ['a tensor type of the future', retype(200), /blk.0.attn_v.weight.*number 200/],
    ['a version', (bytes) => bytes.writeUInt32LE(1, 4), /version 1/],
    ['a byte order', (bytes) => bytes.writeUInt32BE(3, 4), /big-endian/],
  ])('in GGUF, %s', async (_, edit, message) => {
    await expect(loadModel(editedGguf('llama-linear', edit))).rejects.toEqual(failure('UNSUPPORTED', message));
  });
});

test.each([
  [{ hidden_size: 48 }, /embed_tokens.weight.*\[40, 48\].*\[40, 32\]/],
  [{ num_hidden_layers: 3 }, /layers.2.input_layernorm.weight is missing/],
  [{ attention_bias: true }, /q_proj.bias is missing/],
  [{ num_key_value_heads: 3 }, /multiple of num_key_value_heads/],
  [{ hidden_size: '32' }, /hidden_size must be a whole number, found "32"/],
  [{ eos_token_id: '</s>' }, /eos_token_id/],
])('a config with %j is called wrong', async (fields, message) => {
  await expect(loadModel(checkpoint('llama', fields))).rejects.toEqual(failure('CORRUPT_FILE', message));
});

test('the end tokens of config.json and of generation_config.json all stop generation', async () => {
  const folder = checkpoint('llama', { eos_token_id: 2 }, { 'generation_config.json': { eos_token_id: [5, 7] } });
  await withModel(folder, {}, async (model) => {
    const lengthWith = async (token) =>
      (await model.generate([1], { maxNewTokens: 3, logitBias: { [token]: 100 } })).tokens.length;
    expect(await Promise.all([2, 5, 7, 9].map(lengthWith))).toEqual([0, 0, 0, 3]);
  });
});
