import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModel } from 'tokenloom';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, readFixture } from '../text/helpers.js';
import { scriptedFolder, scriptedModel } from './scripted-model.js';

const { folder, prompt, cases } = readFixture('../sampling/bans.json');
const source = join(import.meta.dirname, '../fixtures', folder);

test.each(cases)('%j gives the tokens of transformers, from either file', async (settings, tokens) => {
  const read = (name) => readFileSync(join(source, name));
  const config = { ...JSON.parse(read('config.json')), eos_token_id: settings.eos_token_id ?? null };
  const common = { 'model.safetensors': read('model.safetensors'), 'tokenizer.json': undefined };
  for (const files of [
    { 'config.json': config, 'generation_config.json': settings },
    { 'config.json': { ...config, ...settings } },
  ]) {
    const model = await loadModel(scriptedFolder([], { ...common, ...files }), { threads: 1 });
    onTestFinished(() => model.dispose());
    expect((await model.generate(prompt, { maxNewTokens: 24 })).tokens).toEqual(tokens);
  }
});

describe('a request', () => {
  // Its tokens are 9, 10 and 11, and off the script the lowest id wins.
  const script = ['one', 'two', 'three'];
  test.each([
    [{ stopTokens: [11] }, [9, 10]],
    [{ stopTokens: [9], minNewTokens: 2 }, [0, 0]],
    [{ allowedTokens: [5, 10] }, [5, 5, 5, 5]],
    [{ badWords: [[9, 10]] }, [9, 0, 9, 0]],
    [{ suppressTokens: [0, 1, 2, 11] }, [9, 10, 3, 9]],
  ])('with %j gives %j', async (config, tokens) => {
    const model = await scriptedModel(script);
    expect((await model.generate([1], { maxNewTokens: 4, ...config })).tokens).toEqual(tokens);
  });

  test('bans a word by its spelling', async () => {
    const model = await scriptedModel([3, 4, 5, 6]);
    const config = { maxNewTokens: 4, suppressTokens: [0, 1, 2] };
    expect((await model.generate([1], config)).text).toBe(' Say');
    expect((await model.generate([1], { ...config, badWords: ['Say'] })).text).toBe(' Sa ');
  });

  test.each(['stopTokens', 'allowedTokens', 'suppressTokens', 'beginSuppressTokens'])(
    'with a wrong id in %s is refused',
    async (name) => {
      const model = await scriptedModel(script);
      await expect(model.generate([1], { [name]: [32] })).rejects.toEqual(failure('INVALID_ARGUMENT', /32.*outside/));
      await expect(model.generate([1], { [name]: [-1] })).rejects.toEqual(failure('INVALID_ARGUMENT', /token ids/));
    },
  );
});

test('a setting that is not implemented is warned of, and config.json turns no sampling on', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const config = JSON.parse(readFileSync(join(scriptedFolder([]), 'config.json')));
  const model = await scriptedModel(['one'], {
    'config.json': { ...config, do_sample: true, temperature: 50, num_beams: 4, typical_p: 1 },
  });
  expect(warn.mock.calls).toEqual([
    [expect.stringMatching(/^num_beams in config\.json is ignored/), 'TokenloomWarning'],
  ]);
  expect(model.defaults).toEqual({ temperature: 50 });
});
