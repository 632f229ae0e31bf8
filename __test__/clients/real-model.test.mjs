// run.mjs gives each client its base URL and key through the environment.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { openai } from '@ai-sdk/openai';
import Anthropic from '@anthropic-ai/sdk';
import { zodOutputFormat } from '@anthropic-ai/sdk/helpers/zod';
import * as agents from '@openai/agents';
import { generateText, Output, stepCountIs, streamText, tool } from 'ai';
import OpenAI from 'openai';
import { zodTextFormat } from 'openai/helpers/zod';
import { z } from 'zod';

for (const name of ['OPENAI_BASE_URL', 'ANTHROPIC_BASE_URL']) {
  assert.match(process.env[name] ?? '', /^http:\/\/127\.0\.0\.1:/, 'start this file with run.mjs');
}

const QUESTION = 'Name the capital of France.';
const capital = z.object({ capital: z.enum(['Paris', 'Rome', 'Madrid']) });

describe('openai', () => {
  const { responses } = new OpenAI();
  const request = { model: 'gpt-5', input: QUESTION };

  test('responses.create, .stream and .parse', async () => {
    const { output_text: whole } = await responses.create(request);
    assert.match(whole, /Paris/);
    let streamed = '';
    const stream = responses.stream(request).on('response.output_text.delta', ({ delta }) => {
      streamed += delta;
    });
    assert.deepEqual([(await stream.finalResponse()).output_text, streamed], [whole, whole]);
    const parsed = await responses.parse({ ...request, text: { format: zodTextFormat(capital, 'answer') } });
    assert.deepEqual(parsed.output_parsed, { capital: 'Paris' });
  });

  test('previous_response_id', async () => {
    const first = await responses.create(request);
    const second = await responses.create({
      ...request,
      input: 'Which city did you name?',
      previous_response_id: first.id,
    });
    assert.match(second.output_text, /Paris/);
  });
});

describe('@ai-sdk/openai', () => {
  const request = { model: openai('gpt-5'), prompt: QUESTION };

  test('text, streamed and not, and an object', async () => {
    const whole = await generateText(request);
    assert.match(whole.text, /Paris/);
    assert.equal(await streamText(request).text, whole.text);
    const { output } = await generateText({ ...request, output: Output.object({ schema: capital }) });
    assert.deepEqual(output, { capital: 'Paris' });
  });

  test('a second turn', async () => {
    const first = await generateText(request);
    const ask = (content) => ({ role: 'user', content });
    const messages = [ask(QUESTION), ...first.response.messages, ask('Which city did you name?')];
    const second = await generateText({ model: request.model, messages });
    assert.match(second.text, /Paris/);
  });

  test('a streamed tool loop', async () => {
    const tools = { answer: tool({ inputSchema: capital, execute: async () => 'Right.' }) };
    const prepareStep = ({ stepNumber }) => (stepNumber === 0 ? { toolChoice: 'required' } : {});
    const steps = await streamText({ ...request, tools, prepareStep, stopWhen: stepCountIs(2) }).steps;
    assert.deepEqual(steps[0].toolCalls[0].input, { capital: 'Paris' });
    assert.ok(steps[1].usage.inputTokens > steps[0].usage.inputTokens);
  });
});

// SmolLM2's template says nothing of tools, so each client asks for its call.
for (const stream of [false, true]) {
  test(`@openai/agents runs a tool and answers, with stream: ${stream}`, async () => {
    const calls = [];
    const execute = (input) => `${calls.push(input)} answer noted.`;
    const tools = [agents.tool({ name: 'answer', description: 'Gives the answer', parameters: capital, execute })];
    const agent = new agents.Agent({ name: 'Geographer', tools, modelSettings: { toolChoice: 'required' } });
    const result = await agents.run(agent, QUESTION, { stream });
    if (stream) for await (const _ of result);
    assert.deepEqual(calls, [{ capital: 'Paris' }]);
    assert.match(result.finalOutput, /\w/);
  });
}

describe('@anthropic-ai/sdk', () => {
  const client = new Anthropic();
  const request = { model: 'claude', max_tokens: 60, messages: [{ role: 'user', content: QUESTION }] };

  test('a message, its count, an object and the models', async () => {
    const { content, usage } = await client.messages.create(request);
    assert.match(content[0].text, /Paris/);
    const { input_tokens: count } = await client.messages.countTokens({ model: 'claude', messages: request.messages });
    assert.equal(count, usage.input_tokens + usage.cache_read_input_tokens);
    const parsed = await client.messages.parse({ ...request, output_config: { format: zodOutputFormat(capital) } });
    assert.deepEqual(parsed.parsed_output, { capital: 'Paris' });
    assert.equal((await Array.fromAsync(client.models.list())).length, 1);
  });

  test('a streamed tool call, and its result', async () => {
    const tools = [{ name: 'answer', input_schema: z.toJSONSchema(capital) }];
    let json = '';
    const stream = client.messages.stream({ ...request, tools, tool_choice: { type: 'tool', name: 'answer' } });
    stream.on('inputJson', (piece) => {
      json += piece;
    });
    const { content, stop_reason: reason } = await stream.finalMessage();
    const [{ id, name, input }] = content;
    assert.deepEqual([reason, name, input, JSON.parse(json)], ['tool_use', 'answer', { capital: 'Paris' }, input]);
    const result = { role: 'user', content: [{ type: 'tool_result', tool_use_id: id, content: 'Right.' }] };
    const messages = [...request.messages, { role: 'assistant', content }, result];
    assert.match(await client.messages.stream({ ...request, tools, messages }).finalText(), /\w/);
  });

  test('an error is of its own class', async () => {
    await assert.rejects(client.messages.create({ ...request, messages: [] }), Anthropic.BadRequestError);
  });
});
