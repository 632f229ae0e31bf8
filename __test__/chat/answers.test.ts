import { loadModel, loadTokenizer } from 'tokenloom';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { ASK, scriptedModel, TEMPLATES } from '../structured/models.js';
import { failure, folderWith } from '../text/helpers.js';
import { callsOf, TAGS, templateOf, tool } from './families.js';
import { tokenizer } from './rendering.js';

const typed = (properties) => ({ type: 'object', properties });
const tools = [tool('f', typed({ code: { type: 'string' }, n: { type: 'integer' }, any: {} })), tool('g')];
const tagged = (name) => `<tool_call>\n{"name": "${name}", "arguments": {}}\n</tool_call>`;
const saying = (family, script, more = {}) =>
  scriptedModel({ template: templateOf(family), script, control: TAGS[family], ...more });

const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
beforeEach(() => void warn.mockClear());

describe('parseResponse', () => {
  const parameter = (key, value) => `<parameter=${key}>\n${value}\n</parameter>\n`;
  const xml = (body) => `</think><tool_call>\n<function=f>\n${body}</function>\n</tool_call>`;
  test.each([
    [
      'xml',
      xml(parameter('code', '007') + parameter('n', '7') + parameter('any', '007')),
      [['f', { code: '007', n: 7, any: '007' }]],
    ],
    [
      'xml',
      xml(parameter('code', ' 12\n') + parameter('any', '[1]') + parameter('n', 'x')),
      [['f', { code: ' 12\n', any: [1], n: 'x' }]],
    ],
    ['xml', xml('<parameter=code>\nunclosed\n'), [['f', { code: 'unclosed' }]]],
    [
      'glm',
      '</think><tool_call>f\n<arg_key>code</arg_key>\n<arg_value>true</arg_value>\n</tool_call>',
      [['f', { code: 'true' }]],
    ],
    [
      'lfm',
      "<|tool_call_start|>[f(code='it's', n=(1, None,), any={'a': True}), g()]<|tool_call_end|>",
      [
        ['f', { code: "it's", n: [1, null], any: { a: true } }],
        ['g', {}],
      ],
    ],
    [
      'olmo',
      '<function_calls>f(code="\\x41\\ud83d\\ude38\\d")\ng()</function_calls>',
      [
        ['f', { code: 'A😸\\d' }],
        ['g', {}],
      ],
    ],
    [
      'gemma',
      '<|tool_call>call:f{code:<|"|>a\\n<|"|>, n: 1}<tool_call|><|tool_response>',
      [['f', { code: 'a\\n', n: 1 }]],
    ],
    ['harmony', '<|channel|>commentary to=functions.f <|constrain|>json<|message|>{"n": 1}<|call|>', [['f', { n: 1 }]]],
    ['llama', '<|python_tag|>{"name": "g", "parameters": {}}<|eom_id|>', [['g', {}]]],
  ])('reads the calls of %s: %j', (family, text, calls) => {
    const response = tokenizer.parseResponse(text, { template: templateOf(family), tools });
    expect([response.text, callsOf(response)]).toEqual(['', calls]);
  });

  test.each([
    ['hermes', '<think>\na\n</think>\n\nb<|im_end|>\nmore'],
    ['xml', 'a\n</think>\n\nb'],
    ['ministral', '[THINK]a[/THINK]b</s>'],
    ['gemma', '<|channel>thought\na<channel|>b<turn|>'],
    ['granite', '<think>a</think><response>b</response>'],
    ['harmony', '<|channel|>analysis<|message|>a<|end|><|start|>assistant<|channel|>final<|message|>b<|return|>'],
  ])('reads the reasoning of %s', (family, text) => {
    expect(tokenizer.parseResponse(text, { template: templateOf(family) })).toEqual({ text: 'b', reasoning: 'a' });
  });

  test('follows the prompt that its options make', () => {
    const options = { template: templateOf('xml'), reasoningEffort: 'none' };
    expect(tokenizer.parseResponse(tagged('g'), options)).toEqual({ text: tagged('g') });
  });

  test("follows a checkpoint's response_template", async () => {
    const fields = {
      reasoning_content: { open: '<muse>', close: '</muse>' },
      tool_calls: { open_pattern: '\\s*<\\|do\\|>', close: '<|done|>', content: 'python-call-list' },
    };
    const loaded = await loadTokenizer(
      folderWith({ 'tokenizer_config.json': { response_template: { fields } } }, 'llama3'),
    );
    const response = loaded.parseResponse('<muse>a</muse>b <|do|>[f(n=1)]<|done|>', { tools });
    expect([response.reasoning, response.text, callsOf(response)]).toEqual(['a', 'b', [['f', { n: 1 }]]]);
  });
});

describe('reasoning', () => {
  test('in control tokens that only the vocabulary shows', async () => {
    const model = await scriptedModel({ script: ['[THINK]', 'a', '[/THINK]', 'b'], control: ['[THINK]', '[/THINK]'] });
    expect(await model.generate(ASK)).toMatchObject({ reasoning: 'a', text: 'b', usage: { reasoningTokens: 1 } });
  });

  test.each([
    [0, undefined],
    [2, 'one two'],
    [9, 'one two three'],
  ])('is closed after %i tokens', async (maxReasoningTokens, reasoning) => {
    const model = await saying('xml', ['one', ' two', ' three', '</think>', 'true']);
    for (const jsonSchema of [undefined, { type: 'boolean' }]) {
      const answer = await model.generate(ASK, { maxReasoningTokens, jsonSchema });
      expect([answer.reasoning, answer.text]).toEqual([reasoning, 'true']);
    }
  });

  test("in Harmony, a schema holds for the final message's text", async () => {
    const script = [
      '<|channel|>analysis<|message|>',
      'Hm',
      '<|end|>',
      '<|start|>assist',
      'ant<|channel|>final<|message|>',
      'true',
    ];
    const model = await scriptedModel({ template: templateOf('harmony'), script, words: ['<|return|>', '<|call|>'] });
    for (const config of [{}, { jsonSchema: { type: 'boolean' } }, { tools: [tool('g', {}, { strict: true })] }]) {
      expect(await model.generate(ASK, config)).toMatchObject({ reasoning: 'Hm', text: 'true', finishReason: 'stop' });
    }
  });
});

test.each([
  ['It is', { text: ' so</think>!' }],
  ['<think>It is', { reasoning: ' so', text: '!' }],
])('the final message %j is continued', async (content, expected) => {
  const model = await saying('hermes', [' so', '</think>', '!'], { control: [] });
  const messages = [...ASK, { role: 'assistant', content }];
  expect(model.tokenizer.renderChat(messages, { continueFinalMessage: true }).endsWith(`assistant\n${content}`)).toBe(
    true,
  );
  expect(await model.generate(messages, { continueFinalMessage: true })).toMatchObject(expected);
});

describe('calls', () => {
  test('parallelToolCalls: false ends the answer after the first', async () => {
    const model = await saying('hermes', [tagged('f'), `\n${tagged('g')}`, `\n\n${tagged('f')}`], { control: [] });
    expect(callsOf(await model.generate(ASK, { tools }))).toHaveLength(3);
    const answer = await model.generate(ASK, { tools, parallelToolCalls: false, maxNewTokens: 2 });
    expect([callsOf(answer), answer.finishReason, answer.tokens.length]).toEqual([[['f', {}]], 'tool_calls', 1]);
  });

  test('no piece of a tag is left when the limit falls inside it', async () => {
    const model = await saying('hermes', ['So.\n<tool', '_call>{"name": "g", "arguments": {}}\n</too', 'l_call>']);
    expect(await model.generate(ASK, { tools, maxNewTokens: 1 })).toMatchObject({
      text: 'So.\n',
      finishReason: 'length',
    });
    const answer = await model.generate(ASK, { tools, maxNewTokens: 2 });
    expect([answer.text, callsOf(answer)]).toEqual(['So.', [['g', {}]]]);
  });

  test.each(['auto', 'required'])('allowed_tools rules the others out: %s', async (mode) => {
    const model = await saying('hermes', [
      '<tool_call>',
      '\n{"name": "f',
      '\n{"name": "g", "arguments": {}}\n',
      '</tool_call>',
    ]);
    const toolChoice = { type: 'allowed_tools', allowed_tools: { mode, tools: [tool('g')] } };
    const answer = await model.generate(ASK, { tools, toolChoice, logitBias: { 258: 1 } });
    expect(callsOf(answer)).toEqual([['g', {}]]);
  });

  test.each([{ type: 'array', uniqueItems: true }, { oneOf: [{ type: 'integer' }, { type: 'number' }] }])(
    'a loose tool with %j does not get in the way of a strict one',
    async (list) => {
      const model = await saying('hermes', [tagged('g')], { control: [] });
      const both = [tool('f', typed({ list })), tool('g', {}, { strict: true })];
      for (const toolChoice of ['auto', 'required']) {
        expect(callsOf(await model.generate(ASK, { tools: both, toolChoice }))).toEqual([['g', {}]]);
      }
      const strict = [tool('f', typed({ list }), { strict: true })];
      await expect(model.generate(ASK, { tools: strict })).rejects.toEqual(
        failure('INVALID_ARGUMENT', /cannot be enforced/),
      );
    },
  );
});

test('a stop string sees control tokens, which stay out of the text', async () => {
  const model = await scriptedModel({ script: ['a', '<|x|>', 'b', '<|y|>', 'user', 'c'], control: ['<|x|>', '<|y|>'] });
  expect(await model.generate(ASK, { stop: '<|y|>user' })).toMatchObject({ text: 'ab', stopSequence: '<|y|>user' });
  expect((await model.generate(ASK, { stop: ['<|y|>assistant', '<|x|>c'] })).text).toBe('abuserc');
  expect((await model.generate(ASK, { stop: 'ab' })).text).toBe('');
  expect((await model.generate(ASK, { stop: 'us', includeStop: true, skipSpecialTokens: false })).text).toBe(
    'a<|x|>b<|y|>us',
  );
});

describe('what has no effect is warned of', () => {
  const called = { role: 'assistant', tool_calls: [{ id: '1', ...tool('f') }] };
  test.each([
    [ASK, { tools }, /ignores tools/],
    [[...ASK, called], {}, /ignores tool_calls/],
    [[...ASK, { role: 'tool', content: 'Rain' }], { template: '{{ messages[0].content }}' }, /ignores tool messages/],
    [ASK, { reasoningEffort: 'high' }, /reasoningEffort has no effect/],
    [ASK, { templateArgs: { enable_thinking: false } }, /ignores the argument 'enable_thinking'/],
    ['text', { continueFinalMessage: true }, /not chat messages/],
  ])('%j with %j', async (input, config, message) => {
    const model = await scriptedModel({ script: ['a'] });
    const warnings = [expect.stringMatching(message)];
    const submission = await model.submit(input, config);
    expect(submission.warnings).toEqual(warnings);
    for await (const { completion } of submission)
      if (completion) expect(completion.usage.promptTokens).toBe(submission.promptTokens);
    expect((await model.generate(input, config)).warnings).toEqual(warnings);
    expect(warn.mock.calls).toEqual([[warnings[0], 'TokenloomWarning']]);
    expect(await model.generate(ASK)).not.toHaveProperty('warnings');
  });
});

test('the template tells the capabilities, and chatTemplate replaces it', async () => {
  const { folder, info } = await scriptedModel({ template: TEMPLATES.plain });
  expect(info.capabilities).toEqual(['completion', 'chat']);
  const model = await loadModel(folder, { chatTemplate: templateOf('xml'), threads: 1 });
  onTestFinished(() => model.dispose());
  expect(model.info.capabilities).toEqual(['completion', 'chat', 'tools', 'reasoning']);
  expect(model.tokenizer.renderChat(ASK)).toMatch(/<think>\n$/);
  await expect(loadModel(folder, { chatTemplate: '{% if %}' })).rejects.toEqual(
    failure('INVALID_ARGUMENT', /chatTemplate is not valid/),
  );
});

test('a prepared chat keeps its messages, and is for its own model only', async () => {
  const [model, other] = await Promise.all([0, 1].map(() => scriptedModel({ script: ['a'] })));
  const messages = [...ASK];
  const chat = model.tokenizer.prepareChat(messages);
  messages.push(...ASK);
  const ids = await chat.encode();
  expect(ids).toEqual(model.tokenizer.encodeChat(ASK));
  expect((await model.generate(chat)).usage.promptTokens).toBe(ids.length);
  await expect(chat.encode(3)).rejects.toEqual(failure('CONTEXT_OVERFLOW', /holds 3/));
  await expect(other.generate(chat)).rejects.toEqual(failure('INVALID_ARGUMENT', /another tokenizer/));
});

describe('a Standard Schema', () => {
  const city = z.object({ name: z.string().transform((name) => name.toUpperCase()), size: z.int().default(1) });

  test('constrains the answer, and gives its value', async () => {
    const model = await scriptedModel({ script: ['{"name": "Oslo"', ', "other": 1', '}'] });
    const answer = await model.generate(ASK, { jsonSchema: city, logitBias: { 125: 1 } });
    expect([answer.text, answer.parsed]).toEqual(['{"name": "Oslo"}', { name: 'OSLO', size: 1 }]);
    expect(await model.generate(ASK, { jsonSchema: city, maxNewTokens: 1 })).not.toHaveProperty('parsed');
  });

  test('that has code of its own may still refuse the answer, whose text is kept', async () => {
    const model = await scriptedModel({ script: ['{"name": "Oslo"}'] });
    const answer = await model.generate(ASK, {
      jsonSchema: city.refine(async () => false, { path: ['name'], message: 'No' }),
    });
    expect([answer.text, answer.parsed, answer.warnings]).toEqual([
      '{"name": "Oslo"}',
      undefined,
      [expect.stringMatching(/name: No$/)],
    ]);
    await expect(model.generate(ASK, { jsonSchema: z.date() })).rejects.toEqual(
      failure('INVALID_ARGUMENT', /no JSON Schema/),
    );
  });

  test("describes a tool's parameters", () => {
    const options = { template: '{{ tools[0].function.parameters.required }}', tools: [tool('f', city)] };
    expect(tokenizer.renderChat(ASK, options)).toBe("['name']");
  });
});
