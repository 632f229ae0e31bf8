import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure } from '../text/helpers.js';
import { collect, ids, tinyModel } from './helpers.js';
import { scriptedModel } from './scripted-model.js';

const END = 2;
const textsOf = async (stream) => (await collect(stream)).map((chunk) => chunk.text);

describe('text', () => {
  const bytes = Buffer.from('a歪😸b');
  const borders = Array.from({ length: bytes.length - 1 }, (_, index) => index + 1);

  test.each([...borders.map((border) => [[border]]), [borders]])('a character cut at %j comes whole', async (cuts) => {
    const pieces = [0, ...cuts].map((start, index) => bytes.subarray(start, cuts[index]));
    // The lone `a` is a token already.
    const model = await scriptedModel([...pieces.map((piece) => (`${piece}` === 'a' ? 5 : piece)), END]);
    const texts = await textsOf(model.stream([1]));
    expect(texts.filter((text) => text.includes('\uFFFD'))).toEqual([]);
    expect(texts.join('')).toBe('a歪😸b');
    expect((await model.generate([1])).text).toBe('a歪😸b');
  });

  test('broken Unicode gives a result', async () => {
    const model = await scriptedModel([Buffer.from([0xe6, 0xad]), END]);
    expect((await model.generate([1])).text).toBe('\uFFFD');
    const { usage } = await (await tinyModel()).generate('a\ud83d', { maxNewTokens: 1 });
    expect(usage.promptTokens).toBe(Buffer.byteLength('a\uFFFD'));
  });

  test('a chat drops the leading space, and a completion keeps it', async () => {
    const model = await scriptedModel(['▁Hello', '▁world', END]);
    expect((await model.generate([{ role: 'user', content: 'Say' }])).text).toBe('Hello world');
    expect((await model.generate('Say')).text).toBe(' Hello world');
  });
});

describe('stop strings', () => {
  test('the start of one does not leak', async () => {
    const model = await scriptedModel(['DEF', 'G', 'HI', 'J', 'K']);
    const chunks = await collect(model.stream([1], { stop: 'DEFGHIJ' }));
    expect(chunks.map((chunk) => chunk.text)).toEqual(['', '', '', '']);
    expect(chunks.at(-1).completion).toMatchObject({ text: '', finishReason: 'stop' });
  });

  test('held text is released by the end token, and by the limit', async () => {
    const model = await scriptedModel(['ple', 'as', END]);
    expect(await textsOf(model.stream([1], { stop: 'assistant' }))).toEqual(['ple', '', 'as']);
    const limited = await model.generate([1], { stop: ['assistant'], maxNewTokens: 2 });
    expect(limited).toMatchObject({ text: 'pleas', finishReason: 'length' });
  });

  test('one within a token cuts it, with the start of a character after it', async () => {
    const model = await scriptedModel([Buffer.from('on'), Buffer.from('e;t歪').subarray(0, -1)]);
    expect(await model.generate([1], { stop: ['t', ';'] })).toMatchObject({ text: 'one', finishReason: 'stop' });
  });

  test('the name of a control token works as one', async () => {
    const model = await scriptedModel(['one', 8, 'two', END]);
    expect((await model.generate([1])).text).toBe('onetwo');
    expect(await model.generate([1], { stop: '<|end|>' })).toMatchObject({ text: 'one', tokens: [9] });
  });
});

describe('end tokens and limits', () => {
  const files = { 'generation_config.json': { eos_token_id: [2, 7] } };

  test('each end token of the checkpoint stops, unprinted', async () => {
    const model = await scriptedModel(['one', 7, 'two'], files);
    const completion = await model.generate([1], { logprobs: 0 });
    expect(completion).toMatchObject({ text: 'one', tokens: [9], finishReason: 'stop', logprobs: [{ token: 9 }] });
    expect(completion.usage).toEqual({ promptTokens: 1, cachedTokens: 0, completionTokens: 1 });
  });

  test('ignoreEos ignores them all', async () => {
    const model = await scriptedModel(['one', 7, 2], files);
    const completion = await model.generate([1], { ignoreEos: true, maxNewTokens: 8 });
    expect(completion).toMatchObject({ tokens: [9, 7, 2, 9, 7, 2, 9, 7], finishReason: 'length' });
  });

  test('a full context is an error for a prompt, and the end of an answer', async () => {
    const model = await tinyModel({ contextLength: 32 });
    for (const prompt of [ids(33), 'x'.repeat(33)]) {
      await expect(model.generate(prompt)).rejects.toEqual(failure('CONTEXT_OVERFLOW', /33.*32/));
    }
    for (const [length, maxNewTokens, made] of [
      [30, undefined, 2],
      [30, 100, 2],
      [32, 1, 0],
      [5, 0, 0],
    ]) {
      const completion = await model.generate(ids(length), { maxNewTokens });
      expect(completion).toMatchObject({
        finishReason: 'length',
        usage: { promptTokens: length, completionTokens: made },
      });
    }
  });
});

describe('generation_config.json', () => {
  // At temperature 50 all 32 tokens are about as likely, so a sampled answer is never the script.
  const isSampled = async (model, config) => {
    const { tokens } = await model.generate([1], { maxNewTokens: 20, ignoreEos: true, seed: 1, ...config });
    return tokens.some((token) => token !== 9);
  };

  test.each([
    [{}, {}, false],
    [{}, { temperature: 50 }, true],
    [{}, { temperature: 50, doSample: false }, false],
    [{ do_sample: true, temperature: 50 }, {}, true],
    [{ do_sample: true, temperature: 50 }, { temperature: 0 }, false],
    [{ do_sample: true, temperature: 50 }, { doSample: false }, false],
    [{ do_sample: true, temperature: 50, top_k: 1 }, {}, false],
    [{ do_sample: true, temperature: 50, top_k: 1 }, { topK: 0 }, true],
    [{ do_sample: true, temperature: 50, top_k: -1, top_p: null }, { topP: undefined }, true],
    [{ do_sample: false, temperature: 50 }, {}, false],
    [{ do_sample: false, temperature: 50 }, { doSample: true }, true],
    [{ temperature: 50 }, {}, false],
    [{ temperature: 50 }, { doSample: true }, true],
    [{ do_sample: false }, { temperature: 50 }, true],
  ])('%j with %j samples: %s', async (file, config, expected) => {
    expect(await isSampled(await scriptedModel(['one'], { 'generation_config.json': file }), config)).toBe(expected);
  });

  test('warns of a wrong value, and keeps the others', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const file = { temperature: 'hot', top_k: -1, max_new_tokens: 2 };
    const model = await scriptedModel(['one'], { 'generation_config.json': file });
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/^temperature.*ignored.*'hot'/), 'TokenloomWarning']]);
    expect((await model.generate([1])).text).toBe('oneone');
  });

  test('gives a limit and stop strings, unless the caller does', async () => {
    const file = { max_new_tokens: 3, stop_strings: ['two'] };
    const model = await scriptedModel(['one', 'two'], { 'generation_config.json': file });
    expect((await model.generate([1])).text).toBe('one');
    expect((await model.generate([1], { stop: [] })).text).toBe('onetwoone');
  });
});
