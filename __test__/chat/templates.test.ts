import { describe, expect, test } from 'vitest';
import { failure, fixture } from '../text/helpers.js';
import { FAMILIES, templateOf } from './families.js';
import { checkTemplates, python, tokenizer } from './rendering.js';

const user = (content) => ({ role: 'user', content });
const HI = [user('Hi')];
const call = (id, json = '{"a": 1}') => ({ id, type: 'function', function: { name: 'f', arguments: json } });
const result = (id) => ({ role: 'tool', tool_call_id: id, content: `result ${id}` });
const render = (family, messages, options = {}) =>
  tokenizer.renderChat(messages, { template: templateOf(family), ...options });

describe("a template in each family's syntax", () => {
  checkTemplates(fixture('../chat/templates'), 'families.json');
});

test.each(Object.entries(python.cases))('as in transformers: %s', (_, { template, text }) => {
  expect(tokenizer.renderChat(python.messages, { template, templateArgs: python.templateArgs })).toBe(text);
});

test('numbers keep their digits', () => {
  const numbers =
    '{"id": 1234567890123456789, "long": -123456789012345678901234567890123456789012, "x": 1.0, "y": 0.30000000000000004}';
  const messages = [{ role: 'assistant', tool_calls: [call('1', numbers)] }];
  const template = '{{ messages[0].tool_calls[0].function.arguments | tojson }} {{ big + 1 }} {{ small }}';
  const templateArgs = { big: 2n ** 70n, small: 8.41e21 / 1e300 };
  expect(tokenizer.renderChat(messages, { template, templateArgs })).toBe(
    `${numbers} ${2n ** 70n + 1n} ${templateArgs.small}`,
  );
});

describe('a template that loops or grows is refused', () => {
  const doubled = (start, step, times = 40) =>
    `{% set n = namespace(a=${start}, b=${start}) %}{% for i in range(${times}) %}` +
    `{% set n.a = ${step} %}{% set n.b = ${step.replaceAll('n.a', 'n.b')} %}{% endfor %}`;
  const often = (before, body) =>
    `${before}{% for i in range(99999) %}{% for j in range(99999) %}${body}{% endfor %}{% endfor %}`;
  const BIG = "{% set s = 'a' * 1000000 %}{% set t = 'a' * 1000000 %}";
  test.each([
    ['a string that doubles', doubled("'ab'", 'n.a ~ n.a')],
    ['lists that share their halves', `${doubled('[1]', '[n.a, n.a]')}{{ n.a == n.b }}`],
    ['maps that do', `${doubled('1', "{'x': n.a, 'y': n.a}")}{{ n.a }}`],
    ['maps from a function', `${doubled('1', 'dict(x=n.a, y=n.a)')}{{ n.a | tojson }}`],
    ['lists from a filter', `${doubled('[1]', 'n.a | zip(n.a) | list')}{{ n.a | string }}`],
    ['namespaces', `${doubled('1', 'namespace(x=n.a, y=n.a)')}{{ n.a == n.b }}`],
    ['deep nesting', `${doubled('1', '[n.a]', 99_999)}{{ n.a }}`],
    ['the length of a long string', often(BIG, '{% if s | length %}{% endif %}')],
    ['comparisons of long strings', often(BIG, '{% if s == t %}{% endif %}')],
    ['a search in a long string', often(BIG, "{% if s.find('b') %}{% endif %}")],
    ['an index into one', often(BIG, '{% if s[999999] %}{% endif %}')],
    ['output', often('', 'some words of text')],
    [
      'a test that a filter repeats',
      "{% set l = [range(99999) | list] %}{% set m = range(99999) | list %}{{ range(99999) | map('string') | select('in', m) | list }}",
    ],
    ['a split into many parts', "{{ (' ' * 30000000).split(' ') | length }}"],
    ['a wide field', "{{ '{:999999999}'.format(1) }}"],
    ['a wide field of a filter', "{{ '%999999999s' | format(1) }}"],
    ['an indent', `${doubled('[1]', '[n.a, n.a]', 17)}{{ n.a | tojson(indent=1000) }}`],
    ['a long set to strip', `${BIG}{{ s.strip('b' * 1000000 + 'a') }}`],
    ['a replacement', `${BIG}{{ s | replace('a', t) }}`],
    ['a join', `${BIG}{{ range(99999) | join(s) }}`],
  ])('%s', (_, template) => {
    expect(() => tokenizer.renderChat(HI, { template })).toThrow(
      failure('INVALID_ARGUMENT', /steps, or too much|too large/),
    );
  });

  test.each([
    ['a namespace in itself', '{% set n = namespace() %}{% set n.a = n %}{{ n }}', /namespace cannot change/],
    ['a long expression', `{{ ${'a + '.repeat(20_000)} a }}`, /tag of over/],
    ['a long source', 'a'.repeat(300_000), /limit is/],
    ['a chain of branches', `{% if a %}${'{% elif a %}'.repeat(20_000)}{% endif %}{{ 1 + none }}`, /chat template/],
  ])('%s', (_, template, message) => {
    expect(() => tokenizer.renderChat(HI, { template })).toThrow(failure('INVALID_ARGUMENT', message));
  });

  test.each(FAMILIES)('but a long conversation is not: %s', (family) => {
    const turn = (id) => [user('a < b '.repeat(200)), { role: 'assistant', tool_calls: [call(id)] }, result(id)];
    const messages = Array.from({ length: 1000 }, (_, index) => turn(String(1e8 + index))).flat();
    expect(render(family, messages)).toContain('result 100000999');
  });
});

test.each([
  ['keys in templateArgs', HI, { templateArgs: { ...Array(300_000).fill(0) } }],
  ['objects in arguments', [{ role: 'assistant', tool_calls: [call('1', `[${'{},'.repeat(1e6)}1]`)] }], {}],
])('a flood of %s is refused', (_, messages, options) => {
  expect(() => tokenizer.encodeChat(messages, options)).toThrow(failure('CONTEXT_OVERFLOW', /200000/));
});

describe('a history that the template would refuse is put another way', () => {
  const twoCalls = [
    ...HI,
    { role: 'assistant', tool_calls: [call('first'), call('second')] },
    result('second'),
    result('first'),
  ];

  test('several calls, where a turn takes one', () => {
    const apart = (id) => [{ role: 'assistant', tool_calls: [call(id)] }, result(id)];
    expect(render('llama', twoCalls)).toBe(render('llama', [...HI, ...apart('first'), ...apart('second')]));
  });

  test("another server's ids", () => {
    expect(render('mistral', twoCalls)).toMatch(/"id": "call00000".*"id": "call00001"/);
  });

  test('text and reasoning before a call', () => {
    const message = { role: 'assistant', content: 'So.', reasoning_content: 'Hm.', tool_calls: [call('1')] };
    expect(render('harmony', [...HI, message])).toContain('analysis<|message|>Hm.\nSo.<|end|>');
  });

  test('a tool without a description', () => {
    const options = {
      template: "{{ tools[0].function.name + ':' + tools[0].function.description }}",
      tools: [call('1')],
    };
    expect(tokenizer.renderChat(HI, options)).toBe('f:');
  });

  test('arguments that were cut off, or that must be text', () => {
    const history = (json) => [...HI, { role: 'assistant', tool_calls: [call('1', json)] }];
    expect(render('glm', history('{"a": '))).toContain('<tool_call>f</tool_call>');
    expect(render('deepseek', history('{"a": 1}'))).toContain('```json\n{"a":1}\n```');
  });
});

test.each([
  ['hermes', '<think>\nHm.\n</think>\n\nYes'],
  ['gemma', '<|channel>thought\nHm.\n<channel|>Yes'],
  ['ministral', '[THINK]Hm.[/THINK]Yes'],
  ['harmony', 'analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>Yes'],
])('reasoning goes back under the name that %s reads', (family, expected) => {
  for (const name of ['reasoning_content', 'reasoning']) {
    expect(render(family, [...HI, { role: 'assistant', content: 'Yes', [name]: 'Hm.' }])).toContain(expected);
  }
});

test.each([
  ['hermes', /assistant\n<think>\n\n<\/think>\n\n$/, /assistant\n$/],
  ['xml', /<think>\n\n<\/think>\n\n$/, /<think>\n$/],
  ['gemma', /thought\n<channel\|>$/, /assistant\n$/],
  ['granite', /^<\|im_start/, /^Use <think>/],
  ['nemotron', /system\n<\|im_end.*<think><\/think>$/s, /<think>\n$/],
  ['deepseek', /<think>\n\n<\/think>\n\n$/, /<think>\n$/],
  ['ministral', /\[THINK\]\[\/THINK\]$/, /assistant\n$/],
  [
    'harmony',
    /Reasoning: low.*analysis<\|message\|><\|end\|><\|start\|>assistant$/s,
    /Reasoning: high.*Hi<\|end\|><\|start\|>assistant$/s,
  ],
  ['llama', /\n\n$/, /\n\n$/],
])('reasoningEffort sets the switch of %s', (family, off, on) => {
  expect(render(family, HI, { reasoningEffort: 'none' })).toMatch(off);
  expect(render(family, HI, { reasoningEffort: 'high' })).toMatch(on);
});

test("OpenAI's refusals and function messages are read as text and as calls", () => {
  const messages = [
    { role: 'assistant', content: [{ type: 'refusal', refusal: 'No.' }] },
    { role: 'assistant', content: null, refusal: 'Never.', audio: null },
    { role: 'assistant', function_call: { name: 'f', arguments: '{}' } },
    { role: 'function', name: 'f', content: null },
  ];
  expect(JSON.parse(tokenizer.renderChat(messages, { template: '{{ messages | tojson }}' }))).toEqual([
    { role: 'assistant', content: 'No.' },
    { role: 'assistant', content: 'Never.' },
    { role: 'assistant', content: '', tool_calls: [{ type: 'function', function: { name: 'f', arguments: {} } }] },
    { role: 'tool', name: 'f', content: '' },
  ]);
});

test('a final message that the template drops cannot be continued', () => {
  const options = { template: '{{ messages[0].content }}', continueFinalMessage: true };
  expect(() => tokenizer.renderChat([...HI, ...HI], options)).toThrow(
    failure('INVALID_ARGUMENT', /leaves the last message out/),
  );
});
