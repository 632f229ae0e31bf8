// The request fields of OpenAI's types, vLLM and llama.cpp's server: each is honoured, refused or logged.
import { beforeAll, describe, expect, test } from 'vitest';
import { BOS } from '../../scripts/tiny-model.mjs';
import { HI, sentFor, start, tinyModel } from './helpers.js';

const CHAT = '/v1/chat/completions';
const COMPLETE = '/v1/completions';
const SCHEMA = { type: 'object', properties: { ok: { const: 1 } }, required: ['ok'], additionalProperties: false };

let server: Awaited<ReturnType<typeof start>>;
beforeAll(async () => {
  server = await start(await tinyModel({ says: ['Hello', ' there', ' you'] }));
});

const chat = (fields) => server.json(CHAT, { messages: HI, max_tokens: 200, seed: 1, ...fields });
const contentFor = async (fields) => (await chat(fields)).choices[0].message.content;

describe('honoured', () => {
  test.each([
    { response_format: { type: 'json_schema', schema: SCHEMA } },
    { response_format: { type: 'json_schema', json_schema: SCHEMA } },
    { response_format: { type: 'json_object', schema: SCHEMA } },
    { response_format: { type: 'json_object' }, json_schema: SCHEMA },
    { json_schema: SCHEMA },
    { guided_json: SCHEMA },
    { guided_json: JSON.stringify(SCHEMA) },
    { structured_outputs: { json: SCHEMA } },
  ])('a schema in %j', async (fields) => {
    expect(JSON.parse(await contentFor(fields))).toEqual({ ok: 1 });
  });

  test.each([
    [{ guided_regex: 'ab{2}' }, 'abb'],
    [{ structured_outputs: { regex: 'ab{2}' } }, 'abb'],
    [{ guided_choice: ['a.(b)+', 'a.(b)+'] }, 'a.(b)+'],
    [{ structured_outputs: { choice: ['[x]|\\'] } }, '[x]|\\'],
    [{ structured_outputs: { json_object: true }, max_tokens: 1 }, '{'],
    [{ json_schema: {}, max_tokens: 1 }, '{'],
    [{ n_predict: 1 }, 'Hello'],
    [{ max_tokens: -1, top_k: -1 }, 'Hello there you'],
  ])('%j', async (fields, content) => {
    expect(await contentFor(fields)).toBe(content);
  });

  test.each([
    [{ logit_bias: { 65: false, a: 2 } }, { logitBias: { 65: -Infinity, 97: 2 } }],
    [
      {
        logit_bias: [
          [97, 1],
          ['ab', 2],
        ],
      },
      { logitBias: { 97: 3, 98: 2 } },
    ],
    [
      { seed: -1, repeat_penalty: 1.5 },
      { seed: undefined, repetitionPenalty: 1.5 },
    ],
    [
      { reasoning_effort: 'xhigh', thinking_token_budget: 5 },
      { reasoningEffort: 'high', maxReasoningTokens: 5 },
    ],
    [{ reasoning_budget_tokens: 0 }, { maxReasoningTokens: 0 }],
    [{ documents: [{ text: 'a' }] }, { templateArgs: { documents: [{ text: 'a' }] } }],
  ])('%j reaches the model', async (fields, config) => {
    expect((await sentFor(server, CHAT, { messages: HI, max_tokens: 1, ...fields })).config).toMatchObject(config);
  });

  test('in completions, max_tokens: -1 lifts the default of 16, and add_special_tokens: false drops BOS', async () => {
    const { config, prompt } = await sentFor(server, COMPLETE, {
      prompt: '\n',
      max_tokens: -1,
      add_special_tokens: false,
    });
    expect([config.maxNewTokens, [...prompt]]).toEqual([undefined, [10]]);
  });
});

test.each([
  [{ grammar: 'root ::= "a"' }, /^grammar: not supported/],
  [{ structured_outputs: { grammar: 'a' } }, /^structured_outputs\.grammar: not supported/],
  [{ response_format: { type: 'structural_tag' } }, /^response_format\.type/],
  [{ lora: [{ id: 0, scale: 1 }] }, /name the adapter/],
  [{ guided_json: SCHEMA, guided_regex: 'a' }, /guided_json and guided_regex cannot/],
  [{ guided_choice: Array(9).fill('.'.repeat(4000)) }, /^guided_choice: .*32768 characters in all/],
  [{ guided_json: '{' }, /^guided_json is not valid JSON/],
  [{ guided_json: '['.repeat(100) }, /^guided_json has more than 64 levels/],
  [{ continue_final_message: true, add_generation_prompt: true }, /cannot both/],
  [{ reasoning_effort: 'some' }, /^reasoning_effort: /],
  [{ logprobs: true, top_logprobs: -1 }, /^top_logprobs: /],
  [{ stop: 'x'.repeat(5000) }, /^stop: .*4096/],
])('refused: %#', async (fields, cause) => {
  expect((await chat(fields)).error).toMatchObject({
    type: 'invalid_request_error',
    message: expect.stringMatching(cause),
  });
});

describe('logged as ignored', () => {
  const logFor = async (fields) => {
    expect(await contentFor(fields)).toBe('Hello there you');
    return server.logs.at(-1);
  };

  test('is every other field that is set', async () => {
    const fields = { typical_p: 0.5, mirostat: 2, dry_multiplier: 0.8, use_beam_search: true, repeat_last_n: 0 };
    Object.assign(fields, { chat_template: 'x', cache_salt: 'x', verbosity: 'low', temprature: 0.1 });
    expect(await logFor(fields)).toMatchObject({ level: 'warn', ignored: Object.keys(fields) });
  });

  test('is no label, and no value that asks for nothing', async () => {
    const fields = { user: 'u', store: true, cache_prompt: true, typical_p: 1, mirostat: 0, samplers: [], audio: null };
    expect(await logFor({ ...fields, length_penalty: 1, grammar: '', add_special_tokens: false })).toMatchObject({
      level: 'info',
    });
  });

  test("are few names, and none that could be a user's text", async () => {
    const many = Object.fromEntries(Array.from({ length: 5000 }, (_, index) => [`field_${index}`, 1]));
    const { ignored } = await logFor({ 'my secret\n': 1, ...many });
    expect([ignored.length, ignored[0]]).toEqual([32, '?']);
  });
});

describe('text_offset is where each token stands in the text', () => {
  test.each([
    ['after BOS', { prompt: 'ab\n' }, [0, 0, 1, 2, 3, 8, 14]],
    ['with BOS spelled out', { prompt: '<s>a\n' }, [0, 3, 4, 5, 10, 16]],
    ['with BOS among ids', { prompt: [BOS, 10] }, [0, 3, 4, 9, 15]],
    ['in code points', { prompt: '😸\n' }, [0, 0, 0, 0, 0, 1, 2, 7, 13]],
    ['with text held back', { prompt: '\n', stop: 'lo there!' }, [0, 0, 1, 6, 12]],
    ['with a control token left out', { prompt: 'a', max_tokens: 2, logit_bias: { [BOS]: 100 } }, [0, 0, 1, 1]],
  ])('%s', async (_, fields, offsets) => {
    const body = { echo: true, logprobs: 0, ...fields };
    expect((await server.json(COMPLETE, body)).choices[0].logprobs.text_offset).toEqual(offsets);
    const stream = await server.openai.completions.create({ ...body, stream: true });
    const streamed = [];
    for await (const { choices } of stream) streamed.push(...choices[0].logprobs.text_offset);
    expect(streamed).toEqual(offsets);
  });

  test('and never past its end, where a stop string was cut', async () => {
    const [{ text, logprobs }] = (await server.json(COMPLETE, { prompt: '\n', logprobs: 0, stop: 'lo there y' }))
      .choices;
    expect([text, logprobs.text_offset]).toEqual(['Hel', [0, 3, 3]]);
  });
});
