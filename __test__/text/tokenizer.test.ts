import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import { loadTokenizer, ModelLoadError } from 'tokenloom';
import { describe, expect, test, vi } from 'vitest';
import { failure, fixture, folderWith, readFixture } from './helpers.js';

const EXPECTED = readFixture('tokenizers.json');
const bytesOf = (name) => readFileSync(fixture(name));
const idsOf = (name, text) => EXPECTED[name].find((entry) => entry.text === text).ids;
const SAMPLE = 'Hello world, hello World!';

const MORE = Object.entries(readFixture('../vocabularies/tokenizers.json'));
for (const [name, results] of MORE) EXPECTED[`../vocabularies/${name}`] = results;

test.each(Object.keys(EXPECTED))('%s encodes and decodes as the reference does', async (name) => {
  const tokenizer = await loadTokenizer(fixture(name));
  const actual = EXPECTED[name].map(({ text, ids }) => ({
    text,
    ids: tokenizer.encode(text),
    decoded: tokenizer.decode(ids, { skipSpecialTokens: true }),
  }));
  expect(actual).toEqual(EXPECTED[name]);
});

test('the fixtures tell all pre-tokenizers apart', () => {
  const names = ['gpt-2', 'smollm', 'smaug-bpe', 'qwen2', 'tekken', 'gpt-4o'];
  // Without the last text, which shows whole words only, and without BOS.
  const idsByName = names.map((name) =>
    EXPECTED[`${name}.gguf`].slice(0, -1).map(({ ids }) => ids.slice(name === 'tekken' ? 1 : 0)),
  );
  expect(new Set(idsByName.map(String)).size).toBe(names.length);
});

test('an unknown pre-tokenizer or tokenizer model is an error', async () => {
  for (const [known, unknown] of [
    ['smollm', 'mystic'],
    ['gpt2', 'rwkv'],
  ]) {
    const file = bytesOf('smollm.gguf');
    file.write(unknown, file.indexOf(known));
    const path = join(folderWith({ 'a.gguf': file }), 'a.gguf');
    await expect(loadTokenizer(path)).rejects.toEqual(failure('UNSUPPORTED', unknown));
  }
});

test.each(['llama-bpe.gguf', 'llama3'])('%s takes a whole word that no merges reach', async (name) => {
  const tokenizer = await loadTokenizer(fixture(name));
  expect(tokenizer.encode('unreachable', { addSpecialTokens: false })).toEqual([tokenizer.tokenId('unreachable')]);
});

test('a plain prompt has one BOS, whether or not its text starts with one', async () => {
  const tokenizer = await loadTokenizer(fixture('llama3'));
  expect(await tokenizer.encodePrompt(SAMPLE, 99)).toEqual(idsOf('llama3', SAMPLE));
  expect(await tokenizer.encodePrompt(`<s>${SAMPLE}`, 99)).toEqual(idsOf('llama3', SAMPLE));
});

describe('on any text', () => {
  const words = fc.constantFrom(' ', '  ', '\n', 'Hello', "'s", '333', '你好', '🦙', 'world', '<s>', '<think>');
  const texts = fc.array(fc.oneof(words, fc.string({ unit: 'binary', maxLength: 3 }))).map((parts) => parts.join(''));

  test('the GGUF model gives the ids of the tokenizers crate, and they decode to the text', async () => {
    const [compact, library] = await Promise.all(
      ['llama-bpe.gguf', 'llama3'].map((name) => loadTokenizer(fixture(name))),
    );
    const agree = (text) => {
      expect(compact.encode(text)).toEqual(library.encode(text));
      expect(compact.decode(compact.encode(text, { addSpecialTokens: false }))).toBe(text);
    };
    fc.assert(fc.property(texts, agree), { seed: 1, numRuns: 300 });
  });

  test('SentencePiece ids decode to the text', async () => {
    const tokenizer = await loadTokenizer(fixture('llama2.gguf'));
    const plain = texts.filter((text) => !/<s>|▁/.test(text));
    const roundTrip = (text) => tokenizer.decode(tokenizer.encode(text), { skipSpecialTokens: true }) === text;
    fc.assert(fc.property(plain, roundTrip), { seed: 2, numRuns: 300 });
  });
});

test('broken Unicode becomes U+FFFD', async () => {
  const tokenizer = await loadTokenizer(fixture('llama2.gguf'));
  expect(tokenizer.encode('a\ud83d')).toEqual(tokenizer.encode('a\ufffd'));
  expect(tokenizer.decode(['<0xE6>', '<0xAD>'].map((piece) => tokenizer.tokenId(piece)))).toBe('\ufffd');
});

describe('limits', () => {
  test('a prompt past the context is refused with both numbers', async () => {
    const tokenizer = await loadTokenizer(fixture('llama3'));
    const { length } = idsOf('llama3', SAMPLE);
    expect(await tokenizer.encodePrompt(SAMPLE, length)).toHaveLength(length);
    const both = new RegExp(`has ${length} tokens.* ${length - 1}$`);
    await expect(tokenizer.encodePrompt(SAMPLE, length - 1)).rejects.toEqual(failure('CONTEXT_OVERFLOW', both));
  });

  test('a long prompt that just fits is not refused by the early count', async () => {
    const tokenizer = await loadTokenizer(fixture('gpt-2.gguf'));
    const text = 'Hello world, 你好 '.repeat(7000);
    const ids = tokenizer.encode(text);
    expect(await tokenizer.encodePrompt(text, ids.length)).toEqual(ids);
    await expect(tokenizer.encodePrompt(text, 100)).rejects.toEqual(failure('CONTEXT_OVERFLOW', /about \d+ tokens/));
  });

  test('100 MB are refused as a prompt, a message and a text', async () => {
    const tokenizer = await loadTokenizer(fixture('llama3'));
    const content = 'word '.repeat(20e6);
    await expect(tokenizer.encodePrompt(content, 131_072)).rejects.toEqual(failure('CONTEXT_OVERFLOW', /131072/));
    expect(() => tokenizer.encodeChat([{ role: 'user', content }])).toThrow(failure('CONTEXT_OVERFLOW', /limit/));
    expect(() => tokenizer.encode(content)).toThrow(failure('INVALID_ARGUMENT', /100000000 bytes/));
  });

  test('wrong arguments are named', async () => {
    const tokenizer = await loadTokenizer(fixture('llama3'));
    for (const id of [-1, 1.5, Number.NaN, '1', tokenizer.vocabSize]) {
      expect(() => tokenizer.decode([id])).toThrow(failure('INVALID_ARGUMENT', /token id/));
    }
    expect(() => tokenizer.decode('1')).toThrow(failure('INVALID_ARGUMENT', /ids must be/));
    expect(() => tokenizer.encode(1)).toThrow(failure('INVALID_ARGUMENT', /text must be/));
    expect(() => tokenizer.encode('a', { addBos: true })).toThrow(failure('INVALID_ARGUMENT', /addBos/));
    for (const source of ['', 7, undefined]) {
      await expect(loadTokenizer(source)).rejects.toEqual(failure('INVALID_ARGUMENT', /source/));
    }
  });

  test("ids in the model's padding stand for no text", async () => {
    const tokenizer = await loadTokenizer(folderWith({ 'config.json': { vocab_size: 1000 } }, 'llama3'));
    expect(tokenizer.decode([999])).toBe('');
  });
});

describe('files as people save them', () => {
  const SAVED = {
    'a byte-order mark and CRLF': (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
    'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  };
  const FILES = ['llama3/tokenizer.json', 'gpt2-merges/vocab.json', 'gpt2-merges/merges.txt', 'bert/vocab.txt'];

  test.each(FILES.flatMap((file) => Object.keys(SAVED).map((how) => [file, how])))('%s with %s', async (file, how) => {
    const [base, name] = file.split('/');
    const tokenizer = await loadTokenizer(folderWith({ [name]: SAVED[how](bytesOf(file).toString()) }, base));
    expect(tokenizer.encode(SAMPLE)).toEqual(idsOf(base, SAMPLE));
  });

  test.each([...FILES, 'llama2/tokenizer.model'])('a Git LFS pointer in place of %s', async (file) => {
    const [base, name] = file.split('/');
    const folder = folderWith({ [name]: 'version https://git-lfs.github.com/spec/v1\n' }, base);
    await expect(loadTokenizer(folder)).rejects.toEqual(failure('CORRUPT_FILE', /Git LFS pointer/));
  });

  test.each(['llama3/tokenizer.json', 'llama2/tokenizer.model'])('%s cut off', async (file) => {
    const [base, name] = file.split('/');
    const folder = folderWith({ [name]: bytesOf(file).subarray(0, 2000) }, base);
    await expect(loadTokenizer(folder)).rejects.toEqual(failure('CORRUPT_FILE', /cut off/));
  });

  const half = (file) => bytesOf(file).subarray(0, bytesOf(file).indexOf('\n', bytesOf(file).length / 2) + 1);
  const zeroed = (file) => Buffer.concat([half(file)], bytesOf(file).length);
  test.each([
    ['bert/vocab.txt', half, /vocab\.txt.*cut off/],
    ['bert/vocab.txt', zeroed, /vocab\.txt.*zeros/],
    ['gpt2-merges/merges.txt', half, /merges\.txt.*cut off/],
    ['gpt2-merges/merges.txt', zeroed, /merges\.txt.*zeros/],
    ['llama3/tokenizer.json', zeroed, /tokenizer\.json/],
    ['llama2/tokenizer.model', zeroed, /tokenizer\.model/],
    ['llama3/chat_template.jinja', zeroed, /chat_template\.jinja.*zeros/],
    ['llama3/chat_template.jinja', () => Buffer.alloc(200), /chat_template\.jinja.*zeros/],
    ['llama3/chat_template.jinja', () => '../../blobs/0a1b2c', /chat_template\.jinja.*link/],
  ])('an unfinished download of %s is named (%#)', async (file, damage, message) => {
    const [base, name] = file.split('/');
    const config = { vocab_size: bytesOf('bert/vocab.txt').toString().split('\n').length - 1 };
    const folder = folderWith({ [name]: damage(file), 'config.json': config }, base);
    await expect(loadTokenizer(folder)).rejects.toEqual(failure('CORRUPT_FILE', message));
  });

  test('a vocabulary that lacks only its end, and a template that is cut off, are named too', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const whole = bytesOf('bert/vocab.txt').toString();
    await loadTokenizer(
      folderWith(
        { 'vocab.txt': whole.slice(0, -11), 'config.json': { vocab_size: whole.split('\n').length - 1 } },
        'bert',
      ),
    );
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/vocab\.txt.*may be cut off/), 'TokenloomWarning']]);
    warn.mockRestore();
    const cutOff = await loadTokenizer(
      folderWith({ 'chat_template.jinja': half('llama3/chat_template.jinja') }, 'llama3'),
    );
    expect(() => cutOff.renderChat([{ role: 'user', content: 'a' }])).toThrow(
      failure('INVALID_ARGUMENT', /chat_template\.jinja is not valid/),
    );
  });

  test('a file, a file URL, a quoted path, ~, and a folder with one GGUF file', async () => {
    const folder = folderWith({ 'gguf/only.gguf': bytesOf('llama-bpe.gguf') }, 'llama3');
    vi.stubEnv('HOME', folder).stubEnv('USERPROFILE', folder);
    const url = pathToFileURL(folder);
    for (const source of [join(folder, 'tokenizer.json'), url, url.href, ` "${folder}"\n`, '~', '~/gguf']) {
      expect((await loadTokenizer(source)).encode(SAMPLE)).toEqual(idsOf('llama3', SAMPLE));
    }
    vi.unstubAllEnvs();
  });

  test("tokenizer.json with Python's NaN", async () => {
    const text = bytesOf('llama3/tokenizer.json').toString().replace('{', '{"loss": NaN,');
    const tokenizer = await loadTokenizer(folderWith({ 'tokenizer.json': text }, 'llama3'));
    expect(tokenizer.encode(SAMPLE)).toEqual(idsOf('llama3', SAMPLE));
  });

  test('what is missing is named', async () => {
    await expect(loadTokenizer(folderWith())).rejects.toEqual(failure('NOT_FOUND', /tokenizer\.json/));
    await expect(loadTokenizer('./no/such')).rejects.toEqual(failure('NOT_FOUND', /such does not exist/));
    await expect(loadTokenizer('gpt2')).rejects.toEqual(failure('NOT_FOUND', /org\/name/));
    const withoutMerges = folderWith({ 'merges.txt': null }, 'gpt2-merges');
    await expect(loadTokenizer(withoutMerges)).rejects.toEqual(failure('NOT_FOUND', /merges\.txt/));
  });
});

test.each([
  'llama2.gguf',
  'qwen2.gguf',
  'llama2/tokenizer.model',
  'unigram/tokenizer.model',
  'llama2-json/tokenizer.json',
])('a damaged %s gives a tokenizer or a typed error', async (file) => {
  const original = bytesOf(file);
  const name = file.split('/').at(-1);
  const position = fc.nat(original.length - 1);
  const survives = async (edits, length) => {
    const damaged = Buffer.from(original);
    for (const [at, byte] of edits) damaged[at] = byte;
    try {
      const tokenizer = await loadTokenizer(join(folderWith({ [name]: damaged.subarray(0, length) }), name));
      expect(tokenizer.decode(tokenizer.encode(SAMPLE))).toBeTypeOf('string');
    } catch (error) {
      expect(error).toBeInstanceOf(ModelLoadError);
    }
  };
  const edits = fc.array(fc.tuple(position, fc.nat(255)), { minLength: 1, maxLength: 3 });
  const length = fc.oneof(position, { arbitrary: fc.constant(original.length), weight: 4 });
  await fc.assert(fc.asyncProperty(edits, length, survives), { seed: 3, numRuns: 50 });
});
