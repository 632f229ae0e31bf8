import { beforeAll, describe, expect, test } from 'vitest';
import { HI, namedEventsOf, sentFor, start, THINKS_AND_CALLS, tinyModel, WEATHER } from './helpers.js';

const PATH = '/v1/responses';
const tools = [{ type: 'function', ...WEATHER }];
const user = (content) => ({ role: 'user', content });

/** `plain` always says "Hello there"; `calling` thinks, speaks and makes two calls. */
let plain: Awaited<ReturnType<typeof start>>;
let calling: typeof plain;
beforeAll(async () => {
  plain = await start(await tinyModel({ says: ['Hello', ' there'] }), { modelName: 'tiny' });
  calling = await start(await tinyModel({ says: THINKS_AND_CALLS }));
});

const promptFor = async (server, body) => (await sentFor(server, PATH, body)).prompt;
const chatPrompt = async (server, body) => (await sentFor(server, '/v1/chat/completions', body)).prompt;

describe('an answer', () => {
  test('has its text, status and token counts', async () => {
    const inputTokens = plain.model.tokenizer.encodeChat(HI).length;
    expect(await plain.openai.responses.create({ model: 'gpt-5', input: 'Hi', metadata: { a: 'b' } })).toMatchObject({
      id: expect.stringMatching(/^resp_/),
      object: 'response',
      model: 'tiny',
      status: 'completed',
      metadata: { a: 'b' },
      output_text: 'Hello there',
      output: [{ type: 'message', role: 'assistant', status: 'completed' }],
      usage: { input_tokens: inputTokens, output_tokens: 2, total_tokens: inputTokens + 2 },
    });
    expect(await plain.openai.responses.inputTokens.count({ input: 'Hi' })).toMatchObject({
      input_tokens: inputTokens,
    });
  });

  test('is streamed as numbered events', async () => {
    const events = await namedEventsOf(await plain.post(PATH, { input: 'Hi', stream: true }));
    expect(events.map((event) => event.sequence_number)).toEqual([...events.keys()]);
    expect([...new Set(events.map(({ type }) => type.replace('response.', '')))]).toEqual([
      ...['created', 'in_progress', 'output_item.added', 'content_part.added', 'output_text.delta'],
      ...['output_text.done', 'content_part.done', 'output_item.done', 'completed'],
    ]);
    expect(events[0].response).toMatchObject({ status: 'in_progress', output: [] });
    expect(events.map(({ delta = '' }) => delta).join('')).toBe('Hello there');
  });

  test('has reasoning, text and calls, which the client puts together from a stream too', async () => {
    const call = (city) => ({
      type: 'function_call',
      status: 'completed',
      name: 'weather',
      arguments: expect.toSatisfy((json) => JSON.parse(json).city === city),
    });
    const output = [
      { type: 'reasoning', content: [{ text: 'Two cities.' }], summary: [{ text: 'Two cities.' }] },
      { type: 'message', content: [{ type: 'output_text', text: 'Let me look.' }] },
      call('Oslo'),
      call('Lima'),
    ];
    const { responses } = calling.openai;
    expect((await responses.create({ input: 'Hi', tools })).output).toMatchObject(output);
    const stream = responses.stream({ input: 'Hi', tools });
    const pieces = ['', '', '', ''];
    for await (const { type, output_index: index, delta } of stream) {
      if (delta && !type.includes('summary')) pieces[index] += delta;
    }
    const final = await stream.finalResponse();
    expect(final.output).toMatchObject(output);
    expect(pieces).toEqual(['Two cities.', 'Let me look.', final.output[2].arguments, final.output[3].arguments]);
  });

  test('that is cut off is incomplete, and so is its last item', async () => {
    const cut = { status: 'incomplete', incomplete_details: { reason: 'max_output_tokens' } };
    const whole = await plain.json(PATH, { input: 'Hi', max_output_tokens: 1 });
    expect(whole).toMatchObject({ ...cut, output: [{ status: 'incomplete' }] });
    const body = { input: 'Hi', tools, max_output_tokens: 8, stream: true };
    const { type, response } = (await namedEventsOf(await calling.post(PATH, body))).at(-1);
    expect([type, response]).toMatchObject(['response.incomplete', cut]);
    expect(response.output.filter((item) => item.type === 'function_call' && item.status === 'completed')).toEqual([]);
  });

  test('that is empty is still a message', async () => {
    expect((await plain.json(PATH, { input: 'Hi', stop: 'Hello' })).output).toMatchObject([
      { content: [{ text: '' }] },
    ]);
  });

  test('fits text.format', async () => {
    const schema = { type: 'object', properties: { ok: { const: 1 } }, required: ['ok'], additionalProperties: false };
    const text = { format: { type: 'json_schema', name: 'a', strict: true, schema } };
    const response = await plain.openai.responses.parse({ input: 'Hi', text, seed: 1, max_output_tokens: 200 });
    expect(JSON.parse(response.output_text)).toEqual({ ok: 1 });
  });
});

describe('a request', () => {
  test('gives the prompt that chat completions gives for the same conversation', async () => {
    const input = [
      { role: 'developer', content: 'Be kind.' },
      { type: 'message', role: 'user', content: [{ type: 'input_text', text: 'Weather?' }] },
      { type: 'reasoning', summary: [{ type: 'summary_text', text: 'Hm.' }] },
      { role: 'assistant', content: [{ type: 'output_text', text: 'Wait.' }] },
      { type: 'function_call', call_id: 'a', name: 'weather', arguments: '{"city": "Oslo"}' },
      { type: 'function_call', call_id: 'b', name: 'weather', arguments: '{"city": "Lima"}' },
      { type: 'function_call_output', call_id: 'a', output: 'rain' },
      { type: 'function_call_output', call_id: 'b', output: [{ type: 'input_text', text: 'sun' }] },
    ];
    const call = (id, city) => ({
      id,
      type: 'function',
      function: { name: 'weather', arguments: `{"city": "${city}"}` },
    });
    const messages = [
      { role: 'system', content: 'Be brief.\n\nBe kind.' },
      user('Weather?'),
      {
        role: 'assistant',
        content: 'Wait.',
        reasoning_content: 'Hm.',
        tool_calls: [call('a', 'Oslo'), call('b', 'Lima')],
      },
      { role: 'tool', tool_call_id: 'a', content: 'rain' },
      { role: 'tool', tool_call_id: 'b', content: 'sun' },
    ];
    expect(await promptFor(plain, { instructions: 'Be brief.', input, tools })).toBe(
      await chatPrompt(plain, { messages, tools: [{ type: 'function', function: WEATHER }] }),
    );
  });

  test('has its settings passed on', async () => {
    const named = { type: 'function', function: { name: 'weather' } };
    const body = { input: 'Hi', tools, max_output_tokens: 3, top_p: 0.5, parallel_tool_calls: false };
    const configFor = async (fields) => (await sentFor(plain, PATH, { ...body, ...fields })).config;
    expect(await configFor({ reasoning: { effort: 'minimal' }, tool_choice: tools[0] })).toMatchObject({
      ...{ maxNewTokens: 3, topP: 0.5, parallelToolCalls: false },
      ...{ reasoningEffort: 'low', toolChoice: named },
    });
  });

  test('loses hosted tools beside its functions, and the log says so', async () => {
    const body = {
      input: 'Hi',
      tools: [{ type: 'web_search' }, ...tools],
      text: { verbosity: 'low' },
      truncation: 'auto',
    };
    expect(await promptFor(plain, body)).toBe(await promptFor(plain, { input: 'Hi', tools }));
    expect(plain.logs.at(-2).ignored).toEqual(['truncation', 'text.verbosity', 'tools.web_search']);
  });

  test.each([
    [{}, /^input: expected at least one/],
    [{ input: [user([{ type: 'input_image', image_url: 'data:,' }])] }, /^input\[0\]\.content\[0\]: .*text only/],
    [{ input: [{ role: 'tool', content: 'a' }] }, /^input\[0\]\.role/],
    [{ input: [{ type: 'function_call', name: 'f', arguments: '{}' }] }, /^input\[0\]\.call_id/],
    [{ input: [{ type: 'web_search_call' }] }, /web_search_call/],
    [{ input: 'Hi', tools: [{ type: 'web_search' }] }, /^tools: only functions/],
    [{ input: 'Hi', tools, tool_choice: { type: 'web_search' } }, /^tool_choice/],
    [{ input: 'Hi', text: { format: { type: 'xml' } } }, /^text\.format/],
    [{ input: 'Hi', background: true }, /^background: not supported/],
    [{ input: 'Hi', conversation: 'conv_1' }, /use previous_response_id/],
  ])('%j is refused with the cause', async (body, cause) => {
    const message = expect.stringMatching(cause);
    await expect(plain.openai.responses.create(body)).rejects.toMatchObject({ status: 400, error: { message } });
  });
});

describe('stored responses', () => {
  test('go on by previous_response_id, without their instructions', async () => {
    const first = await plain.json(PATH, { input: 'One', instructions: 'Old' });
    const events = await namedEventsOf(
      await plain.post(PATH, { input: 'Two', previous_response_id: first.id, stream: true }),
    );
    const said = { role: 'assistant', content: 'Hello there' };
    expect(await promptFor(plain, { input: 'Three', previous_response_id: events.at(-1).response.id })).toBe(
      await chatPrompt(plain, { messages: [user('One'), said, user('Two'), said, user('Three')] }),
    );
  });

  test('give the same prompt by id, by references to their items, and sent back whole', async () => {
    const { id, output } = await calling.json(PATH, { input: 'Hi', tools });
    const results = output.slice(2).map(({ call_id }) => ({ type: 'function_call_output', call_id, output: 'rain' }));
    const whole = await promptFor(calling, { tools, input: [...HI, ...output, ...results] });
    expect(whole).toMatch(/Let me look\..*Oslo.*Lima.*rain.*rain/s);
    const references = output.map((item) => ({ type: 'item_reference', id: item.id }));
    for (let round = 0; round < 2; round++) {
      expect(await promptFor(calling, { tools, input: [...HI, ...references, ...results] })).toBe(whole);
      expect(await promptFor(calling, { tools, previous_response_id: id, input: results })).toBe(whole);
    }
  });

  test('can be fetched and deleted, and store: false keeps nothing', async () => {
    const { responses } = plain.openai;
    const made = await responses.create({ input: 'Hi' });
    expect(await responses.retrieve(made.id)).toEqual(made);
    await responses.delete(made.id);
    for (const { id, output } of [made, await responses.create({ input: 'Hi', store: false })]) {
      await expect(responses.retrieve(id)).rejects.toMatchObject({ status: 404 });
      await expect(responses.create({ input: 'a', previous_response_id: id })).rejects.toMatchObject({
        status: 400,
        code: 'previous_response_not_found',
      });
      await expect(responses.create({ input: [{ id: output[0].id }] })).rejects.toMatchObject({
        code: 'item_not_found',
      });
    }
  });

  test('give way to newer ones, the least recently used first', async () => {
    const { openai } = await start(plain.model, { responseStoreBytes: 20_000 });
    const create = async () => (await openai.responses.create({ input: 'x'.repeat(1000) })).id;
    const [used, unused] = [await create(), await create()];
    for (let count = 0; count < 10; count++) {
      await create();
      await openai.responses.retrieve(used);
    }
    await expect(openai.responses.retrieve(unused)).rejects.toThrow(/given way/);
  });

  test('cannot be multiplied past the size of a body', async () => {
    const small = await start(plain.model, { maxBodyBytes: 1000 });
    let previous: string;
    const next = () => small.json(PATH, { input: 'x'.repeat(600), previous_response_id: previous });
    for (let turn = 0; turn < 2; turn++) previous = (await next()).id;
    expect((await next()).error.message).toMatch(/more than 1000 characters/);
  });
});
