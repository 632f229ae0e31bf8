import { join } from 'node:path';
import { estimateMemory, loadTokenizer } from 'tokenloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { tokenloom } from '../cli/helpers.js';
import { folderWith, readFixture } from '../text/helpers.js';

function realFile(name) {
  if (!process.env.TOKENLOOM_REAL_MODELS)
    throw new Error('set TOKENLOOM_REAL_MODELS to the folder of the real GGUF files');
  return join(process.env.TOKENLOOM_REAL_MODELS, name);
}

test.each(Object.entries(readFixture('real-vocabularies.json')))(
  '%s tokenizes as the reference does',
  async (name, cases) => {
    const tokenizer = await loadTokenizer(name.endsWith('.gguf') ? realFile(name) : name);
    const decoded = (ids) => tokenizer.decode(ids, { skipSpecialTokens: true });
    expect(cases.map(({ text, ids }) => ({ text, ids: tokenizer.encode(text), decoded: decoded(ids) }))).toEqual(cases);
  },
);

test('SmolLM2 names the capital of France in `chat`, and stops by itself', async () => {
  const model = realFile('SmolLM2-135M-Instruct.Q4_1.gguf');
  const { code, stdout, stderr } = await tokenloom(['chat', model, '-n', '200'], 'What is the capital of France?\n');
  expect({ code, stdout }).toEqual({ code: 0, stdout: expect.stringContaining('Paris') });
  expect(stderr).toMatch(/^\d+ tokens, [\d.]+ tokens\/s; prompt of \d+ in \d+ ms\n$/);
});

test("GPT-2's memory is estimated from the hub without its weights", async () => {
  vi.stubEnv('HF_HUB_CACHE', folderWith());
  onTestFinished(() => vi.unstubAllEnvs());
  const files = new Set();
  const { parameters } = await estimateMemory('openai-community/gpt2', { onProgress: ({ file }) => files.add(file) });
  expect(parameters).toBe(124_439_808);
  expect(files).toContain('config.json');
  expect(files).not.toContain('model.safetensors');
});
