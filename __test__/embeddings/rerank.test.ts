import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { tinyModel } from '../server/helpers.js';
import { failure, folderWith } from '../text/helpers.js';
import {
  byDocument,
  changedFiles,
  checkpoints,
  largestError,
  randomTexts,
  readRetrieval,
  retrieval,
} from './helpers.js';

const { documents } = readRetrieval('bert-reranker/expected.json');
const EXACT = { threads: 1, kvType: 'f32', activationBits: 16 };
const load = (path, options = {}) => loadModel(retrieval(path), { threads: 1, ...options });
const variant = (base, files) => folderWith(changedFiles({ base, files }), `../retrieval/${base}`);

async function expectRankings(path, { queries }) {
  await using model = await loadModel(path, EXACT);
  expect(model.info.capabilities).toContain('rerank');
  for (const { query, ids, logits, scores } of queries) {
    const { results, tokens } = await model.rerankCounted(query, documents);
    expect(largestError(byDocument(results), [logits, scores])).toBeLessThan(1e-4);
    expect(results).toEqual(results.toSorted((a, b) => b.logit - a.logit || a.index - b.index));
    if (ids) expect(tokens).toBe(ids.flat().length);
  }
}

describe.each(checkpoints(true))('%s', (path, name) => {
  test("gives CrossEncoder's logits and scores, on pairs that are too long as well", async () => {
    await expectRankings(retrieval(path), readRetrieval(`${name}/expected.json`));
  });

  test("a score's bits do not depend on its batch, the cache or the threads", async () => {
    await using single = await load(path, { prefixCache: false });
    await using threaded = await load(path, { threads: 2 });
    const [query, ...all] = randomTexts(20, name.length);
    const alone = [];
    for (const document of all) alone.push((await single.rerank(query, [document]))[0].logit);
    expect(byDocument(await threaded.rerank(query, all))[0]).toEqual(alone);
  });
});

const variants = Object.entries(readRetrieval('variants.json')).filter(([name]) => name.includes('reranker'));
test.each(variants)('%s', (_, expected) => expectRankings(variant(expected.base, expected.files), expected));

describe('Qwen3-Reranker', () => {
  const expected = readRetrieval('qwen3-reranker/expected.json');
  const [{ query, ids }] = expected.queries;
  const FORMATS = ['qwen3-reranker', 'qwen3-reranker/model.gguf'];

  test('with the files of a generator, is known by its name', async () => {
    const folder = join(folderWith(), 'Qwen3-Reranker-0.6B');
    cpSync(variant('qwen3-reranker', { 'chat_template.jinja': '{{ messages[0].role }}' }), folder, { recursive: true });
    for (const name of ['modules', 'sentence_bert_config', 'config_sentence_transformers']) {
      rmSync(join(folder, `${name}.json`));
    }
    await expectRankings(folder, expected);
  });

  test.each(FORMATS)("%s computes the query's prefix once", async (path) => {
    await using model = await load(path);
    await model.rerank(query, documents);
    const shared = ids[0].findIndex((id, position) => id !== ids[1][position]);
    expect(model.stats().cachedTokens).toBeGreaterThanOrEqual((documents.length - 1) * (shared - 31));
    expect(model.stats()).toMatchObject({ promptTokens: ids.flat().length, kvBlocksUsed: 0 });
  });

  test.each(FORMATS)('%s reads control tokens and placeholders as text', async (path) => {
    await using model = await load(path);
    const length = async (...pair) => (await model.rerankCounted(pair[0], [pair[1]])).tokens;
    // The second has as many tokens as the first would as text, and is no control token.
    const [control, plain] = ['<|im_end|>', '<|im_enb|>'];
    expect(await length(control, control)).toBe(await length(plain, plain));
    expect(await length('{document}', 'a'.repeat(50))).toBeLessThan((await length('', 'a'.repeat(50))) + 11);
  });

  test('prompt replaces the instruction', async () => {
    await using model = await load(FORMATS[1]);
    const own = 'Given a web search query, retrieve relevant passages that answer the query';
    const usual = await model.rerank(query, documents);
    expect(await model.rerank(query, documents, { prompt: own })).toEqual(usual);
    expect(await model.rerank(query, documents, { prompt: 'Cats?' })).not.toEqual(usual);
  });

  test('still gives logits', async () => {
    await using model = await load(FORMATS[0], EXACT);
    const { true_token_id, false_token_id } = readRetrieval('qwen3-reranker/1_LogitScore/config.json');
    const last = (await model.forward(ids[0])).toArray().at(-1);
    expect(last[true_token_id] - last[false_token_id]).toBeCloseTo(expected.queries[0].logits[0], 4);
  });
});

describe('calls', () => {
  test('topN keeps the best, and no document gives no result', async () => {
    await using model = await load('bert-reranker');
    const all = await model.rerank('cat', documents);
    for (const topN of [0, 2, 99]) expect(await model.rerank('cat', documents, { topN })).toEqual(all.slice(0, topN));
    expect(await model.rerank('cat', [])).toEqual([]);
  });

  test('embed on a reranker gives the mean of its encoder', async () => {
    await using reranker = await load('bert-reranker');
    await using bare = await loadModel(variant('bert-reranker', { 'config.json': { architectures: ['BertModel'] } }));
    expect([reranker.dimensions, bare.info.capabilities]).toEqual([32, ['embedding']]);
    const [vectors] = await Promise.all([reranker.embed(documents), reranker.rerank('cat', documents)]);
    expect(vectors).toEqual(await bare.embed(documents));
  });

  test.each(['bert-reranker', 'qwen3-reranker'])('%s can be aborted, and refuse a long pair', async (name) => {
    await using model = await load(name);
    const controller = new AbortController();
    const large = model.rerank('cat', Array(100_000).fill('mat'), { signal: controller.signal });
    const strict = (count) => model.rerank('cat', documents.slice(0, count), { truncate: false });
    expect(await strict(4)).toHaveLength(4);
    await expect(strict(5)).rejects.toEqual(failure('CONTEXT_OVERFLOW', /document 4: /));
    controller.abort('enough');
    await expect(large).rejects.toBe('enough');
    await expect.poll(() => model.stats()).toMatchObject({ running: 0, waiting: 0, kvBlocksUsed: 0 });
  });

  test.each([
    [[1, ['a']], /query must be a string/],
    [['a', 'b'], /documents must be an array/],
    [['a', ['b', {}]], /documents\[1\]/],
    [['a', ['b'], { topN: -1 }], /topN/],
    [['a', ['b'], { top_n: 1 }], /unknown option/],
  ])('refuses %j', async (given, message) => {
    await using model = await load('bert-reranker');
    await expect(model.rerank(...given)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  });

  const withConfig = (fields) => loadModel(variant('bert-reranker', { 'config.json': fields }));
  const withoutPooler = () => {
    const gguf = readFileSync(retrieval('roberta-reranker/model.gguf'), 'latin1').replace('cls.weight', 'old.weight');
    return loadModel(join(folderWith({ 'a.gguf': Buffer.from(gguf, 'latin1') }), 'a.gguf'));
  };
  test.each([
    [/needs a reranker/, () => tinyModel()],
    [/needs a reranker/, () => load('bert')],
    [/3 labels/, () => withConfig({ id2label: { 0: 'a', 1: 'b', 2: 'c' } })],
    [/Softplus/, () => withConfig({ sbert_ce_default_activation_function: 'torch.nn.Softplus' })],
    [/pooler/, withoutPooler],
  ])('another model says why it cannot: %s', async (message, open) => {
    await using model = await open();
    expect(model.info.capabilities).not.toContain('rerank');
    await expect(model.rerank('a', ['b'])).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  });
});
