import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadTokenizer } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { checkTemplates } from '../chat/rendering.js';

function inData(...path) {
  if (!process.env.TOKENLOOM_TEST_DATA)
    throw new Error('set TOKENLOOM_TEST_DATA to the folder with vocab/ and templates/');
  return join(process.env.TOKENLOOM_TEST_DATA, ...path);
}

test.each(['gpt-2', 'llama-spm', 'phi-3', 'starcoder', 'bert-bge'])(
  "the vocabulary %s gives llama.cpp's expected ids",
  async (name) => {
    const path = inData('vocab', `ggml-vocab-${name}.gguf`);
    const texts = readFileSync(`${path}.inp`, 'utf8').split('\n__ggml_vocab_test__\n').slice(0, -1);
    const lines = readFileSync(`${path}.out`, 'utf8').split('\n').slice(0, -1);
    const tokenizer = await loadTokenizer(path);
    const ids = texts.map((text) => tokenizer.encode(text, { addSpecialTokens: false }));
    expect(texts.length).toBeGreaterThan(40);
    expect(ids.map((each) => each.join(' '))).toEqual(lines.map((line) => line.trim()));
    // BERT's tokenizer loses case and white space.
    if (name !== 'bert-bge') expect(ids.map((each) => tokenizer.decode(each))).toEqual(texts);
  },
);

describe('published chat templates', () => {
  checkTemplates(inData('templates'), 'published.json');
});
