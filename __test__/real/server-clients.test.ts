import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import { ChatOpenAI, OpenAIEmbeddings } from '@langchain/openai';
import { embed, generateText, Output, streamText, tool } from 'ai';
import { loadModel } from 'tokenloom';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { z } from 'zod';
import { start } from '../server/helpers.js';

const messages = [{ role: 'user', content: 'Name the capital of France.' }];
const answerSchema = z.object({ capital: z.enum(['Paris', 'Rome', 'Madrid']) });

let server: Awaited<ReturnType<typeof start>>;
let embeddingModel: Awaited<ReturnType<typeof loadModel>>;
let baseURL: string;
beforeAll(async () => {
  embeddingModel = await loadModel('sentence-transformers/all-MiniLM-L6-v2');
  server = await start(await loadModel('HuggingFaceTB/SmolLM2-135M-Instruct'), { embeddingModel });
  baseURL = `${server.url}/v1`;
});
afterAll(() => Promise.all([server?.model.dispose(), embeddingModel?.dispose()]));

async function joined(pieces, textOf = (piece) => piece) {
  const texts = [];
  for await (const piece of pieces) texts.push(textOf(piece));
  return texts.join('');
}

describe('the openai client', () => {
  const request = { model: 'any', temperature: 0, max_tokens: 12 };

  test('chats, streamed and not', async () => {
    const { content } = (await server.openai.chat.completions.create({ ...request, messages })).choices[0].message;
    expect(content).toContain('Paris');
    const stream = await server.openai.chat.completions.create({ ...request, messages, stream: true });
    expect(await joined(stream, ({ choices }) => choices[0].delta.content ?? '')).toBe(content);
  });

  test('completes, streamed and not', async () => {
    const body = { ...request, prompt: '1, 2, 3, 4,', max_tokens: 6 };
    expect((await server.openai.completions.create(body)).choices[0].text).toBe(' 5, 6,');
    const stream = await server.openai.completions.create({ ...body, stream: true });
    expect(await joined(stream, ({ choices }) => choices[0].text)).toBe(' 5, 6,');
  });

  test('embeds, in base64 and as floats, with the real token count', async () => {
    const input = ['Hello world', 'A cat sat'];
    const expected = (await embeddingModel.embed(input)).map((vector) => [...vector]);
    for (const encoding_format of [undefined, 'float']) {
      const { data, usage } = await server.openai.embeddings.create({ model: 'any', input, encoding_format });
      expect(data.map(({ embedding }) => [...embedding])).toEqual(expected);
      // Five words, and [CLS] and [SEP] around each text.
      expect(usage.prompt_tokens).toBe(9);
    }
    expect((await server.openai.embeddings.create({ input, dimensions: 8 })).data[0].embedding).toHaveLength(8);
    await expect(server.openai.embeddings.create({ input, dimensions: 385 })).rejects.toThrow(/384/);
    await expect(server.openai.embeddings.create({ input: [[1, 2]] })).rejects.toThrow(/token ids/);
  });

  test('is told when a server has only an embedding model', async () => {
    const { openai } = await start(embeddingModel);
    expect((await openai.models.list()).data).toMatchObject([{ capabilities: ['embedding'] }]);
    expect((await openai.embeddings.create({ input: 'a' })).data[0].embedding).toHaveLength(384);
    await expect(openai.chat.completions.create({ messages })).rejects.toMatchObject({ status: 400 });
  });
});

describe('the AI SDK', () => {
  const provider = () =>
    createOpenAICompatible({ name: 'local', baseURL, includeUsage: true, supportsStructuredOutputs: true });
  const request = () => ({
    model: provider()('any'),
    messages,
    maxOutputTokens: 100,
    temperature: 0,
    maxRetries: 0,
  });

  test('generates text, streamed and not', async () => {
    const whole = await generateText({ ...request(), maxOutputTokens: 12 });
    expect(whole.text).toContain('Paris');
    const stream = streamText({ ...request(), maxOutputTokens: 12 });
    expect(await joined(stream.textStream)).toBe(whole.text);
    expect((await stream.usage).totalTokens).toBe(whole.usage.totalTokens);
  });

  test('generates an object, calls a tool and embeds', async () => {
    const { output } = await generateText({ ...request(), output: Output.object({ schema: answerSchema }) });
    expect(output).toEqual({ capital: 'Paris' });
    const tools = { answer: tool({ inputSchema: answerSchema }) };
    const { toolCalls } = await generateText({ ...request(), tools, toolChoice: { type: 'tool', toolName: 'answer' } });
    expect(toolCalls).toMatchObject([{ toolName: 'answer', input: { capital: 'Paris' } }]);
    expect((await embed({ model: provider().embeddingModel('any'), value: 'a' })).embedding).toHaveLength(384);
  });
});

describe('LangChain', () => {
  const connection = () => ({ model: 'local', apiKey: 'unused', maxRetries: 0, configuration: { baseURL } });

  test('invokes and streams', async () => {
    const chat = new ChatOpenAI({ ...connection(), temperature: 0, maxTokens: 12 });
    const whole = await chat.invoke(messages);
    expect(whole.content).toContain('Paris');
    expect(whole.usage_metadata.input_tokens).toBe(server.model.tokenizer.encodeChat(messages).length);
    expect(await joined(await chat.stream(messages), ({ content }) => content)).toBe(whole.content);
  });

  test('gets structured output and embeddings', async () => {
    const chat = new ChatOpenAI({ ...connection(), temperature: 0, maxTokens: 40 });
    expect(await chat.withStructuredOutput(answerSchema).invoke(messages)).toEqual({ capital: 'Paris' });
    expect(await new OpenAIEmbeddings(connection()).embedQuery('a')).toHaveLength(384);
  });
});
