import { readFileSync } from 'node:fs';
import { isEmbeddingModel, loadModel } from 'tokenloom';
import { afterAll, describe, expect, test } from 'vitest';
import { failure, folderWith } from '../text/helpers.js';
import { fixture, largestError, leastCosine, readFixture } from './helpers.js';

const { texts, models: expected } = readFixture('tiny.json');
const model = await loadModel(fixture('bert'), { threads: 1 });
afterAll(() => model.dispose());

const variant = (name, files) => folderWith(files, `../embeddings/${name}`);
const withConfig = (fields) => ({ 'config.json': { ...readFixture('bert/config.json'), ...fields } });
const modules = (...entries) => entries.map(([type, path]) => ({ type: `sentence_transformers.models.${type}`, path }));
const many = (count) => Array.from({ length: count }, (_, index) => `the text number ${index}`);

async function embedWith(folder, options = {}) {
  const loaded = await loadModel(folder, { threads: 1, ...options });
  const result = await loaded.embedCounted(texts);
  await loaded.dispose();
  return { ...result, info: loaded.info };
}

describe('against sentence-transformers', () => {
  test.each(Object.keys(expected))('%s', async (name) => {
    const { vectors, tokens, info } = await embedWith(fixture(name));
    expect(info.contextLength).toBe(expected[name].maxTokens);
    expect(tokens).toBe(expected[name].tokens.reduce((sum, count) => sum + count));
    expect(vectors[0]).toHaveLength(expected[name].vectors[0].length);
    expect(largestError(vectors, expected[name].vectors)).toBeLessThan(1e-4);
  });

  test('the files of older versions, saved by Windows', async () => {
    const windows = (json) => Buffer.from(`\ufeff${JSON.stringify(json, null, 2).replaceAll('\n', '\r\n')}`, 'utf16le');
    const folder = variant('bert', {
      'modules.json': windows(modules(['Transformer', ''], ['Pooling', '1_Pooling'], ['Normalize', '9_Absent'])),
      '1_Pooling/config.json': windows({ pooling_mode_cls_token: false, pooling_mode_mean_tokens: true }),
      'sentence_bert_config.json': windows({ max_seq_length: 48, do_lower_case: false }),
      'tokenizer_config.json': { ...readFixture('bert/tokenizer_config.json'), model_max_length: 1e30 },
      'config_sentence_transformers.json': null,
    });
    expect(largestError((await embedWith(folder)).vectors, expected.bert.vectors)).toBeLessThan(1e-4);
  });

  test('a bare model, with a prefix and the first names of its norms, gets the mean without normalization', async () => {
    const file = readFileSync(fixture('bert/model.safetensors'));
    const end = 8 + Number(file.readBigUInt64LE());
    const header = Buffer.from(
      file
        .toString('utf8', 8, end)
        .replace(/"(embeddings|encoder)\./g, '"bert.$1.')
        .replaceAll('Norm.weight', 'Norm.gamma')
        .replaceAll('Norm.bias', 'Norm.beta'),
    );
    const length = Buffer.from(BigUint64Array.of(BigInt(header.length)).buffer);
    const renamed = Buffer.concat([length, header, file.subarray(end)]);
    const { vectors } = await embedWith(variant('bert', { 'modules.json': null, 'model.safetensors': renamed }));
    expect(leastCosine(vectors, expected.bert.vectors)).toBeGreaterThan(0.999_999);
    expect(Math.hypot(...vectors[0])).toBeGreaterThan(2);
  });

  test('do_lower_case', async () => {
    await using lowering = await loadModel(variant('bert', { 'sentence_bert_config.json': { do_lower_case: true } }));
    expect(await lowering.embed(['The CAT'])).toEqual(await model.embed(['the cat']));
    expect(await model.embed(['The CAT'])).not.toEqual(await model.embed(['the cat']));
  });

  test.each([
    ['int8', 0.999, 2],
    ['int4', 0.9, 3],
  ])('quantize: %s', async (quantize, cosine, smaller) => {
    const { vectors, info } = await embedWith(fixture('bert'), { quantize });
    expect(leastCosine(vectors, expected.bert.vectors)).toBeGreaterThan(cosine);
    expect(info.weightBytes).toBeLessThan(model.info.weightBytes / smaller);
  });
});

describe('calls', () => {
  test('a vector has the same bits alone, in a batch, among other calls and on more threads', async () => {
    const all = [...texts, ...many(300)];
    const alone = [];
    for (const text of all) alone.push(...(await model.embed([text])));
    await using threaded = await loadModel(fixture('bert'), { threads: 3 });
    expect(await threaded.embed(all)).toEqual(alone);
    const parts = await Promise.all([all.slice(0, 200), [], all.slice(200)].map((part) => model.embed(part)));
    expect(parts.flat()).toEqual(alone);
    expect(alone[0].buffer.byteLength).toBe(4 * model.dimensions);
  });

  test('a huge text is cut, and a broken character is read', async () => {
    const [huge, long, broken] = await model.embed(['the '.repeat(5e6), 'the '.repeat(99), 'a\ud83d']);
    expect(huge).toEqual(long);
    expect(Math.hypot(...broken)).toBeCloseTo(1, 5);
  });

  test('contextLength replaces the limit', async () => {
    const { tokens } = await embedWith(fixture('bert'), { contextLength: 3 });
    expect(tokens).toBe(3 * texts.length - 1);
  });

  test('a small call passes a large one, which can be aborted', async () => {
    const controller = new AbortController();
    const large = model.embed(many(200_000), { signal: controller.signal });
    await model.embed(['a']);
    expect(model.stats()).toMatchObject({ running: 1, waiting: 0 });
    controller.abort('enough');
    await expect(large).rejects.toBe('enough');
    await expect(model.embed(['a'], { signal: controller.signal })).rejects.toBe('enough');
    expect(largestError(await model.embed(texts), expected.bert.vectors)).toBeLessThan(1e-4);
    expect(model.stats()).toMatchObject({ running: 0, waiting: 0 });
  });

  test('a full queue refuses, and dispose fails what is open', async () => {
    const small = await loadModel(fixture('bert'), { maxSequences: 1, maxQueue: 1 });
    const open = Promise.allSettled([small.embed(many(50_000)), small.embed(many(50_000))]);
    await expect(small.embed(['a'])).rejects.toMatchObject({ code: 'QUEUE_FULL' });
    await Promise.all([small.dispose(), small.dispose()]);
    expect((await open).map(({ reason }) => reason.code)).toEqual(['DISPOSED', 'DISPOSED']);
    await expect(small.embed(['a'])).rejects.toMatchObject({ code: 'DISPOSED' });
  });

  test.each([
    [() => model.embed('a'), /array of strings/],
    [() => model.embed(['a', null]), /texts\[1\]/],
    [() => model.embed(['a'], { pooling: 'cls' }), /unknown option/],
    [() => model.embed(['a'], { signal: true }), /AbortSignal/],
    [() => model.generate('a'), /use embed/],
    [() => model.stream('a')[Symbol.asyncIterator]().next(), /use embed/],
    [() => loadModel(fixture('bert'), { contextLength: 73 }), /73.*72/],
    [() => loadModel(fixture('bert'), { contextLength: 2 }), /no room/],
  ])('refuses %s', async (call, message) => {
    expect(isEmbeddingModel(model)).toBe(true);
    await expect(call()).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  });
});

test.each([
  [withConfig({ model_type: 'deberta' }), 'UNSUPPORTED', /deberta/],
  [withConfig({ position_embedding_type: 'alibi' }), 'UNSUPPORTED', /alibi/],
  [withConfig({ hidden_act: 'mish' }), 'UNSUPPORTED', /mish/],
  [withConfig({ num_attention_heads: 5 }), 'CORRUPT_FILE', /5 heads/],
  [withConfig({ num_attention_heads: 0 }), 'CORRUPT_FILE', /num_attention_heads/],
  [withConfig({ num_hidden_layers: 3 }), 'CORRUPT_FILE', /layer\.2/],
  [withConfig({ hidden_size: 64 }), 'CORRUPT_FILE', /word_embeddings/],
  [withConfig({ max_position_embeddings: 512 }), 'CORRUPT_FILE', /position_embeddings/],
  [{ 'config.json': '{"model_type": "be' }, 'CORRUPT_FILE', /config\.json/],
  [{ '1_Pooling/config.json': null }, 'NOT_FOUND', /1_Pooling/],
  [{ '1_Pooling/config.json': { pooling_mode: 'median' } }, 'UNSUPPORTED', /median/],
  [{ 'modules.json': modules(['Transformer', ''], ['CNN', '1_CNN']) }, 'UNSUPPORTED', /CNN/],
  [{ 'modules.json': modules(['Transformer', '../x']) }, 'CORRUPT_FILE', /outside/],
  [{ 'sentence_bert_config.json': { max_seq_length: 'long' } }, 'CORRUPT_FILE', /max_seq_length/],
])('refuses a checkpoint: %#', async (files, code, message) => {
  await expect(loadModel(variant('bert', files))).rejects.toEqual(failure(code, message));
});
