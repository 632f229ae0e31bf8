import { beforeAll, describe, expect, test } from 'vitest';
import { HI, namedEventsOf, sentFor, start, THINKS_AND_CALLS, tinyModel, WEATHER } from './helpers.js';

const PATH = '/v1/messages';
const tools = [{ name: WEATHER.name, description: WEATHER.description, input_schema: WEATHER.parameters }];
const ask = { model: 'claude', max_tokens: 100, messages: HI };
const text = (words) => ({ type: 'text', text: words });

let plain: Awaited<ReturnType<typeof start>>;
let calling: typeof plain;
beforeAll(async () => {
  plain = await start(await tinyModel({ says: ['Hello', ' there'] }), { modelName: 'tiny' });
  calling = await start(await tinyModel({ says: THINKS_AND_CALLS }));
});

describe('an answer', () => {
  test('has its text and its reason, and counts cached tokens apart', async () => {
    const body = { ...ask, system: 'Some words that fill more than one block of the cache.' };
    const { input_tokens: total } = await plain.json(`${PATH}/count_tokens`, body);
    expect(total).toBe(plain.model.tokenizer.encodeChat([{ role: 'system', content: body.system }, ...HI]).length);
    expect(await plain.json(PATH, body)).toMatchObject({
      id: expect.stringMatching(/^msg_/),
      ...{ type: 'message', role: 'assistant', model: 'tiny', content: [text('Hello there')] },
      ...{ stop_reason: 'end_turn', stop_sequence: null },
      usage: { input_tokens: total, cache_read_input_tokens: 0, output_tokens: 2 },
    });
    expect((await plain.json(PATH, body)).usage).toMatchObject({ input_tokens: 1, cache_read_input_tokens: total - 1 });
  });

  test('says which limit ended it', async () => {
    expect(await plain.json(PATH, { ...ask, max_tokens: 1 })).toMatchObject({ stop_reason: 'max_tokens' });
    const contextLength = plain.model.tokenizer.encodeChat(HI).length + 1;
    const tight = await start(await tinyModel({ says: ['Hello', ' there', ' you'], contextLength }));
    expect(await tight.json(PATH, ask)).toMatchObject({ stop_reason: 'model_context_window_exceeded' });
  });

  test('that ends inside a call is still JSON', async () => {
    const { content, stop_reason } = await calling.json(PATH, {
      ...ask,
      tools,
      thinking: { type: 'adaptive' },
      max_tokens: 8,
    });
    expect(stop_reason).toBe('max_tokens');
    expect(content.filter(({ input = {} }) => Object.keys(input).length > 0)).toEqual([]);
  });

  test('has thinking, text and calls, whole or as a stream of blocks', async () => {
    const body = { ...ask, tools, thinking: { type: 'adaptive' } };
    const call = (city) => ({ type: 'tool_use', id: expect.any(String), name: 'weather', input: { city } });
    const thought = { type: 'thinking', thinking: 'Two cities.', signature: expect.stringMatching(/./) };
    const content = [thought, text('Let me look.'), call('Oslo'), call('Lima')];
    expect(await calling.json(PATH, body)).toMatchObject({ content, stop_reason: 'tool_use' });

    const events = await namedEventsOf(await calling.post(PATH, { ...body, stream: true }));
    expect(events.map(({ type }) => type.replace(/content_block_/, '')).join(' ')).toMatch(
      /^message_start (start (delta )+stop ){4}message_delta message_stop$/,
    );
    const blocks = events.filter((event) => event.content_block).map((event) => event.content_block);
    for (const { index, delta } of events.filter(({ type }) => type === 'content_block_delta')) {
      const { type, ...fields } = delta;
      for (const [name, piece] of Object.entries(fields)) blocks[index][name] = (blocks[index][name] ?? '') + piece;
    }
    for (const block of blocks) if (block.partial_json) block.input = JSON.parse(block.partial_json);
    expect(blocks).toMatchObject(content);
    expect(events.at(-2)).toMatchObject({ delta: { stop_reason: 'tool_use' }, usage: { output_tokens: 11 } });
  });
});

describe('a request', () => {
  test('gives the prompt that chat completions gives for the same conversation', async () => {
    const use = { type: 'tool_use', id: 'a', name: 'weather', input: { city: 'Oslo' } };
    const note = { type: 'document', title: 'Note', source: { type: 'text', media_type: 'text/plain', data: 'Cold.' } };
    const failure = { type: 'tool_result', tool_use_id: 'a', content: [text('no such city')], is_error: true };
    const given = [
      { role: 'user', content: [note, { ...text('Weather?'), cache_control: { type: 'ephemeral' } }] },
      { role: 'assistant', content: [{ type: 'thinking', thinking: 'Hm.', signature: 'x' }, text('Wait.'), use] },
      { role: 'user', content: [failure, text('Try again.')] },
    ];
    const call = { id: 'a', type: 'function', function: { name: 'weather', arguments: '{"city": "Oslo"}' } };
    const messages = [
      { role: 'system', content: 'One.\nTwo.' },
      { role: 'user', content: 'Note\nCold.\nWeather?' },
      { role: 'assistant', content: 'Wait.', reasoning_content: 'Hm.', tool_calls: [call] },
      { role: 'tool', tool_call_id: 'a', content: 'Error: no such city' },
      { role: 'user', content: 'Try again.' },
    ];
    const ours = await sentFor(plain, PATH, { ...ask, system: [text('One.'), text('Two.')], messages: given, tools });
    const chat = { messages, tools: [{ type: 'function', function: WEATHER }] };
    expect(ours.prompt).toBe((await sentFor(plain, '/v1/chat/completions', chat)).prompt);
  });

  test.each([
    [
      { top_k: 5, stop_sequences: ['x'] },
      { maxNewTokens: 100, topK: 5, stop: ['x'] },
    ],
    [
      { tool_choice: { type: 'any', disable_parallel_tool_use: true } },
      { toolChoice: 'required', parallelToolCalls: false },
    ],
    [{ tool_choice: { type: 'tool', name: 'weather' } }, { toolChoice: { function: { name: 'weather' } } }],
    [{ thinking: { type: 'enabled', budget_tokens: 9 } }, { reasoningEffort: 'medium', maxReasoningTokens: 9 }],
    [{ thinking: { type: 'adaptive' }, output_config: { effort: 'max' } }, { reasoningEffort: 'high' }],
    [
      { output_config: { format: { type: 'json_schema', schema: WEATHER.parameters } } },
      { jsonSchema: WEATHER.parameters },
    ],
  ])('with %j has it passed on', async (fields, config) => {
    expect((await sentFor(plain, PATH, { ...ask, tools, ...fields })).config).toMatchObject(config);
  });

  test.each([
    [{ max_tokens: undefined }, /^max_tokens: /],
    [{ messages: [{ role: 'tool', content: 'a' }] }, /^messages\[0\]\.role/],
    [{ messages: [{ role: 'user', content: [{ type: 'image', source: {} }] }] }, /content\[0\]: .*text only/],
    [{ messages: [{ role: 'user', content: [{ type: 'document', source: { type: 'url' } }] }] }, /text only/],
    [{ tools: [{ type: 'web_search_20250305', name: 'web_search' }] }, /^tools: only functions/],
    [{ system: 'x'.repeat(5000), stream: true }, /4096/],
  ])("%# is refused in Anthropic's shape", async (fields, cause) => {
    const response = await plain.post(PATH, { ...ask, ...fields });
    expect([response.status, await response.json()]).toEqual([
      400,
      {
        type: 'error',
        error: { type: 'invalid_request_error', message: expect.stringMatching(cause) },
        request_id: response.headers.get('request-id'),
      },
    ]);
  });

  test('may be counted though it is past the context', async () => {
    const body = { messages: [{ role: 'user', content: `Hi${'x'.repeat(5000)}` }] };
    const short = plain.model.tokenizer.encodeChat(HI).length;
    expect(await plain.json(`${PATH}/count_tokens`, body)).toEqual({ input_tokens: short + 5000 });
  });
});
