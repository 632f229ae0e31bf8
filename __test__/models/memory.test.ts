import { execFileSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createModel, estimateMemory, loadModel } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { failure, folderWith, tiny, withModel } from './helpers.js';

const LLAMA_2_7B = {
  vocabSize: 32000,
  hiddenSize: 4096,
  intermediateSize: 11008,
  numHiddenLayers: 32,
  numAttentionHeads: 32,
  maxPositionEmbeddings: 4096,
};
const SMALL = { ...LLAMA_2_7B, vocabSize: 300, hiddenSize: 64, intermediateSize: 100, numHiddenLayers: 2 };

const snakeCase = (name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
function configFolder(shape, fields = {}) {
  const sizes = Object.fromEntries(Object.entries(shape).map(([name, value]) => [snakeCase(name), value]));
  return folderWith({ 'config.json': { model_type: 'llama', ...sizes, ...fields } });
}

describe('estimateMemory', () => {
  test("counts Llama-2-7B's parameters and cache from its config", async () => {
    const [parameters, kvBytesPerToken] = [6_738_415_616, 2 * 32 * 4096 * 2];
    const weightBytes = 4 * parameters;
    const totalBytes = weightBytes + 4096 * kvBytesPerToken;
    expect(await estimateMemory(LLAMA_2_7B)).toEqual({ parameters, weightBytes, kvBytesPerToken, totalBytes });
    const halves = await estimateMemory(configFolder(LLAMA_2_7B, { torch_dtype: 'float16' }));
    expect(halves.parameters).toBe(parameters);
    expect(halves.weightBytes / parameters).toBeCloseTo(2, 3);
  });

  test('follows kvType, contextLength and cacheBytes', async () => {
    const cacheOf = ({ totalBytes, weightBytes }) => totalBytes - weightBytes;
    expect(cacheOf(await estimateMemory(LLAMA_2_7B, { kvType: 'f32', contextLength: 10 }))).toBe(10 * 2 ** 20);
    expect(cacheOf(await estimateMemory(LLAMA_2_7B, { cacheBytes: 1e8 }))).toBe(1e8);
  });

  describe.each([undefined, 'int8', 'int4'])('with quantize %s', (quantize) => {
    const needs = ({ parameters, weightBytes }) => ({ parameters, weightBytes });

    test.each(['gpt2', 'gemma3-multimodal', 'gguf/phi3.gguf', 'formats/sharded-pytorch'])(
      'gives what %s takes once loaded',
      async (name) => {
        const { info } = await withModel(tiny(name), { quantize }, (model) => model);
        expect(needs(await estimateMemory(tiny(name), { quantize }))).toEqual(needs(info));
      },
    );

    test('gives what a random model takes', async () => {
      const model = await createModel(SMALL, { quantize });
      expect(needs(await estimateMemory(SMALL, { quantize }))).toEqual(needs(model.info));
      await model.dispose();
    });
  });

  const sizes = (vocab, hidden, inner, layers, heads, kvHeads) => ({
    ...LLAMA_2_7B,
    vocabSize: vocab,
    hiddenSize: hidden,
    intermediateSize: inner,
    numHiddenLayers: layers,
    numAttentionHeads: heads,
    numKeyValueHeads: kvHeads,
  });
  test.each([
    ['TinyLlama', sizes(32000, 2048, 5632, 22, 32, 4), {}],
    ['Llama 3.2 1B', sizes(128256, 2048, 8192, 16, 32, 8), { tie_word_embeddings: true }],
    ['Gemma 3 1B', sizes(262144, 1152, 6912, 26, 4, 1), { model_type: 'gemma3_text' }],
  ])('has %s shrink 3.6 times with int8 and 6 times with int4', async (_, shape, fields) => {
    const bytes = async (quantize) => (await estimateMemory(configFolder(shape, fields), { quantize })).weightBytes;
    expect((await bytes()) / (await bytes('int8'))).toBeGreaterThan(3.6);
    expect((await bytes()) / (await bytes('int4'))).toBeGreaterThan(6);
  });

  test.each([
    [{ ...SMALL, numKeyValueHeads: 5 }, {}],
    [{ ...SMALL, hiddenSize: 2 ** 30 }, {}],
    [SMALL, { quantise: 'int8' }],
    [null, {}],
  ])('refuses bad arguments %#', async (config, options) => {
    await expect(estimateMemory(config, options)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});

describe('a model too big for memory is refused before loading', () => {
  const tooBig = failure('OUT_OF_MEMORY', /needs \d+ MB.*limit is \d+ MB.*'int4'/);

  test('from createModel', async () => {
    const huge = { ...LLAMA_2_7B, hiddenSize: 65536, numHiddenLayers: 1000 };
    await expect(createModel(huge)).rejects.toEqual(tooBig);
  });

  test('from a file', async () => {
    // Two terabytes of embeddings, as a file with a hole in place of its data.
    const [vocab, hidden] = [2 ** 23, 2 ** 16];
    const shape = { ...SMALL, vocabSize: vocab, hiddenSize: hidden, intermediateSize: 2, numHiddenLayers: 1 };
    const folder = configFolder({ ...shape, numAttentionHeads: 1, headDim: 2, tieWordEmbeddings: true });
    const shapes = { embed_tokens: [vocab, hidden], norm: [hidden] };
    for (const name of ['input_layernorm', 'post_attention_layernorm']) shapes[`layers.0.${name}`] = [hidden];
    for (const name of ['self_attn.o', 'mlp.down']) shapes[`layers.0.${name}_proj`] = [hidden, 2];
    for (const name of ['self_attn.q', 'self_attn.k', 'self_attn.v', 'mlp.gate', 'mlp.up']) {
      shapes[`layers.0.${name}_proj`] = [2, hidden];
    }
    const table = {};
    let end = 0;
    for (const [name, shape] of Object.entries(shapes)) {
      const start = end;
      end += shape.reduce((bytes, length) => bytes * length, 4);
      table[`model.${name}.weight`] = { dtype: 'F32', shape, data_offsets: [start, end] };
    }
    const header = Buffer.from(`${'\0'.repeat(8)}${JSON.stringify(table)}`);
    header.writeUInt32LE(header.length - 8);
    writeFileSync(join(folder, 'model.safetensors'), header);
    if (process.platform === 'win32') execFileSync('fsutil', ['sparse', 'setflag', join(folder, 'model.safetensors')]);
    truncateSync(join(folder, 'model.safetensors'), header.length + end);

    const progress = [];
    await expect(loadModel(folder, { onProgress: (event) => progress.push(event) })).rejects.toEqual(tooBig);
    expect(progress).toEqual([]);
    expect((await estimateMemory(folder)).weightBytes).toBeGreaterThan(2 ** 41);
  });
});

test("createModel's weights follow the seed, and not the threads", async () => {
  const logits = async (options) => {
    const model = await createModel(SMALL, options);
    const { data } = await model.forward([1, 2, 3]);
    await model.dispose();
    return data;
  };
  const first = await logits({ seed: 1, threads: 1 });
  expect(await logits({ seed: 1, threads: 3 })).toEqual(first);
  expect(await logits({ seed: 2, threads: 1 })).not.toEqual(first);
  expect(Math.hypot(...first) / Math.sqrt(first.length)).toBeCloseTo(1, 0);
});
