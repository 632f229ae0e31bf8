import { join } from 'node:path';
import { cosineSimilarity, embedMany, generateText, Output, streamText, tool } from 'ai';
import { loadModel } from 'tokenloom';
import { createTokenloom } from 'tokenloom/ai-sdk';
import { afterAll, expect, test } from 'vitest';
import { z } from 'zod';
import { faultOf, SCHEMAS } from '../structured/schemas.js';

const folder = process.env.TOKENLOOM_REAL_MODELS;
if (!folder) throw new Error('set TOKENLOOM_REAL_MODELS to the folder of the real GGUF files');
const tokenloom = createTokenloom();
const smol = await loadModel('HuggingFaceTB/SmolLM2-135M-Instruct');
afterAll(() => Promise.all([tokenloom.dispose(), smol.dispose()]));

test('answers of a real model validate', async () => {
  const ask = async (jsonSchema) => {
    const answer = await smol.generate([{ role: 'user', content: 'Give a short JSON example.' }], {
      jsonSchema,
      maxNewTokens: 48,
    });
    return { jsonSchema, ...answer };
  };
  const whole = (await Promise.all(Object.values(SCHEMAS).map(ask))).filter((each) => each.finishReason === 'stop');
  expect(whole.length).toBeGreaterThanOrEqual(12);
  expect(whole.map(({ jsonSchema, text }) => faultOf(jsonSchema, text)).filter(Boolean)).toEqual([]);
});

test('a SentencePiece vocabulary of 262,144 follows a regex and a schema', async () => {
  await using gemma = await loadModel(join(folder, 'gemma-3-270m-q4_k_m.gguf'));
  expect((await gemma.generate('The capital of France is', { regex: ' (Rome|Paris|Oslo)\\.' })).text).toBe(' Paris.');
  const jsonSchema = SCHEMAS['integers in a range'];
  expect(faultOf(jsonSchema, (await gemma.generate('JSON: ', { jsonSchema })).text)).toBeUndefined();
});

test('the AI SDK: text, streamed and not', async () => {
  const request = {
    model: tokenloom(smol),
    system: 'You are a helpful assistant.',
    prompt: 'What is the capital of Japan?',
    maxOutputTokens: 16,
  };
  const { text } = await generateText(request);
  expect(text).toContain('Tokyo');
  const pieces = [];
  for await (const piece of streamText(request).textStream) pieces.push(piece);
  expect([pieces.join(''), pieces.length > 1]).toEqual([text, true]);
});

test.each([generateText, streamText])('the AI SDK: objects and tools: %#', async (generate) => {
  const schema = z.object({ city: z.enum(['Oslo', 'Paris', 'Rome']) });
  const request = { model: tokenloom(smol), prompt: 'What is the weather in Paris?', maxOutputTokens: 60 };
  expect(await (await generate({ ...request, output: Output.object({ schema }) })).output).toEqual({ city: 'Paris' });
  const weather = tool({ inputSchema: schema, execute: async ({ city }) => `Rain in ${city}` });
  const result = await generate({ ...request, tools: { weather }, toolChoice: { type: 'tool', toolName: 'weather' } });
  expect(await result.toolResults).toMatchObject([{ output: 'Rain in Paris' }]);
});

test('the AI SDK: embeddings', async () => {
  const model = tokenloom.embeddingModel('sentence-transformers/all-MiniLM-L6-v2');
  const { embeddings } = await embedMany({ model, values: ['A cat naps.', 'A kitten sleeps.', 'Stocks fell.'] });
  const [cat, kitten, stocks] = embeddings;
  expect(cosineSimilarity(cat, kitten)).toBeGreaterThan(cosineSimilarity(cat, stocks) + 0.3);
});
