import { readdirSync, readFileSync, renameSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { scriptedFolder } from '../engine/scripted-model.js';
import * as models from './helpers.js';

const { checkpoint, editedCheckpoint, failure, fixture, folderWith, tiny, watchWarnings, withModel } = models;
const refuses = (source, options, message) =>
  expect(loadModel(source, options)).rejects.toEqual(failure('CORRUPT_FILE', message));

/** The safetensors file of `folder` with all bits set in one value of the first tensor that matches, which is a NaN. */
function withNaN(folder, pattern) {
  const bytes = readFileSync(join(folder, 'model.safetensors'));
  const start = 8 + bytes.readUInt32LE(0);
  const [, tensor] = Object.entries(JSON.parse(bytes.subarray(8, start))).find(([name]) => pattern.test(name));
  const end = start + tensor.data_offsets[1];
  return { 'model.safetensors': bytes.fill(255, end - (tensor.dtype === 'F32' ? 4 : 2), end) };
}

describe.each([undefined, 'int8', 'int4'])('with quantize: %s', (quantize) => {
  test.each([
    ['models/tiny/llama', /lm_head/],
    ['models/tiny/llama', /embed_tokens/],
    ['models/tiny/llama', /input_layernorm/],
    ['models/tiny/gpt2', /c_attn.bias/],
    ['models/tiny/gpt2', /c_fc.weight/],
    ['retrieval/bert', /query.weight/],
  ])('one NaN in %s, %s, is refused by name', (name, pattern) => {
    const folder = folderWith(withNaN(fixture(`../${name}`), pattern), `../${name}`);
    return refuses(folder, { quantize }, new RegExp(`${pattern.source}.*NaN`));
  });

  test('so is an infinity', async () => {
    const edit = (tensors) => tensors.get('model.layers.0.mlp.up_proj.weight').data.fill(-Infinity, 5, 6);
    await refuses(await editedCheckpoint('llama', edit), { quantize }, /up_proj.*infinity/);
  });
});

describe.each([
  ['model.safetensors', 'llama/model.safetensors', { 'config.json': models.cases.llama.configs[0] }],
  ['model.gguf', 'gguf/llama.gguf', {}],
  ['model.gguf', 'gguf/gemma3.gguf', {}],
])('an unfinished %s (%s)', (name, original, others) => {
  const withZeros = (from, to) => {
    const bytes = readFileSync(tiny(original));
    return folderWith({
      ...others,
      [name]: bytes.fill(0, ...[from, to].map((share) => Math.floor(share * bytes.length))),
    });
  };
  /** The error or the warnings of a load. */
  const complaints = async (source) => {
    const warnings = watchWarnings();
    await withModel(source, {}, () => {}).catch((error) => warnings.push(`${error.code} ${error.message}`));
    return warnings;
  };

  test('whose zeros begin inside a row and reach its end is refused', () =>
    refuses(withZeros(0.6001, 1), {}, new RegExp(`${name} has only zeros.*unfinished`)));

  test.each([
    [0.3, 1],
    [0.5, 1],
    [0.7, 1],
    [0.97, 1],
    [0.4, 0.6],
  ])('with zeros from %d to %d of its length is named', async (from, to) => {
    expect(await complaints(withZeros(from, to))).toEqual([expect.stringContaining(`${name} has only zeros`)]);
  });
});

test('zeros that a model may have get no warning', async () => {
  const warnings = watchWarnings();
  const turnOff = (tensors) => {
    for (const [name, { data }] of tensors) {
      if (/o_proj|down_proj/.test(name)) data.fill(0);
      if (/embed_tokens|lm_head/.test(name)) data.fill(0, data.length / 2);
    }
  };
  const families = readdirSync(fixture('../families'), { recursive: true }).filter((name) => name.endsWith('.gguf'));
  const sources = [
    await editedCheckpoint('llama', turnOff),
    scriptedFolder(['a']),
    tiny('gguf/gemma2-zero-norms.gguf'),
  ];
  for (const source of [...sources, ...families.map((name) => fixture(`../families/${name}`))]) {
    await withModel(source, {}, () => {});
  }
  expect(warnings).toEqual([]);
});

test.skipIf(process.platform === 'win32')('a file that shrinks while it loads is an error at worst', async () => {
  const [bytes, expected] = [readFileSync(tiny('gguf/llama.gguf')), await models.logitsOf(tiny('gguf/llama.gguf'))];
  for (let round = 0; round < 60; round++) {
    const file = join(folderWith({ 'model.gguf': bytes }), 'model.gguf');
    const outcome = models.logitsOf(file).catch((error) => error.code);
    await new Promise(setImmediate);
    for (const end = performance.now() + round / 30; performance.now() < end; );
    truncateSync(file, round % 2 ? 10 : 5000);
    expect([expected, 'CORRUPT_FILE']).toContainEqual(await outcome);
  }
});

describe('files as Windows names them', () => {
  test.each(['generation_config.json.txt', 'Generation_Config.JSON'])('%s is read', (name) =>
    withModel(checkpoint('llama', {}, { [name]: { top_k: 7 } }), {}, (model) => expect(model.defaults.topK).toBe(7)),
  );

  test.each([
    ['llama', 'config.json', 'Config.json.txt'],
    ['llama', 'model.safetensors', 'Model.SafeTensors'],
    ['formats/sharded-safetensors', 'model.safetensors.index.json', 'model.safetensors.index.json.txt'],
  ])('%s loads with %s as %s', (base, plain, name) => {
    const folder = folderWith({}, `../models/tiny/${base}`);
    renameSync(join(folder, plain), join(folder, name));
    return models.expectReference(folder, 'llama');
  });

  test.each(['Modules.json', 'modules.json.txt'])('%s is read', async (name) => {
    const folder = folderWith({}, '../retrieval/embeddinggemma');
    const embed = () => withModel(folder, {}, (model) => model.embed(['a cat']));
    const expected = await embed();
    renameSync(join(folder, 'modules.json'), join(folder, name));
    expect(await embed()).toEqual(expected);
  });
});

test('blank lines at the end of a vocab.txt are no tokens', async () => {
  const { vocab } = models.readFixture('../retrieval/bert/tokenizer.json').model;
  const lines = Object.keys(vocab).sort((a, b) => vocab[a] - vocab[b]);
  const folder = folderWith(
    { 'tokenizer.json': null, 'vocab.txt': `${lines.join('\n')}\n\n  \n` },
    '../retrieval/bert',
  );
  const embed = (source) => withModel(source, {}, (model) => model.embed(['a cat']));
  expect(await embed(folder)).toEqual(await embed(fixture('../retrieval/bert')));
});
