import { beforeAll, describe, expect, test } from 'vitest';
import { BOS, TURN_END, TURN_START } from '../../scripts/tiny-model.mjs';
import { eventsOf, HI, start, tinyModel } from './helpers.js';

const bytesOf = (text) => [...Buffer.from(text)];
const HI_IDS = [BOS, TURN_START, ...bytesOf('user\nHi'), TURN_END, 10, TURN_START, ...bytesOf('assistant\n')];

/** `scripted` always says "Hello wörld 😸"; `random` has random weights. */
let scripted: Awaited<ReturnType<typeof start>>;
let random: typeof scripted;
beforeAll(async () => {
  const cat = Buffer.from(' 😸');
  const says = ['Hello', ' wörld', cat.subarray(0, 3), cat.subarray(3)];
  scripted = await start(await tinyModel({ says }), { modelName: 'org/tiny' });
  random = await start(await tinyModel());
});

describe('chat', () => {
  const request = { model: 'gpt-4o', messages: HI };

  test('an answer has its text, reason and token counts', async () => {
    expect(await scripted.openai.chat.completions.create(request)).toMatchObject({
      id: expect.stringMatching(/^chatcmpl-/),
      object: 'chat.completion',
      model: 'org/tiny',
      choices: [{ index: 0, message: { role: 'assistant', content: 'Hello wörld 😸' }, finish_reason: 'stop' }],
      usage: { prompt_tokens: HI_IDS.length, completion_tokens: 4, total_tokens: HI_IDS.length + 4 },
    });
  });

  test('a stream opens with the role, and ends with the reason, the usage and [DONE]', async () => {
    const body = { ...request, stream: true, stream_options: { include_usage: true } };
    const response = await scripted.post('/v1/chat/completions', body);
    expect(response.headers.get('content-type')).toBe('text/event-stream');
    const events = await eventsOf(response);
    expect(events.pop()).toBe('[DONE]');
    expect(new Set(events.map(({ id }) => id)).size).toBe(1);
    expect(events.pop()).toMatchObject({ choices: [], usage: { prompt_tokens: HI_IDS.length, completion_tokens: 4 } });
    expect(events[0].choices[0].delta.role).toBe('assistant');
    expect(events.at(-1).choices[0].finish_reason).toBe('stop');
    expect(events.map(({ choices }) => choices[0].delta.content ?? '').join('')).toBe('Hello wörld 😸');
  });

  test.each([
    [{ max_tokens: 1 }, 'Hello', 'length'],
    [{ max_tokens: 1, max_completion_tokens: 2 }, 'Hello wörld', 'length'],
    [{ stop: 'ör' }, 'Hello w', 'stop'],
    [{ stop: ['', 'o w'] }, 'Hell', 'stop'],
    [{ stop: null, seed: -1, top_k: -1, tools: [], user: 'u', skip_special_tokens: true }, 'Hello wörld 😸', 'stop'],
    [{ regex: 'Hello!' }, 'Hello!', 'stop'],
  ])('with %j', async (fields, content, finish_reason) => {
    const { choices } = await scripted.json('/v1/chat/completions', { ...request, ...fields });
    expect(choices).toMatchObject([{ message: { content }, finish_reason }]);
  });

  test('logprobs give the bytes of a token that holds part of a character', async () => {
    const { choices } = await scripted.openai.chat.completions.create({ ...request, logprobs: true, top_logprobs: 2 });
    const { content } = choices[0].logprobs;
    expect(content.map(({ token }) => token)).toEqual(['Hello', ' wörld', 'bytes:\\x20\\xf0\\x9f', 'bytes:\\x98\\xb8']);
    expect(content.flatMap(({ bytes }) => bytes)).toEqual(bytesOf('Hello wörld 😸'));
    for (const { top_logprobs: top, ...chosen } of content) {
      expect(chosen.logprob).toBeCloseTo(0, 5);
      expect(top).toEqual([chosen, expect.anything()]);
    }
  });

  test('n choices differ, repeat with their seed, and are the same when streamed', async () => {
    const body = { ...request, n: 12, seed: 7, max_tokens: 8, ignore_eos: true, logprobs: true };
    const whole = await random.openai.chat.completions.create(body);
    const streamed = await random.openai.chat.completions.stream(body).finalChatCompletion();
    const summary = ({ choices }) =>
      choices.map(({ index, message, logprobs }) => [index, message.content, logprobs.content]);
    expect(summary(streamed)).toEqual(summary(whole));
    expect(new Set(whole.choices.map(({ message }) => message.content)).size).toBe(12);
    expect(whole.usage).toMatchObject({ prompt_tokens: HI_IDS.length, completion_tokens: 12 * 8 });
  });

  test('response_format constrains the answer', async () => {
    const schema = { type: 'object', properties: { ok: { const: 1 } }, required: ['ok'], additionalProperties: false };
    const answer = async (response_format, max_tokens) => {
      const { choices } = await random.openai.chat.completions.create({
        ...request,
        seed: 1,
        response_format,
        max_tokens,
      });
      return choices[0].message.content;
    };
    expect(JSON.parse(await answer({ type: 'json_schema', json_schema: { name: 'a', schema } }, 200))).toEqual({
      ok: 1,
    });
    expect(await answer({ type: 'json_object' }, 1)).toBe('{');
  });
});

describe('tool calls and reasoning', () => {
  const parameters = { type: 'object', properties: { city: { type: 'string' } } };
  const tools = ['weather', 'time'].map((name) => ({ type: 'function', function: { name, parameters } }));
  const request = { model: 'any', messages: HI, tools };
  const call = (name, city) => ({
    id: expect.any(String),
    type: 'function',
    function: { name, arguments: expect.toSatisfy((json) => JSON.parse(json).city === city) },
  });
  let calling: typeof scripted;
  beforeAll(async () => {
    const says = ['<think>', 'Two calls.', '</think>', '<tool_', 'call>\n{"name": "weather", "arguments": {"ci'];
    says.push(
      'ty": "Oslo"}}\n</tool_call>',
      '\n<tool_call>\n{"name": "time", "arguments":',
      ' {"city": "Lima"}}\n</tool_call>',
    );
    calling = await start(await tinyModel({ says }));
  });

  test("two streamed calls reach the openai client's stream helper", async () => {
    const indexes = new Set();
    const stream = calling.openai.chat.completions.stream(request);
    stream.on('tool_calls.function.arguments.done', ({ index }) => indexes.add(index));
    const [choice] = (await stream.finalChatCompletion()).choices;
    expect([...indexes]).toEqual([0, 1]);
    expect(choice.finish_reason).toBe('tool_calls');
    expect(choice.message.tool_calls).toMatchObject([call('weather', 'Oslo'), call('time', 'Lima')]);
  });

  test('an answer with calls has no content, and can be sent back with the results', async () => {
    const [{ message }] = (await calling.openai.chat.completions.create(request)).choices;
    expect(message).toMatchObject({ content: null, reasoning_content: 'Two calls.' });
    expect(message.tool_calls).toEqual([call('weather', 'Oslo'), call('time', 'Lima')]);
    const results = message.tool_calls.map(({ id }) => ({ role: 'tool', tool_call_id: id, content: 'result-42' }));
    const body = { ...request, messages: [...HI, message, ...results] };
    const { token_ids: ids } = await calling.json('/v1/chat/completions/render', body);
    expect(calling.model.tokenizer.decode(ids)).toMatch(/Oslo.*Lima.*result-42.*result-42/s);
  });

  test('parallel_tool_calls: false keeps the first call', async () => {
    const body = { ...request, parallel_tool_calls: false };
    const { completions } = calling.openai.chat;
    for (const { choices } of [await completions.create(body), await completions.stream(body).finalChatCompletion()]) {
      expect(choices[0].message.tool_calls).toMatchObject([call('weather', 'Oslo')]);
    }
  });
});

describe('completions', () => {
  test('prompts may be text or ids, one or many, and choices are numbered prompt by prompt', async () => {
    const shared = { max_tokens: 6, temperature: 0, ignore_eos: true };
    const texts = async (fields) =>
      (await random.json('/v1/completions', { ...shared, ...fields })).choices.map(({ text }) => text);
    const [[first], [second]] = [await texts({ prompt: 'ab' }), await texts({ prompt: [BOS, 120] })];
    expect(first).toBe((await random.model.generate('ab', { maxNewTokens: 6, ignoreEos: true })).text);
    expect(await texts({ prompt: ['ab', 'x'], n: 2 })).toEqual([first, first, second, second]);
    expect(
      await texts({
        prompt: [
          [BOS, 97, 98],
          [BOS, 120],
        ],
      }),
    ).toEqual([first, second]);
  });

  test('each sampling field reaches the model', async () => {
    const config = {
      temperature: 1.5,
      topK: 30,
      topP: 0.9,
      minP: 0.01,
      seed: 3,
      logitBias: { 65: 4 },
      ignoreEos: true,
    };
    Object.assign(config, { repetitionPenalty: 1.3, presencePenalty: 0.5, frequencyPenalty: 0.25 });
    const snakeCase = ([name, value]) => [name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`), value];
    const body = { prompt: 'ab', max_tokens: 200, ...Object.fromEntries(Object.entries(config).map(snakeCase)) };
    const { text } = await random.model.generate('ab', { ...config, maxNewTokens: 200 });
    expect((await random.json('/v1/completions', body)).choices[0].text).toBe(text);
    expect(await random.json('/generate', body)).toEqual({ text });
  });

  test('echo puts the prompt first, with offsets into the text, streamed or not', async () => {
    const body = { prompt: bytesOf('é\n'), echo: true, logprobs: 0 };
    const [{ text, logprobs }] = (await scripted.json('/v1/completions', body)).choices;
    expect(text).toBe('é\nHello wörld 😸');
    expect(logprobs.text_offset).toEqual([0, 0, 1, 2, 7, 13, 14]);
    const events = (await eventsOf(await scripted.post('/v1/completions', { ...body, stream: true }))).slice(0, -1);
    expect(events.map(({ choices }) => choices[0].text).join('')).toBe(text);
    expect(events.flatMap(({ choices }) => choices[0].logprobs.text_offset)).toEqual(logprobs.text_offset);
  });

  test("a prompt's logprobs are those that its tokens had when they were generated", async () => {
    const config = { maxNewTokens: 70, temperature: 1, seed: 5, logprobs: 3, ignoreEos: true };
    const { tokens, logprobs: expected } = await random.model.generate([BOS], config);
    const body = { prompt: [BOS, ...tokens], echo: true, logprobs: 3, max_tokens: 0 };
    const [{ logprobs }] = (await random.json('/v1/completions', body)).choices;
    // Both start from the same logits, and sum them in f32 and in f64.
    const near = ({ logprob }) => expect.closeTo(logprob, 4);
    expect(logprobs.token_logprobs).toEqual([null, ...expected.map(near)]);
    const best = (top) =>
      top &&
      Object.values(top)
        .sort((a, b) => b - a)
        .slice(0, 3);
    expect(logprobs.top_logprobs.map(best)).toEqual([null, ...expected.map(({ top }) => top.map(near))]);
  });

  test('defaults: 16 tokens, 100 for /generate, and those of the server over both', async () => {
    const generated = async (server, path, fields) => {
      await server.json(path, { prompt: 'a', ignore_eos: true, ...fields });
      return server.logs.at(-1).completionTokens;
    };
    expect([await generated(random, '/v1/completions'), await generated(random, '/generate')]).toEqual([16, 100]);
    const custom = await start(random.model, { defaults: { maxNewTokens: 3 } });
    expect([
      await generated(custom, '/v1/completions'),
      await generated(custom, '/generate', { max_tokens: 5 }),
    ]).toEqual([3, 5]);
  });
});

test('a prompt has one BOS, though both the template and the tokenizer add one', async () => {
  expect(await random.json('/v1/chat/completions/render', { messages: HI })).toEqual({ token_ids: HI_IDS });
  const rendered = await random.json('/v1/completions/render', { prompt: ['Hi', '<s>Hi'] });
  expect(rendered).toEqual([{ token_ids: [BOS, 72, 105] }, { token_ids: [BOS, 72, 105] }]);

  const promptTokens = async (path, body) => (await random.json(path, { ...body, max_tokens: 1 })).usage.prompt_tokens;
  expect(await promptTokens('/v1/chat/completions', { messages: HI })).toBe(HI_IDS.length);
  expect(await promptTokens('/v1/completions', { prompt: 'Hi' })).toBe(3);
  expect(await promptTokens('/v1/completions', { prompt: random.model.tokenizer.renderChat(HI) })).toBe(HI_IDS.length);
});

test('a request cannot bring a template of its own', async () => {
  const body = { messages: HI, chat_template: 'x', template: 'x', model: '/some/path' };
  expect(await random.json('/v1/chat/completions/render', body)).toEqual({ token_ids: HI_IDS });
});

test('the model is listed and retrieved under its name', async () => {
  const entry = { id: 'org/tiny', object: 'model', max_model_len: 4096, capabilities: ['chat', 'completion', 'tools'] };
  expect((await scripted.openai.models.list()).data).toMatchObject([entry]);
  expect(await scripted.openai.models.retrieve('org/tiny')).toMatchObject(entry);
  await expect(scripted.openai.models.retrieve('other')).rejects.toMatchObject({
    status: 404,
    code: 'model_not_found',
  });
});
