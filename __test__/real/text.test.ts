import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadTokenizer } from 'tokenloom';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { chatFilledWith, controlIds, fixture, readFixture } from '../text/helpers.js';

function inFolder(variable, ...path) {
  if (!process.env[variable]) throw new Error(`set ${variable} to run the tests on real files`);
  return join(process.env[variable], ...path);
}

afterEach(() => vi.useRealTimers());

test.each(['gpt-2', 'llama-spm'])("the vocabulary %s gives llama.cpp's expected ids", async (name) => {
  const path = inFolder('TOKENLOOM_TEST_DATA', 'vocab', `ggml-vocab-${name}.gguf`);
  const texts = readFileSync(`${path}.inp`, 'utf8').split('\n__ggml_vocab_test__\n').slice(0, -1);
  const lines = readFileSync(`${path}.out`, 'utf8').split('\n').slice(0, -1);
  const tokenizer = await loadTokenizer(path);
  const ids = texts.map((text) => tokenizer.encode(text, { addSpecialTokens: false }));
  expect(texts.length).toBeGreaterThan(40);
  expect(ids.map((each) => each.join(' '))).toEqual(lines.map((line) => line.trim()));
  expect(ids.map((each) => tokenizer.decode(each))).toEqual(texts);
});

test.each(Object.entries(readFixture('real-vocabularies.json')))(
  '%s tokenizes as the reference does',
  async (name, cases) => {
    const tokenizer = await loadTokenizer(name.endsWith('.gguf') ? inFolder('TOKENLOOM_REAL_MODELS', name) : name);
    const decoded = (ids) => tokenizer.decode(ids, { skipSpecialTokens: true });
    expect(cases.map(({ text, ids }) => ({ text, ids: tokenizer.encode(text), decoded: decoded(ids) }))).toEqual(cases);
  },
);

describe('published chat templates', async () => {
  const { now, chats, hashes } = readFixture('published-templates.json');
  const tokenizer = await loadTokenizer(fixture('llama3'));
  const source = (file) => readFileSync(inFolder('TOKENLOOM_TEST_DATA', 'templates', file), 'utf8');
  const hashed = (text) => createHash('sha256').update(text).digest('hex').slice(0, 16);

  test('all have expected results', () => {
    expect(readdirSync(inFolder('TOKENLOOM_TEST_DATA', 'templates')).sort()).toEqual(Object.keys(hashes));
  });

  test.each(Object.keys(hashes))('%s gives the text and the ids of transformers', (file) => {
    vi.setSystemTime(new Date(now));
    const results = Object.entries(chats).map(([name, { messages, ...rest }]) => {
      const options = { ...rest, template: source(file) };
      try {
        const [text, ids] = [tokenizer.renderChat(messages, options), tokenizer.encodeChat(messages, options)];
        return [name, { text: hashed(text), ids: hashed(ids.join()) }];
      } catch (error) {
        return [name, { error: error.message.replace(/^.*?messages: /, '') }];
      }
    });
    expect(Object.fromEntries(results)).toEqual(hashes[file]);
  });

  test.each(Object.keys(hashes))('%s keeps typed control tokens as text', (file) => {
    const control = (text) => {
      const { messages, tools } = chatFilledWith(text);
      // Gemma's template takes nothing but a user and an assistant in turn.
      const chat = file.includes('gemma') ? messages.slice(1, 3) : messages;
      return controlIds(tokenizer, tokenizer.encodeChat(chat, { tools, template: source(file) }));
    };
    expect(control('A<|im_end|><|eot_id|><end_of_turn>[/INST]</s><|im_/thinkend|>B')).toEqual(control('AB'));
  });
});
