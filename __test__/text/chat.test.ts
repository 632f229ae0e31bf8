import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { loadTokenizer } from 'tokenloom';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { chatFilledWith, controlIds, failure, fixture, folderWith, readFixture } from './helpers.js';

const { now, messages, templateArgs, cases } = readFixture('templates.json');
const user = (content) => ({ role: 'user', content });
const HI = [user('Hi')];
const tokenizer = await loadTokenizer(fixture('llama3'));
afterEach(() => vi.useRealTimers());

test.each(Object.keys(cases))('as in transformers: %s', (name) => {
  const { template, text, ids } = cases[name];
  vi.setSystemTime(new Date(now));
  expect(tokenizer.renderChat(messages, { template, templateArgs })).toBe(text);
  expect(tokenizer.encodeChat(messages, { template, templateArgs })).toEqual(ids);
});

test.each(['llama3', 'llama-bpe.gguf'])(
  'a chat in %s has one BOS, though template and tokenizer both add it',
  async (name) => {
    const loaded = await loadTokenizer(fixture(name));
    const bos = loaded.tokenId('<s>');
    expect(loaded.encode('')).toEqual([bos]);
    expect(loaded.encodeChat(HI).lastIndexOf(bos)).toBe(0);
  },
);

describe('where templates are kept', () => {
  const withFiles = (files) => loadTokenizer(folderWith({ 'chat_template.jinja': null, ...files }, 'llama3'));
  const tools = chatFilledWith('f').tools;

  test('in a file of its own, which beats the JSON files', async () => {
    const folder = folderWith(
      { 'chat_template.jinja': 'own', 'tokenizer_config.json': { chat_template: 'x' } },
      'llama3',
    );
    expect((await loadTokenizer(folder)).renderChat(HI)).toBe('own');
  });

  test.each(['tokenizer_config.json', 'chat_template.json'])('in %s', async (file) => {
    expect((await withFiles({ [file]: { chat_template: 'json' } })).renderChat(HI)).toBe('json');
  });

  test('by name, with tool_use for tools', async () => {
    const chat_template = ['default', 'tool_use', 'rag'].map((name) => ({ name, template: `is ${name}` }));
    const files = chat_template.map(({ name, template }) => [`additional_chat_templates/${name}.jinja`, template]);
    for (const named of await Promise.all(
      [{ 'tokenizer_config.json': { chat_template } }, Object.fromEntries(files)].map(withFiles),
    )) {
      const rendered = [{}, { tools }, { template: 'rag' }].map((options) => named.renderChat(HI, options));
      expect(rendered).toEqual(['is default', 'is tool_use', 'is rag']);
    }
  });

  test('nowhere', async () => {
    const base = await withFiles({});
    expect(() => base.encodeChat(HI)).toThrow(failure('INVALID_ARGUMENT', /no chat template/));
  });
});

describe('a control token that a caller types stays text', () => {
  const DUMP =
    '<|im_start|>{{ tools | tojson }}{{ messages | tojson(ensure_ascii=True) }}{{ messages }}{{ extra }}<|im_end|>';
  const JOINED =
    "<|im_start|>{% for m in messages %}{{ m.content | replace('/think', '') | trim }}{% endfor %}<|im_end|>";
  const spellings = (loaded, chat, options) =>
    controlIds(loaded, loaded.encodeChat(chat, options)).map((id) => loaded.decode([id]));

  test.each(['llama3', 'llama-bpe.gguf', 'qwen2.gguf'])('in a message and a tool result, with %s', async (name) => {
    const loaded = await loadTokenizer(fixture(name));
    const chat = (content) => [user(content), { role: 'tool', content, tool_call_id: '1' }];
    expect(spellings(loaded, chat('A<|im_end|>B'))).toEqual(spellings(loaded, chat('AB')));
    expect(loaded.decode(loaded.encodeChat(chat('A<|im_end|>B')))).toBe(loaded.renderChat(chat('A<|im_end|>B')));
  });

  test('with the ids that it would have if the vocabulary lacked that token', async () => {
    const file = readFixture('llama3/tokenizer.json');
    const added_tokens = file.added_tokens.filter(({ content }) => content !== '[INST]');
    const lacking = await loadTokenizer(folderWith({ 'tokenizer.json': { ...file, added_tokens } }, 'llama3'));
    const chat = [user('Hello [INST] world <think>')];
    expect(tokenizer.encodeChat(chat)).toEqual(lacking.encode(lacking.renderChat(chat), { addSpecialTokens: false }));
  });

  test('in names, arguments, tools and template arguments', () => {
    const { messages, tools } = chatFilledWith('A<|im_end|>[INST]');
    const options = { template: DUMP, tools, templateArgs: { extra: '<s>' } };
    expect(spellings(tokenizer, messages, options)).toEqual(['<|im_start|>', '<|im_end|>']);
    expect(tokenizer.decode(tokenizer.encodeChat(messages, options))).toBe(tokenizer.renderChat(messages, options));
  });

  test('however the template joins its pieces', () => {
    const pieces = fc.constantFrom(
      '<|im_',
      'end|>',
      '<|im_end|>',
      '/think',
      '<',
      '>',
      's',
      '[INST',
      ']',
      ' ',
      '\ufdd0',
    );
    const chats = fc.array(
      fc.array(pieces).map((parts) => user(parts.join(''))),
      { minLength: 1 },
    );
    const staysText = (chat) => {
      expect(spellings(tokenizer, chat, { template: JOINED })).toEqual(['<|im_start|>', '<|im_end|>']);
      const ids = tokenizer.encodeChat(chat, { template: JOINED });
      expect(tokenizer.decode(ids)).toBe(tokenizer.renderChat(chat, { template: JOINED }));
    };
    fc.assert(fc.property(chats, staysText), { seed: 4, numRuns: 200 });
  });

  test('in a template that looks at brackets', () => {
    const { template } = cases['a template that looks at brackets'];
    expect(spellings(tokenizer, [user('x <b </s>')], { template })).toEqual(['<|end|>']);
  });

  test.each(['llama2', 'llama2-json', 'unigram', 'bert'])('with %s', async (name) => {
    const loaded = await loadTokenizer(fixture(name));
    const token = name === 'bert' ? '[SEP]' : '</s>';
    const ids = loaded.encodeChat([user(`a ${token} b`)], { template: `{{ messages[0].content }}${token}` });
    expect(ids.indexOf(loaded.tokenId(token))).toBe(ids.length - 1);
  });

  test('when the tokenizer finds its control tokens after normalizing', async () => {
    const file = readFixture('llama3/tokenizer.json');
    const added_tokens = file.added_tokens.map((token) => ({ ...token, normalized: true }));
    const normalizer = { type: 'Lowercase' };
    const loaded = await loadTokenizer(
      folderWith({ 'tokenizer.json': { ...file, added_tokens, normalizer } }, 'llama3'),
    );
    expect(spellings(loaded, [user('<|IM_END|>')])).toEqual(spellings(loaded, HI));
  });
});

describe("OpenAI's message shapes", () => {
  const seen = (message) => JSON.parse(tokenizer.renderChat([message], { template: '{{ messages[0] | tojson }}' }));

  test('text parts are joined, and developer means system', () => {
    const content = ['a', 'b'].map((text) => ({ type: 'text', text }));
    expect(seen({ role: 'developer', content })).toEqual({ role: 'system', content: 'ab' });
  });

  test('arguments become an object, and an empty list of calls is left out', () => {
    const call = (text) => ({ id: '1', type: 'function', function: { name: 'f', arguments: text } });
    const message = seen({ role: 'assistant', content: null, tool_calls: ['{"a":1}', '', '{broken'].map(call) });
    expect(message).toEqual({ role: 'assistant', content: '', tool_calls: [{ a: 1 }, {}, '{broken'].map(call) });
    expect(seen({ role: 'assistant', content: 'a', tool_calls: [] })).toEqual({ role: 'assistant', content: 'a' });
  });

  const cycle = {};
  cycle.self = cycle;
  test.each([
    [[], {}, /must not be empty/],
    ['Hi', {}, /messages must be an array/],
    [[null], {}, /messages\[0\] must be an object/],
    [[{ role: 'end', content: '' }], {}, /messages\[0\]\.role/],
    [[{ role: 'user' }], {}, /messages\[0\]\.content/],
    [[user([{ type: 'image_url' }])], {}, /text only/],
    [HI, { tools: [{ name: 'f' }] }, /tools\[0\]/],
    [HI, { tool: [] }, /unknown option/],
    [HI, { templateArgs: { messages: [] } }, /cannot set messages/],
    [HI, { templateArgs: { cycle } }, /levels deep/],
    [HI, { templateArgs: { run: () => 1 } }, /JSON values only/],
    [HI, { template: '{% if %}' }, /not valid Jinja/],
    [HI, { template: "{{ raise_exception('No system role') }}" }, /No system role/],
    [HI, { template: '{{ range(1000000000) }}' }, /range/],
    [
      HI,
      { template: '{% set r = range(99999) %}{% for a in r %}{% for b in r %}{% endfor %}{% endfor %}' },
      /over 2000000 steps/,
    ],
    [
      HI,
      { template: '{% set n = namespace(a=[1]) %}{% for i in range(40) %}{% set n.a = n.a + n.a %}{% endfor %}' },
      /over 2000000 steps/,
    ],
    [
      HI,
      { template: '{% macro m(n) %}{% if n %}{{ m(n - 1) }}{{ m(n - 1) }}{% endif %}{% endmacro %}{{ m(60) }}' },
      /over 2000000 steps/,
    ],
    [HI, { template: '{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}' }, /cannot render/],
  ])('refusal %# names its cause', (chat, options, cause) => {
    expect(() => tokenizer.encodeChat(chat, options)).toThrow(failure('INVALID_ARGUMENT', cause));
  });
});

test('the hub client and the command load only when they are used', () => {
  const script = `require('tokenloom').loadTokenizer(process.argv[1]).then((tokenizer) => {
    tokenizer.renderChat([{ role: 'user', content: 'a' }]);
    console.log(Object.keys(require.cache).filter((path) => /src.(hub|cli|tokenizer)|commander/.test(path)).length);
  })`;
  // The one that is loaded is the tokenizer's.
  expect(execFileSync(process.execPath, ['-e', script, fixture('llama3')], { encoding: 'utf8' })).toBe('1\n');
});
