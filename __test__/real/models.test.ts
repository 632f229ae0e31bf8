import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { estimateMemory } from 'tokenloom';
import { describe, expect, test } from 'vitest';
import { distance, fixture, readFixture, withModel } from '../models/helpers.js';

const GPT2 = 'openai-community/gpt2';
const DEFAULTS = { kvType: undefined, threads: undefined };
const gpt2 = readFixture('gpt2.json');

function realModel(name) {
  if (!process.env.TOKENLOOM_REAL_MODELS) throw new Error('set TOKENLOOM_REAL_MODELS to run the tests on real files');
  return join(process.env.TOKENLOOM_REAL_MODELS, name);
}

/** The log-probability of each token, given a row of logits. */
function logSoftmax(logits) {
  let [largest, total] = [Number.NEGATIVE_INFINITY, 0];
  for (let token = 0; token < logits.length; token++) largest = Math.max(largest, logits[token]);
  for (let token = 0; token < logits.length; token++) total += Math.exp(logits[token] - largest);
  return (token) => logits[token] - largest - Math.log(total);
}

test.each(Object.entries(gpt2.greedy))('%s writes the 40 greedy tokens of transformers', (name, { tokens, text }) =>
  withModel(name, DEFAULTS, async (model) => {
    expect(await model.generate(gpt2.prompt, { maxNewTokens: 40 })).toMatchObject({ tokens, text });
  }),
);

describe("GPT-2's perplexity on Newton's Opticks", () => {
  const perplexity = (quantize) =>
    withModel(GPT2, { ...DEFAULTS, quantize }, async (model) => {
      expect((await estimateMemory(GPT2, { quantize })).weightBytes).toBe(model.info.weightBytes);
      const [{ windows, window }, { vocabSize }] = [gpt2, model.info];
      const all = model.tokenizer.encode(readFileSync(fixture('opticks.txt'), 'utf8'));
      let loss = 0;
      for (let start = 0; start < windows * window; start += window) {
        const ids = all.slice(start, start + window);
        const { data } = await model.forward(ids);
        for (let at = 1; at < window; at++)
          loss -= logSoftmax(data.subarray((at - 1) * vocabSize, at * vocabSize))(ids[at]);
      }
      const value = Math.exp(loss / (windows * (window - 1)));
      console.log(`perplexity with ${quantize ?? 'f32'}: ${value.toFixed(3)}`);
      return value;
    });

  test('is that of transformers', async () => {
    expect((await perplexity()) / gpt2.perplexity.f32).toBeCloseTo(1, 3);
  });

  test('is within 1% with int8', async () => {
    expect(Math.abs((await perplexity('int8')) / gpt2.perplexity.f32 - 1)).toBeLessThan(0.01);
  });

  test('is no worse with int4 than with plain Q4_0 rounding, even of the layers alone', async () => {
    expect(await perplexity('int4')).toBeLessThan(gpt2.perplexity.q4_0Layers);
  });
});

describe('SmolLM2 from the hub, in BF16', () => {
  const { name, chat, ids, stride, top, logits } = readFixture('smollm.json');

  test('has the logits of transformers over 1,024 positions', () =>
    withModel(name, { threads: undefined }, async (model) => {
      const cache = model.createCache();
      for (const [row, expected] of logits.entries()) {
        const { data } = await model.forward(ids.slice(row * stride, (row + 1) * stride), { cache });
        const last = data.subarray(-model.info.vocabSize);
        expect(
          distance(
            top[row].map((token) => last[token]),
            expected,
          ),
        ).toBeLessThan(1e-4);
      }
    }));

  test('gives the answer of transformers in a chat, and stops by itself', () =>
    withModel(name, DEFAULTS, async (model) => {
      expect([...model.tokenizer.encodeChat(chat.messages)]).toEqual(chat.ids);
      const answer = await model.generate(chat.messages, { maxNewTokens: 200 });
      expect(answer).toMatchObject({ text: chat.text, finishReason: 'stop' });
    }));
});

test('the estimate for an embedding model is what it takes once loaded', () =>
  withModel('sentence-transformers/all-MiniLM-L6-v2', { ...DEFAULTS, quantize: 'int4' }, async ({ info }) => {
    const estimate = await estimateMemory('sentence-transformers/all-MiniLM-L6-v2', { quantize: 'int4' });
    expect(estimate).toMatchObject({ parameters: info.parameters, weightBytes: info.weightBytes, kvBytesPerToken: 0 });
  }));

describe('Gemma 3 270M in Q4_K_M', () => {
  const withGemma = (use) => withModel(realModel('gemma-3-270m-q4_k_m.gguf'), DEFAULTS, use);

  test('writes sensible text', () =>
    withGemma(async (model) => {
      const { text } = await model.generate('Monday, Tuesday, Wednesday,', { maxNewTokens: 8 });
      expect(text).toMatch(/^ Thursday,( and)? Friday/);
    }));

  test('follows transformers at least as closely as node-llama-cpp does, past its window', () =>
    withGemma(async (model) => {
      // `shares` has the probabilities of the `top` tokens, and then that of all the others.
      const { ids, stride, top, shares, peer } = readFixture('gemma.json');
      const cache = model.createCache();
      let divergence = 0;
      for (const [row, expected] of shares.entries()) {
        const { data } = await model.forward(ids.slice(row * stride, (row + 1) * stride), { cache });
        const ours = top[row].map(logSoftmax(data.subarray(-model.info.vocabSize))).map(Math.exp);
        ours.push(ours.reduce((rest, share) => rest - share, 1));
        for (const [index, share] of expected.entries()) divergence += share * Math.log(share / ours[index]);
      }
      expect(divergence / shares.length).toBeLessThanOrEqual(peer.meanCoarseKl);
    }));
});
