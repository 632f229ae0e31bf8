import {
  APICallError,
  createProviderRegistry,
  embed,
  embedMany,
  generateText,
  Output,
  rerank,
  stepCountIs,
  streamText,
  tool,
} from 'ai';
import { createTokenloom, tokenloom } from 'tokenloom/ai-sdk';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import { fixture, largestError, readFixture, readRetrieval, retrieval } from '../embeddings/helpers.js';
import { BLOCKER, LONG_CONTEXT, tinyModel } from '../server/helpers.js';
import { CLOSERS, scriptedModel, TEMPLATES } from '../structured/models.js';

const callOf = (city) => `<tool_call>\n{"name": "weather", "arguments": {"city": "${city}"}}\n</tool_call>`;
const weather = tool({
  inputSchema: z.object({ city: z.string() }),
  execute: async ({ city }) => ({ city, degrees: 3 }),
});

async function collect(stream) {
  const parts = [];
  for await (const part of stream) parts.push(part);
  return parts;
}

test('text, reasoning and usage, streamed and not', async () => {
  const model = await scriptedModel({ template: TEMPLATES.thinking, script: ['Hm', '</think>', 'Good', ' day'] });
  const request = { model: tokenloom(model), system: 'Be brief.', prompt: 'Hi' };
  const inputTokens = model.tokenizer.encodeChat([
    { role: 'system', content: 'Be brief.' },
    { role: 'user', content: 'Hi' },
  ]).length;
  const whole = await generateText(request);
  expect([whole.text, whole.reasoningText, whole.finishReason]).toEqual(['Good day', 'Hm', 'stop']);
  expect(whole.usage).toMatchObject({ inputTokens, outputTokens: 4 });

  const streamed = streamText(request);
  const types = (await collect(streamed.fullStream)).map((part) => part.type).join(' ');
  expect(types).toMatch(/reasoning-start reasoning-delta reasoning-end text-start (text-delta )+text-end finish-step/);
  expect([await streamed.text, (await streamed.usage).inputTokens]).toEqual(['Good day', inputTokens]);
});

test("a call's settings go before the defaults, and providerOptions add the rest", async () => {
  const model = tokenloom(await scriptedModel({}), { maxNewTokens: 2, logitBias: { 97: 50 } });
  const run = async (settings) => {
    const { text, finishReason } = await generateText({ model, prompt: '?', ...settings });
    return [text, finishReason];
  };
  expect(await run({})).toEqual(['aa', 'length']);
  expect(await run({ maxOutputTokens: 3 })).toEqual(['aaa', 'length']);
  expect(await run({ stopSequences: ['aa'] })).toEqual(['', 'stop']);
  expect(await run({ providerOptions: { tokenloom: { regex: 'z' } } })).toEqual(['z', 'stop']);
  await expect(run({ providerOptions: { tokenloom: { regx: 'z' } } })).rejects.toThrow(/regx/);
});

test('objects fit their schema, from a random model', async () => {
  const schema = z.object({ name: z.string().max(5), age: z.int().min(0).max(99), tags: z.array(z.enum(['a', 'b'])) });
  const model = tokenloom(await scriptedModel({}), { logitBias: CLOSERS });
  const request = { model, prompt: '?', temperature: 1, seed: 1, output: Output.object({ schema }) };
  const { output } = await generateText(request);
  expect(schema.parse(output)).toEqual(output);
  expect((await collect(streamText(request).partialOutputStream)).at(-1)).toEqual(output);
});

test.each([generateText, streamText])('tools run, and their results return to the model: %#', async (generate) => {
  const calls = `${callOf('Oslo')}\n${callOf('Rome')}`;
  const script = ['Wait.', calls.slice(0, 50), calls.slice(50)];
  const model = await scriptedModel({ template: TEMPLATES.hermes, script });
  const rendered = vi.spyOn(model, generate === streamText ? 'submit' : 'generate');
  const result = await generate({ model: tokenloom(model), prompt: '?', tools: { weather }, stopWhen: stepCountIs(2) });
  const [step] = await result.steps;
  expect([step.text, step.finishReason]).toEqual(['Wait.', 'tool-calls']);
  expect(step.toolCalls.map((call) => call.input)).toEqual([{ city: 'Oslo' }, { city: 'Rome' }]);

  const [messages, { tools }] = rendered.mock.calls[1];
  const [first, second] = step.toolCalls.map((call) => call.toolCallId);
  expect(tools).toMatchObject([{ function: { name: 'weather', parameters: { required: ['city'] } } }]);
  expect(messages).toMatchObject([
    { role: 'user', content: '?' },
    { content: 'Wait.', tool_calls: [{ id: first, function: { arguments: '{"city":"Oslo"}' } }, { id: second }] },
    { role: 'tool', tool_call_id: first, content: '{"city":"Oslo","degrees":3}' },
    { role: 'tool', tool_call_id: second },
  ]);
});

test('a named tool is called, by a random model', async () => {
  const model = tokenloom(await scriptedModel({}), { logitBias: CLOSERS });
  const toolChoice = { type: 'tool', toolName: 'weather' };
  const { toolResults } = await generateText({
    model,
    prompt: '?',
    temperature: 1,
    seed: 1,
    tools: { weather },
    toolChoice,
  });
  expect(toolResults).toMatchObject([{ toolName: 'weather', output: { degrees: 3 } }]);
});

test('an abort or a cancelled stream ends the request', async () => {
  const model = await scriptedModel({});
  const endless = tokenloom(model, { logitBias: { 97: 50 } });
  const controller = new AbortController();
  const prompt = [{ role: 'user', content: [{ type: 'text', text: '?' }] }];
  const aborted = await endless.doStream({ prompt, abortSignal: controller.signal });
  const cancelled = await endless.doStream({ prompt });
  await vi.waitFor(() => expect(model.stats().running).toBe(2));
  controller.abort('enough');
  await expect(collect(aborted.stream)).rejects.toBe('enough');
  await cancelled.stream.cancel();
  await vi.waitFor(() => expect(model.stats()).toMatchObject({ running: 0, waiting: 0 }));
});

test('a failure in mid-stream reaches onError', async () => {
  const model = await scriptedModel({});
  const onError = vi.fn();
  const result = streamText({ model: tokenloom(model, { logitBias: { 97: 50 } }), prompt: '?', onError });
  for await (const _ of result.textStream) await model.dispose();
  expect(onError.mock.calls).toMatchObject([[{ error: { code: 'DISPOSED' } }]]);
  expect(await result.finishReason).toBe('error');
});

test.each(['doGenerate', 'doStream'])('a full queue is an error that the SDK retries: %s', async (method) => {
  const model = await tinyModel({ contextLength: LONG_CONTEXT, maxSequences: 1, maxQueue: 0, says: ['ok'] });
  const controller = new AbortController();
  await model.submit(BLOCKER.prompt, { signal: controller.signal });
  const language = tokenloom(model);
  const attempt = language[method];
  const errors = [];
  language[method] = (call) =>
    attempt(call).catch((error) => {
      errors.push(error);
      controller.abort();
      // The SDK would wait two seconds.
      throw Object.assign(error, { responseHeaders: { 'retry-after-ms': '200' } });
    });
  const result = await (method === 'doStream' ? streamText : generateText)({
    model: language,
    prompt: '?',
    maxRetries: 50,
  });
  expect(await result.text).toBe('ok');
  expect([APICallError.isInstance(errors[0]), errors[0].code]).toEqual([true, 'QUEUE_FULL']);
});

test('text files are read, and images are refused', async () => {
  const model = await scriptedModel({ script: ['ok'] });
  const rendered = vi.spyOn(model, 'generate');
  const ask = (mediaType) => {
    const content = [{ type: 'file', mediaType, data: Buffer.from('héllo') }];
    return generateText({ model: tokenloom(model), messages: [{ role: 'user', content }] });
  };
  await ask('text/plain');
  expect(rendered.mock.calls[0][0]).toEqual([{ role: 'user', content: 'héllo' }]);
  await expect(ask('image/png')).rejects.toThrow(/text only.*image\/png/);
});

test('a provider loads a model once, and embeds', async () => {
  const { texts, models } = readFixture('tiny.json');
  const onProgress = vi.fn();
  await using provider = createTokenloom({ threads: 1, onProgress });
  const model = createProviderRegistry({ provider }, { separator: '|' }).embeddingModel(`provider|${fixture('bert')}`);
  const [all, one] = await Promise.all([embedMany({ model, values: texts }), embed({ model, value: texts[0] })]);
  expect(largestError(all.embeddings, models.bert.vectors)).toBeLessThan(1e-4);
  expect([one.embedding, one.usage.tokens]).toEqual([all.embeddings[0], models.bert.tokens[0]]);
  expect(onProgress.mock.calls.filter(([{ loaded, total }]) => loaded === total)).toHaveLength(1);

  const { folder } = await scriptedModel({ script: ['ok'] });
  expect((await generateText({ model: provider(folder), prompt: '?' })).text).toBe('ok');
  await expect(embed({ model: provider.embeddingModel(folder), value: 'a' })).rejects.toThrow(/no embeddings/);
  await expect(generateText({ model: provider(`${folder}/absent`), prompt: '?' })).rejects.toMatchObject({
    code: 'NOT_FOUND',
  });
});

test("an embedding model's options come from its defaults, and from the call", async () => {
  await using provider = createTokenloom({ threads: 1 });
  const { texts, prompts } = readRetrieval('nomic_bert/expected.json');
  const model = provider.embeddingModel(retrieval('nomic_bert'), { promptName: 'document' });
  const { embeddings } = await embedMany({ model, values: texts });
  expect(largestError(embeddings, prompts.document.vectors)).toBeLessThan(1e-4);
  const providerOptions = { tokenloom: { promptName: 'query', dimensions: 5 } };
  const { embedding } = await embed({ model, value: texts[0], providerOptions });
  expect(largestError([prompts.query.vectors[0]], [embedding])).toBeLessThan(1e-4);
  expect(embedding).toHaveLength(5);
});

test('rerank, of texts and of objects', async () => {
  await using provider = createTokenloom({ threads: 1 });
  const { documents, queries } = readRetrieval('roberta-reranker/expected.json');
  const [model, { query, scores }] = [provider.rerankingModel(retrieval('roberta-reranker')), queries[0]];
  const { ranking } = await rerank({ model, query, documents, topN: 2 });
  const best = scores.toSorted((a, b) => b - a).slice(0, 2);
  expect(ranking).toEqual(
    best.map((score) => {
      const originalIndex = scores.indexOf(score);
      return { originalIndex, document: documents[originalIndex], score: expect.closeTo(score, 4) };
    }),
  );
  const scoreOf = async (document) => (await rerank({ model, query, documents: [document] })).ranking[0].score;
  expect(await scoreOf({ title: 'cat' })).toBe(await scoreOf('{"title":"cat"}'));
});
