import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadTokenizer } from 'tokenloom';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { chatFilledWith, controlIds, fixture, readFixture } from '../text/helpers.js';

function inData(...path) {
  if (!process.env.TOKENLOOM_TEST_DATA)
    throw new Error('set TOKENLOOM_TEST_DATA to the folder with vocab/ and templates/');
  return join(process.env.TOKENLOOM_TEST_DATA, ...path);
}

afterEach(() => vi.useRealTimers());

test.each(['gpt-2', 'llama-spm'])("the vocabulary %s gives llama.cpp's expected ids", async (name) => {
  const path = inData('vocab', `ggml-vocab-${name}.gguf`);
  const texts = readFileSync(`${path}.inp`, 'utf8').split('\n__ggml_vocab_test__\n').slice(0, -1);
  const lines = readFileSync(`${path}.out`, 'utf8').split('\n').slice(0, -1);
  const tokenizer = await loadTokenizer(path);
  const ids = texts.map((text) => tokenizer.encode(text, { addSpecialTokens: false }));
  expect(texts.length).toBeGreaterThan(40);
  expect(ids.map((each) => each.join(' '))).toEqual(lines.map((line) => line.trim()));
  expect(ids.map((each) => tokenizer.decode(each))).toEqual(texts);
});

describe('published chat templates', async () => {
  const { now, chats, hashes } = readFixture('published-templates.json');
  const tokenizer = await loadTokenizer(fixture('llama3'));
  const source = (file) => readFileSync(inData('templates', file), 'utf8');
  const hashed = (text) => createHash('sha256').update(text).digest('hex').slice(0, 16);

  test('all have expected results', () => {
    expect(readdirSync(inData('templates')).sort()).toEqual(Object.keys(hashes));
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
