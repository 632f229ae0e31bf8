import { loadModel } from 'tokenloom';
import { afterAll, describe, expect, test } from 'vitest';
import { largestError, readRetrieval, retrieval } from '../embeddings/helpers.js';
import { eventually, start } from './helpers.js';

const load = (name, options = {}) => loadModel(retrieval(name), { threads: 1, ...options });
const models = [await load('roberta-reranker'), await load('embeddinggemma')];
const server = await start(models);
afterAll(() => Promise.all(models.map((model) => model.dispose())));
const LONG = 'the cat '.repeat(200);

describe('/v1/rerank', () => {
  const { documents, queries } = readRetrieval('roberta-reranker/expected.json');
  const [{ query, scores, ids }] = queries;
  const ranked = scores
    .toSorted((a, b) => b - a)
    .map((score) => ({ index: scores.indexOf(score), relevance_score: expect.closeTo(score, 4) }));

  test("gives CrossEncoder's scores, best first", async () => {
    const tokens = ids.flat().length;
    expect(await server.json('/v1/rerank', { model: 'rerank-v3.5', query, documents })).toEqual({
      id: expect.any(String),
      model: 'roberta-reranker',
      results: ranked,
      usage: { prompt_tokens: tokens, total_tokens: tokens },
    });
  });

  test('takes top_n and objects, and returns the documents on request', async () => {
    const body = { query, documents: documents.map((text) => ({ text })), top_n: 2, return_documents: true };
    expect((await server.json('/v1/rerank', body)).results).toEqual(
      ranked.slice(0, 2).map((result) => ({ ...result, document: { text: documents[result.index] } })),
    );
  });

  test('a foreign origin is refused', async () => {
    const init = { headers: { origin: 'https://other.example' } };
    expect((await server.post('/v1/rerank', { query, documents }, init)).status).toBe(403);
  });

  test('a full queue answers 429, and a client that leaves frees its place', async () => {
    await using model = await load('qwen3-reranker', { maxSequences: 1, maxQueue: 0, prefixCache: false });
    const [small, controller] = [await start(model), new AbortController()];
    const body = { query, documents: Array(2048).fill(LONG) };
    const left = small.post('/v1/rerank', body, { signal: controller.signal }).catch(({ name }) => name);
    await eventually(() => expect(model.stats().promptTokens).toBeGreaterThan(0));
    expect((await small.post('/v1/rerank', { query, documents })).status).toBe(429);
    controller.abort();
    expect(await left).toBe('AbortError');
    await eventually(() => expect(model.stats()).toMatchObject({ running: 0, waiting: 0, kvBlocksUsed: 0 }));
    expect(model.stats().promptTokens).toBeLessThan(2048 * model.info.contextLength);
    expect((await small.post('/v1/rerank', { query, documents })).status).toBe(200);
  });
});

test('/v1/embeddings takes a prompt and dimensions, and prefers an embedder to a reranker', async () => {
  const { texts: input, prompts } = readRetrieval('embeddinggemma/expected.json');
  const cut = prompts.query.vectors.map((vector) => vector.slice(0, 8));
  const expected = cut.map((vector) => vector.map((value) => value / Math.hypot(...vector)));
  for (const fields of [{ prompt_name: 'query' }, { prompt: prompts.query.text, truncate: 'END' }]) {
    const { data } = await server.openai.embeddings.create({ model: 'any', input, dimensions: 8, ...fields });
    const vectors = data.map(({ embedding }) => embedding);
    expect(vectors[0]).toHaveLength(8);
    expect(largestError(vectors, expected)).toBeLessThan(1e-4);
  }
  expect((await server.json('/v1/embeddings', { model: 'roberta-reranker', input })).data).toHaveLength(input.length);
});

const pair = { query: 'a', documents: ['b'] };
test.each([
  ['/v1/embeddings', { input: 'a', dimensions: 33 }, { param: 'dimensions' }],
  ['/v1/embeddings', { input: 'a', prompt_name: 'passage' }, { param: 'prompt_name' }],
  ['/v1/embeddings', { input: 'a', prompt: ' '.repeat(4097) }, { param: 'prompt' }],
  ['/v1/embeddings', { input: LONG, truncate: false }, { code: 'context_length_exceeded' }],
  ['/v1/rerank', { ...pair, documents: [LONG], truncate: 'NONE' }, { code: 'context_length_exceeded' }],
  ['/v1/rerank', { documents: ['b'] }, { param: 'query' }],
  ['/v1/rerank', { ...pair, documents: [] }, { param: 'documents' }],
  ['/v1/rerank', { ...pair, documents: [{ image: 'a' }] }, { param: 'documents' }],
  ['/v1/rerank', { ...pair, documents: Array(2049).fill('') }, { param: 'documents' }],
  ['/v1/rerank', { ...pair, top_n: 0 }, { param: 'top_n' }],
  ['/v1/rerank', { ...pair, model: 'embeddinggemma' }, { param: 'model' }],
])('%s refuses bad body %#', async (path, body, error) => {
  const response = await server.post(path, body);
  expect([response.status, await response.json()]).toMatchObject([400, { error }]);
});
