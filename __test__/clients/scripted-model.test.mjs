// What the small real model cannot show: reasoning and parallel calls in each client, and the handler in each framework.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { createOpenAI } from '@ai-sdk/openai';
import Anthropic from '@anthropic-ai/sdk';
import { generateText, stepCountIs, streamText, tool } from 'ai';
import express from 'express';
import Fastify from 'fastify';
import OpenAI from 'openai';
import { z } from 'zod';
import { loadModel } from '../../dist/index.js';
import { tokenloom } from '../../dist/src/ai-sdk/index.js';
import { createHandler, serve, toNodeListener } from '../../dist/src/server/index.js';
import { writeTinyModel } from '../../scripts/tiny-model.mjs';

const callOf = (city) => `<tool_call>\n{"name": "weather", "arguments": {"city": "${city}"}}\n</tool_call>`;
const says = ['<think>', 'Two ', 'cities.', '</think>', 'Let me look.', callOf('Oslo'), `\n${callOf('Lima')}`];
const CITIES = [{ city: 'Oslo' }, { city: 'Lima' }];
const city = z.object({ city: z.string() });

const folder = mkdtempSync(join(tmpdir(), 'tokenloom-clients-'));
const model = await loadModel(await writeTinyModel(folder, { says }), { threads: 1 });
const server = await serve(model, { port: 0, logger: false, apiKey: 'key' });
after(async () => {
  await server.close();
  await model.dispose();
  rmSync(folder, { recursive: true });
});

for (const [name, language] of [
  ['@ai-sdk/openai', createOpenAI({ baseURL: `${server.url}/v1`, apiKey: 'key' })('local')],
  ["tokenloom's own provider", tokenloom(model)],
]) {
  test(`${name} gets reasoning, text and two calls`, async () => {
    for (const generate of [generateText, streamText]) {
      const tools = { weather: tool({ inputSchema: city }) };
      const [step] = await (await generate({ model: language, prompt: 'Hi', tools })).steps;
      const inputs = step.toolCalls.map(({ input }) => input);
      assert.deepEqual([step.reasoningText, step.text, inputs], ['Two cities.', 'Let me look.', CITIES]);
    }
  });
}

test('@ai-sdk/openai sends reasoning back as a reference, and the model gets it', async (context) => {
  const language = createOpenAI({ baseURL: `${server.url}/v1`, apiKey: 'key' })('local');
  const { mock } = context.mock.method(model.tokenizer, 'prepareChat');
  const tools = { weather: tool({ inputSchema: city, execute: async () => 'Rain.' }) };
  const request = { model: language, prompt: 'Hi', tools, stopWhen: stepCountIs(2), include: { requestBody: true } };
  const { steps } = await generateText(request);
  assert.match(JSON.stringify(steps[1].request.body), /item_reference/);
  const [, turn, ...results] = mock.calls[1].arguments[0];
  assert.deepEqual([turn.reasoning_content, turn.tool_calls.length, results.length], ['Two cities.', 2, 2]);
});

test("the SDK's `reasoning` setting reaches the model", async (context) => {
  const { mock } = context.mock.method(model, 'generate');
  await generateText({ model: tokenloom(model), prompt: 'Hi', reasoning: 'minimal' });
  assert.equal(mock.calls[0].arguments[1].reasoningEffort, 'low');
});

test('the Anthropic SDK gets them too, and is told of a wrong key', async () => {
  const tools = [{ name: 'weather', input_schema: z.toJSONSchema(city) }];
  const messages = [{ role: 'user', content: 'Hi' }];
  const request = { model: 'local', max_tokens: 99, thinking: { type: 'adaptive' }, messages, tools };
  const client = (apiKey) => new Anthropic({ baseURL: server.url, apiKey }).messages;
  for (const { content } of [await client('key').create(request), await client('key').stream(request).finalMessage()]) {
    const values = content.map((block) => block.thinking ?? block.text ?? block.input);
    assert.deepEqual(values, ['Two cities.', 'Let me look.', ...CITIES]);
  }
  await assert.rejects(client('wrong').create(request), Anthropic.AuthenticationError);
});

async function assertAnswers({ port }) {
  const { responses } = new OpenAI({ baseURL: `http://127.0.0.1:${port}/llm/v1`, apiKey: 'unused', maxRetries: 0 });
  const request = { model: 'local', input: 'Hé', max_output_tokens: 5 };
  assert.equal((await responses.create(request)).output_text, 'Let me look.');
  assert.equal((await responses.stream(request).finalResponse()).output_text, 'Let me look.');
}

for (const [name, mount] of Object.entries({
  'with no body parser': (app, handler) => app.use('/llm', toNodeListener(handler)),
  'behind express.json()': (app, handler) => app.use(express.json()).use('/llm', toNodeListener(handler)),
  'given the handler itself': (app, handler) => app.use(express.json()).use('/llm', handler),
})) {
  test(`Express, ${name}`, async (context) => {
    const listening = mount(express(), createHandler(model, { logger: false })).listen(0, '127.0.0.1');
    context.after(() => listening.close().closeAllConnections());
    await once(listening, 'listening');
    await assertAnswers(listening.address());

    const post = (body, headers) =>
      fetch(`http://127.0.0.1:${listening.address().port}/llm/tokenize`, { method: 'POST', body, headers });
    // express.json() passes over a body of another type, and inflates one that it reads.
    assert.equal((await post('{"prompt": "a"}')).status, 200);
    const zipped = await post(gzipSync('{"prompt": "a"}'), {
      'content-type': 'application/json',
      'content-encoding': 'gzip',
    });
    assert.equal(zipped.status, name === 'with no body parser' ? 415 : 200);
  });
}

test('Fastify, with the headers of its hooks', async (context) => {
  const app = Fastify({ forceCloseConnections: true });
  app.addHook('onRequest', async (_, reply) => void reply.header('x-app', 'mine'));
  app.all('/llm/*', toNodeListener(createHandler(model, { logger: false, basePath: '/llm' })));
  context.after(() => app.close());
  const url = await app.listen({ port: 0, host: '127.0.0.1' });
  await assertAnswers(app.server.address());
  assert.equal((await fetch(`${url}/llm/health`)).headers.get('x-app'), 'mine');
});
