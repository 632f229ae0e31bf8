import type { Completion, GenerationConfig, ToolCallDelta } from '../../generation/types.js';
import { badRequest } from '../api-error.js';
import { readBody } from '../body.js';
import { type ChoiceChunk, completionsOf, submitChoices, usageOf } from '../choices.js';
import type { Exchange } from '../exchange.js';
import { generationConfig, layered } from '../generation-config.js';
import { chatLogprobs } from '../logprobs.js';
import { type ChatBody, chatBody } from '../schemas.js';
import { envelope, type Route, type ServedModel } from '../served-model.js';
import { eventStream } from '../sse.js';

/** `POST /v1/chat/completions` */
export const chat: Route = async (exchange, served) => {
  const body = await readBody(exchange, chatBody);
  const { model } = served;
  const chunks = await submitChoices(exchange, model, [body.messages], body.n, chatConfig(exchange, body));
  if (body.stream) return eventStream(exchange, chatEvents(exchange, served, body, chunks));

  const choices = (await completionsOf(chunks)).map((completion, index) => ({
    index,
    message: messageOf(completion, callLimit(body)),
    logprobs: chatLogprobs(model.tokenizer, completion.logprobs),
    finish_reason: completion.finishReason,
  }));
  return { ...envelope('chatcmpl', 'chat.completion', served), choices, usage: usageOf(exchange) };
};

/** `POST /v1/chat/completions/render`: the prompt's ids, by which a router finds the replica that has them cached. */
export const renderChat: Route = async (exchange, { model }) => {
  const body = await readBody(exchange, chatBody);
  const { tools, templateArgs } = chatConfig(exchange, body);
  const ids = await model.tokenizer.encodePrompt(body.messages, model.info.contextLength, { tools, templateArgs });
  return { token_ids: ids };
};

function chatConfig({ settings: { defaults } }: Exchange, body: ChatBody): GenerationConfig {
  if (body.top_logprobs && !body.logprobs) throw badRequest('top_logprobs needs logprobs: true', 'top_logprobs');
  return layered(generationConfig(body, defaults), {
    maxNewTokens: body.max_completion_tokens,
    logprobs: body.logprobs ? (body.top_logprobs ?? 0) : undefined,
    tools: body.tools?.length ? body.tools : undefined,
    toolChoice: body.tool_choice,
    templateArgs: { ...defaults.templateArgs, ...body.chat_template_kwargs },
  });
}

const callLimit = (body: ChatBody) => (body.parallel_tool_calls === false ? 1 : Number.POSITIVE_INFINITY);

/** Clients are split between these two names. */
const reasoningFields = (reasoning: string | undefined) =>
  reasoning ? { reasoning, reasoning_content: reasoning } : {};

function messageOf({ text, reasoning, toolCalls = [] }: Completion, maxCalls: number) {
  const called = toolCalls.length > 0;
  return {
    role: 'assistant',
    content: called && text === '' ? null : text,
    refusal: null,
    ...reasoningFields(reasoning),
    tool_calls: called ? toolCalls.slice(0, maxCalls) : undefined,
  };
}

function callDelta({ index, id, name, arguments: json }: ToolCallDelta) {
  return { index, id, type: id === undefined ? undefined : 'function', function: { name, arguments: json } };
}

async function* chatEvents(
  exchange: Exchange,
  served: ServedModel,
  body: ChatBody,
  chunks: AsyncIterable<ChoiceChunk>,
) {
  const head = envelope('chatcmpl', 'chat.completion.chunk', served);
  const withUsage = body.stream_options?.include_usage;
  const event = (index: number, delta: object, rest?: object) => ({
    ...head,
    choices: [{ index, delta, logprobs: null, finish_reason: null, ...rest }],
    usage: withUsage ? null : undefined,
  });

  for (let index = 0; index < body.n; index++) yield event(index, { role: 'assistant', content: '' });
  for await (const { index, chunk } of chunks) {
    const calls = chunk.toolCalls?.filter((call) => call.index < callLimit(body)) ?? [];
    if (chunk.text || chunk.reasoning || calls.length > 0 || chunk.logprobs?.length) {
      const delta = {
        content: chunk.text || undefined,
        ...reasoningFields(chunk.reasoning),
        tool_calls: calls.length > 0 ? calls.map(callDelta) : undefined,
      };
      yield event(index, delta, { logprobs: chatLogprobs(served.model.tokenizer, chunk.logprobs) });
    }
    if (chunk.completion) yield event(index, {}, { finish_reason: chunk.completion.finishReason });
  }
  if (withUsage) yield { ...head, choices: [], usage: usageOf(exchange) };
}
