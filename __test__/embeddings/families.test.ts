import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { describe, expect, test, vi } from 'vitest';
import { failure, folderWith } from '../text/helpers.js';
import {
  changedFiles,
  checkpoints,
  largestError,
  leastCosine,
  randomTexts,
  readRetrieval,
  retrieval,
} from './helpers.js';

const { texts } = readRetrieval('bert/expected.json');
const load = (path, options = {}) => loadModel(retrieval(path), { threads: 1, ...options });
const variant = (base, files) => folderWith(changedFiles({ base, files }), `../retrieval/${base}`);
/** The default cache rounds a causal model's keys, and would hide a small fault. */
const EXACT = { threads: 1, kvType: 'f32', activationBits: 16 };

describe.each(checkpoints(false))('%s', (path, name) => {
  const expected = readRetrieval(`${name}/expected.json`);
  const isGguf = path !== name;

  test('gives the vectors of sentence-transformers', async () => {
    await using model = await load(path);
    expect(model.info).toMatchObject({ capabilities: ['embedding'], contextLength: expected.maxTokens });
    const { vectors, tokens } = await model.embedCounted(texts);
    expect(tokens).toBe(expected.ids.flat().length);
    expect([vectors[0].length, model.dimensions]).toEqual([expected.vectors[0].length, vectors[0].length]);
    expect(leastCosine(vectors, expected.vectors)).toBeGreaterThanOrEqual(0.9999);
    for (const [promptName, { text, vectors }] of Object.entries(expected.prompts)) {
      const prompted = await model.embed(texts, { prompt: text, promptName: 'document' });
      expect(leastCosine(prompted, vectors)).toBeGreaterThanOrEqual(0.9999);
      if (path !== 'bert/model.gguf') expect(await model.embed(texts, { promptName })).toEqual(prompted);
    }
  });

  test('and their lengths, which from GGUF are 1', async () => {
    await using model = await load(path, EXACT);
    const scaled = expected.vectors.map((vector) =>
      vector.map((value) => value / (isGguf ? Math.hypot(...vector) : 1)),
    );
    expect(largestError(await model.embed(texts), scaled)).toBeLessThan(1e-4);
  });

  test("a vector's bits do not depend on its batch, the cache or the threads", async () => {
    await using single = await load(path, { prefixCache: false });
    await using threaded = await load(path, { threads: 2 });
    const [all, options, alone] = [randomTexts(24, name.length), { prompt: 'the cat sits. '.repeat(4) }, []];
    for (const text of all) alone.push(...(await single.embed([text], options)));
    expect(await threaded.embed(all, options)).toEqual(alone);
  });
});

const variants = Object.entries(readRetrieval('variants.json')).filter(([name]) => !name.includes('reranker'));

test.each(variants)('follows a saved setting: %s', async (_, expected) => {
  await using model = await loadModel(variant(expected.base, expected.files), EXACT);
  expect(largestError(await model.embed(texts), expected.vectors)).toBeLessThan(1e-4);
  for (const [promptName, { vectors }] of Object.entries(expected.prompts)) {
    expect(largestError(await model.embed(texts, { promptName }), vectors)).toBeLessThan(1e-4);
  }
});

describe('options', () => {
  test.each([
    ['embeddinggemma', true],
    ['settings-truncate-dim', true],
    ['nomic_bert', false],
  ])('dimensions cuts the vectors of %s', async (name, normalizes) => {
    await using model = await load(name, EXACT);
    const cut = readRetrieval(`${name}/expected.json`).vectors.map((vector) => vector.slice(0, 7));
    const expected = cut.map((vector) => vector.map((value) => value / (normalizes ? Math.hypot(...vector) : 1)));
    const vectors = await model.embed(texts, { dimensions: 7 });
    expect(vectors[0]).toHaveLength(7);
    expect(largestError(vectors, expected)).toBeLessThan(1e-4);
  });

  test.each(['bert', 'qwen3-embedding'])('truncate: false takes just what fits in %s', async (name) => {
    const { ids } = readRetrieval(`${name}/expected.json`);
    await using fitting = await load(name, { contextLength: ids[1].length });
    expect(await fitting.embed([texts[1]], { truncate: false })).toEqual(await fitting.embed([texts[1]]));
    await using short = await load(name, { contextLength: ids[1].length - 1 });
    const refusal = failure('CONTEXT_OVERFLOW', new RegExp(`text 70: .* ${ids[1].length - 1} tokens`));
    await expect(short.embed([...Array(70).fill(''), texts[1]], { truncate: false })).rejects.toEqual(refusal);
  });

  test('a huge text keeps its end, where the model cuts on the left', async () => {
    await using model = await load('settings-truncate-left');
    const [huge, long] = await model.embed([`${'the '.repeat(3e6)}cat`, `${'the '.repeat(999)}cat`]);
    expect(huge).toEqual(long);
  });

  test.each([
    ['bert', { promptName: 'passage' }, /no prompt "passage"; it has document, query/],
    ['bert/model.gguf', { promptName: 'query' }, /give its text as prompt/],
    ['bert', { prompt: 1 }, /prompt must be a string/],
    ['bert', { dimensions: 33 }, /1 to this model's 32, got 33/],
    ['bert', { dimensions: 0 }, /dimensions/],
    ['bert', { truncate: 'END' }, /truncate/],
  ])('%s refuses %j', async (path, options, message) => {
    await using model = await load(path);
    await expect(model.embed(['a'], options)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  });
});

describe('checkpoints', () => {
  test.each([
    ['nomic_bert', { prenorm: true }, /prenorm/],
    ['nomic_bert', { moe_every_n_layers: 2 }, /moe_every_n_layers/],
    ['nomic_bert', { activation_function: 'gelu' }, /activation_function/],
    ['mpnet', { relative_attention_num_buckets: 64 }, /buckets/],
    ['modernbert', { classifier_pooling: 'max' }, /classifier_pooling/],
  ])('%s with %j is refused', async (name, fields, message) => {
    await expect(loadModel(variant(name, { 'config.json': fields }))).rejects.toEqual(failure('UNSUPPORTED', message));
  });

  test('settings are found under the names that Windows gives them', async () => {
    const names = ['modules.json', 'sentence_bert_config.json', '1_Pooling/config.json'];
    const renamed = names.flatMap((name) => [
      [name, null],
      [`${name}.txt`, readFileSync(retrieval(`xlm-roberta/${name}`))],
    ]);
    await using model = await loadModel(folderWith(Object.fromEntries(renamed), '../retrieval/xlm-roberta'));
    expect(largestError(await model.embed(texts), readRetrieval('xlm-roberta/expected.json').vectors)).toBeLessThan(
      1e-4,
    );
  });

  test('what is not followed is warned of', async () => {
    const gguf = readFileSync(retrieval('embeddinggemma/model.gguf'), 'latin1');
    // Tensors of an image encoder are passed over, so this stands for a file without the two layers.
    const bare = Buffer.from(gguf.replace(/dense_(\d)\.weight/g, 'mm.aaa$1.weight'), 'latin1');
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const saved = { 'sentence_bert_config.json': { config_args: { hidden_act: 'relu', trust_remote_code: true } } };
    for (const path of [variant('bert', saved), join(folderWith({ 'bare.gguf': bare }), 'bare.gguf')]) {
      await (await loadModel(path)).dispose();
    }
    const warnings = warn.mock.calls.map(([message]) => message);
    warn.mockRestore();
    expect(warnings).toEqual([expect.stringMatching(/hidden_act is ignored/), expect.stringMatching(/Dense layers/)]);
  });

  test.each([undefined, 'int8'])('an output that overflows is an error, with quantize: %s', async (quantize) => {
    const file = readFileSync(retrieval('bert-reranker/model.safetensors'));
    const start = 8 + Number(file.readBigUInt64LE());
    const [from, to] = JSON.parse(file.toString('utf8', 8, start))['bert.embeddings.LayerNorm.weight'].data_offsets;
    // The largest finite BF16.
    const folder = folderWith(
      { 'model.safetensors': file.fill(0x7f, start + from, start + to) },
      '../retrieval/bert-reranker',
    );
    await using model = await loadModel(folder, { threads: 1, quantize });
    await expect(model.embed(texts)).rejects.toEqual(failure('CORRUPT_FILE', /not finite/));
    await expect(model.rerank('a', texts)).rejects.toEqual(failure('CORRUPT_FILE', /not finite/));
  });
});
