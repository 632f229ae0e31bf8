import { loadModel } from 'tokenloom';
import { createHandler } from 'tokenloom/server';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { BOS } from '../../scripts/tiny-model.mjs';
import { fixture } from '../embeddings/helpers.js';
import { HI, start, tinyModel } from './helpers.js';

let yes: Awaited<ReturnType<typeof tinyModel>>;
let no: typeof yes;
let embedder: typeof yes;
let server: Awaited<ReturnType<typeof start>>;
beforeAll(async () => {
  [yes, no] = [await tinyModel({ says: ['Yes', ' indeed'] }), await tinyModel({ says: ['No'] })];
  embedder = await loadModel(fixture('bert'), { threads: 1 });
  server = await start([
    { model: embedder, name: 'vectors' },
    { model: yes, name: 'org/yes' },
    Promise.resolve({ model: no, name: 'no' }),
    { model: yes, name: 'curt', defaults: { maxNewTokens: 1, temperature: 0 } },
  ]);
});
afterAll(() => embedder.dispose());

describe('several models', () => {
  test.each([
    ['org/yes', 'org/yes', 'Yes indeed'],
    ['no', 'no', 'No'],
    ['curt', 'curt', 'Yes'],
    ['gpt-5', 'org/yes', 'Yes indeed'],
    [undefined, 'org/yes', 'Yes indeed'],
  ])('the name %s gets %s on every route', async (model, name, text) => {
    const answers = {
      '/v1/chat/completions': [{ messages: HI }, { choices: [{ message: { content: text } }] }],
      '/v1/completions': [{ prompt: '\n' }, { choices: [{ text }] }],
      '/v1/responses': [{ input: 'Hi' }, { output: [{ content: [{ text }] }] }],
      '/v1/messages': [{ messages: HI, max_tokens: name === 'curt' ? 1 : 9 }, { content: [{ text }] }],
    };
    for (const [path, [body, answer]] of Object.entries(answers)) {
      expect(await server.json(path, { ...body, model })).toMatchObject({ model: name, ...answer });
      expect(server.logs.at(-1).model).toBe(name);
    }
  });

  test('are listed with their defaults, and counted once each in the metrics', async () => {
    expect((await server.openai.models.list()).data).toMatchObject([
      { id: 'vectors', capabilities: ['embedding'] },
      { id: 'org/yes', defaults: { temperature: 1 } },
      { id: 'no' },
      { id: 'curt', defaults: { temperature: 0, max_tokens: 1 } },
    ]);
    const generated = yes.stats().generatedTokens + no.stats().generatedTokens;
    expect((await server.metrics()).tokenloom_generated_tokens_total).toBe(generated);
  });

  test('one that is named and cannot answer is refused, with one that can', async () => {
    expect((await server.json('/v1/embeddings', { model: 'other', input: 'a' })).model).toBe('vectors');
    expect((await server.json('/v1/embeddings', { model: 'no', input: 'a' })).error.message).toMatch(
      /'no'.*'vectors' can/,
    );
    expect((await server.json('/v1/responses', { model: 'vectors', input: 'a' })).error).toMatchObject({
      param: 'model',
    });
  });

  test('with embeddingModel, one name serves for both', async () => {
    const pair = await start(yes, { modelName: 'a', embeddingModel: embedder, embeddingModelName: 'b' });
    expect((await pair.json('/v1/embeddings', { model: 'a', input: 'a' })).model).toBe('b');
    expect((await pair.json('/v1/completions', { model: 'b', prompt: 'a' })).model).toBe('a');
  });

  test('get names that differ, and a wrong list is refused', () => {
    expect(createHandler([yes, embedder, no], { logger: false }).modelNames()).toEqual(['tiny', 'bert', 'tiny-2']);
    expect(() => createHandler([])).toThrow(/empty/);
    expect(() => createHandler([yes, 'org/name'])).toThrow(/expected a model/);
    expect(() => createHandler([{ model: yes, nmae: 'a' }])).toThrow(/nmae/);
  });
});

describe('/tokenize and /detokenize', () => {
  const tokenize = (body) => server.json('/tokenize', { model: 'no', ...body });

  test('turn a text or a conversation into ids, and back', async () => {
    expect(await tokenize({ prompt: 'Hé', return_token_strs: true })).toEqual({
      ...{ count: 4, max_model_len: 4096, tokens: [BOS, 72, 0xc3, 0xa9] },
      token_strs: ['<s>', 'H', 'bytes:\\xc3', 'bytes:\\xa9'],
    });
    expect((await tokenize({ prompt: 'Hi', add_special_tokens: false })).tokens).toEqual([72, 105]);
    expect((await tokenize({ prompt: '', add_special_tokens: false })).tokens).toEqual([]);
    const turn = '<s><|im_start|>user\nHi<|im_end|>\n';
    for (const [opens, prompt] of [
      [false, turn],
      [true, `${turn}<|im_start|>assistant\n`],
    ]) {
      const { tokens } = await tokenize({ messages: HI, add_generation_prompt: opens });
      expect(await server.json('/detokenize', { model: 'no', tokens })).toEqual({ prompt });
    }
  });

  test('go past the context, and use the tokenizer of the model that is named', async () => {
    const prompt = 'é'.repeat(30_000);
    const { tokens } = await tokenize({ prompt });
    expect(await server.json('/detokenize', { model: 'no', tokens })).toEqual({ prompt: `<s>${prompt}` });
    expect((await tokenize({ model: 'vectors', prompt: 'a cat' })).tokens).toEqual(embedder.tokenizer.encode('a cat'));
  });

  test('work off the event loop, and within the limit, without special tokens too', async () => {
    const blocking = [vi.spyOn(no.tokenizer, 'encode'), vi.spyOn(no.tokenizer, 'decode')];
    onTestFinished(() => void vi.restoreAllMocks());
    const { tokens } = await tokenize({ prompt: 'Hi', add_special_tokens: false });
    expect(await server.json('/detokenize', { model: 'no', tokens })).toEqual({ prompt: 'Hi' });
    const { error } = await tokenize({ prompt: 'a'.repeat(2 ** 20 + 1), add_special_tokens: false });
    expect(error.message).toMatch(/1048576/);
    for (const call of blocking) expect(call).not.toHaveBeenCalled();
  });

  test.each([
    ['/tokenize', {}, /either prompt or messages/],
    ['/tokenize', { prompt: 'a', messages: HI }, /either prompt or messages/],
    ['/detokenize', { tokens: [-1] }, /^tokens: /],
    ['/detokenize', { tokens: [99_999] }, /99999 is outside/],
  ])('%s refuses %j', async (path, body, cause) => {
    expect((await server.json(path, body)).error.message).toMatch(cause);
  });
});
