import { z } from 'zod';
import type { InputMessage, Tool, ToolChoice } from '../../chat/types.js';
import { isRecord } from '../../errors/validate.js';
import type { Completion, GenerationConfig, ToolCallDelta } from '../../generation/types.js';
import { badRequest } from '../api-error.js';
import { readBody } from '../body.js';
import type { Catalog, ServedModel } from '../catalog.js';
import { type ChatRequest, chatIds, effort, submitChat } from '../chat-request.js';
import { type Choices, completionsOf, usageOf } from '../choices.js';
import type { Exchange } from '../exchange.js';
import { flag, integer, isString, limit, listOf, object, optional, unlessUnlimited, unsupported } from '../fields.js';
import { nestedList, numberList } from '../json-writer.js';
import { LIMITS } from '../limits.js';
import { chatLogprobs } from '../logprobs.js';
import { envelope, modelFor, type Route } from '../route.js';
import { choiceFields, samplingConfig } from '../sampling.js';
import { eventStream } from '../sse.js';

/** The fields that shape a conversation's prompt. Messages and tools pass through whole: the library checks them. */
export const promptFields = z.object({
  messages: listOf<InputMessage>(isRecord, 1, LIMITS.messages, 'message objects'),
  tools: optional(listOf<Tool>(isRecord, 0, LIMITS.tools, 'tool objects')),
  reasoning_effort: effort,
  chat_template_kwargs: optional(object()),
  documents: optional(listOf<object>(isRecord, 0, LIMITS.texts, 'document objects')),
  add_generation_prompt: flag,
  continue_final_message: optional(z.union([z.boolean(), z.literal('content').transform(() => true)])),
});

const chatBody = choiceFields
  .extend({
    ...promptFields.shape,
    logprobs: flag,
    top_logprobs: integer(0, LIMITS.topLogprobs),
    tool_choice: optional(
      z.custom<ToolChoice>((value) => isString(value) || isRecord(value), 'expected a tool choice'),
    ),
    parallel_tool_calls: flag,
    thinking_token_budget: limit,
    reasoning_budget_tokens: limit,
    thinking_budget_tokens: limit,
    include_reasoning: flag,
    add_special_tokens: flag,
    functions: unsupported('; use tools'),
    modalities: unsupported(
      ', but for text',
      (value) => Array.isArray(value) && value.every((kind) => kind === 'text'),
    ),
  })
  .refine((body) => body.logprobs || !body.top_logprobs, { path: ['top_logprobs'], error: 'needs logprobs: true' });

type ChatBody = z.output<typeof chatBody>;

/** The library's form of the {@link promptFields}. */
export function promptConfig(body: Omit<z.output<typeof promptFields>, 'messages'>): GenerationConfig {
  const { continue_final_message: continues, add_generation_prompt: opensTurn, documents } = body;
  if (continues && opensTurn) {
    throw badRequest('continue_final_message and add_generation_prompt cannot both be true', 'continue_final_message');
  }
  const templateArgs = {
    ...(documents && { documents }),
    ...(opensTurn === false && !continues && { add_generation_prompt: false }),
    ...body.chat_template_kwargs,
  };
  return {
    tools: body.tools?.length ? body.tools : undefined,
    reasoningEffort: body.reasoning_effort,
    continueFinalMessage: continues,
    templateArgs: Object.keys(templateArgs).length > 0 ? templateArgs : undefined,
  };
}

async function readChat(exchange: Exchange, catalog: Catalog): Promise<[ChatBody, ChatRequest]> {
  const body = await readBody(exchange, chatBody);
  const served = modelFor(exchange, catalog, 'chat', body.model);
  if (body.add_special_tokens) exchange.ignore('add_special_tokens');
  const budget = body.thinking_token_budget ?? body.reasoning_budget_tokens ?? body.thinking_budget_tokens;
  const config = {
    ...(await samplingConfig(exchange, served.model, body)),
    ...promptConfig(body),
    logprobs: body.logprobs ? (body.top_logprobs ?? 0) : undefined,
    toolChoice: body.tool_choice,
    parallelToolCalls: body.parallel_tool_calls,
    maxReasoningTokens: unlessUnlimited(budget),
  };
  return [body, { served, messages: body.messages, config }];
}

/** `POST /v1/chat/completions` */
export const chat: Route = async (exchange, catalog) => {
  const [body, request] = await readChat(exchange, catalog);
  const { served } = request;
  const chunks = await submitChat(exchange, request, body.n);
  if (body.stream) return eventStream(exchange, chatEvents(exchange, served, body, chunks));

  const choices = nestedList(await completionsOf(chunks), (completion, index) => ({
    index,
    message: messageOf(completion, body),
    logprobs: chatLogprobs(served.model.tokenizer, completion.logprobs),
    finish_reason: completion.finishReason,
  }));
  return { ...envelope('chatcmpl', 'chat.completion', served), choices, usage: usageOf(exchange) };
};

/** `POST /v1/chat/completions/render`: the prompt's ids, by which a router finds the replica that has them cached. */
export const renderChat: Route = async (exchange, catalog) => {
  const [, request] = await readChat(exchange, catalog);
  return { token_ids: numberList(await chatIds(exchange, request, request.served.model.info.contextLength)) };
};

const callLimit = (body: ChatBody) => (body.parallel_tool_calls === false ? 1 : Number.POSITIVE_INFINITY);

/** Clients are split between these two names. */
const reasoningFields = (reasoning: string | undefined, body: ChatBody) =>
  reasoning && body.include_reasoning !== false ? { reasoning, reasoning_content: reasoning } : undefined;

function messageOf({ text, reasoning, toolCalls = [] }: Completion, body: ChatBody) {
  const called = toolCalls.length > 0;
  return {
    role: 'assistant',
    content: called && text === '' ? null : text,
    refusal: null,
    ...reasoningFields(reasoning, body),
    tool_calls: called ? toolCalls.slice(0, callLimit(body)) : undefined,
  };
}

function callDelta({ index, id, name, arguments: json }: ToolCallDelta) {
  return { index, id, type: id === undefined ? undefined : 'function', function: { name, arguments: json } };
}

async function* chatEvents(exchange: Exchange, served: ServedModel, body: ChatBody, chunks: Choices) {
  const head = envelope('chatcmpl', 'chat.completion.chunk', served);
  const withUsage = body.stream_options?.include_usage;
  const event = (index: number, delta: object, rest?: object) => ({
    ...head,
    choices: [{ index, delta, logprobs: null, finish_reason: null, ...rest }],
    usage: withUsage ? null : undefined,
  });

  for (let index = 0; index < body.n; index++) yield event(index, { role: 'assistant', content: '' });
  for await (const { index, chunk } of chunks) {
    const { text, logprobs, completion } = chunk;
    const toolCalls = chunk.toolCalls?.filter((call) => call.index < callLimit(body)) ?? [];
    const reasoning = reasoningFields(chunk.reasoning, body);
    if (text || reasoning || toolCalls.length > 0 || logprobs?.length) {
      const calls = toolCalls.length > 0 ? toolCalls.map(callDelta) : undefined;
      const delta = { content: text || undefined, ...reasoning, tool_calls: calls };
      yield event(index, delta, { logprobs: chatLogprobs(served.model.tokenizer, logprobs) });
    }
    if (completion) yield event(index, {}, { finish_reason: completion.finishReason });
  }
  if (withUsage) yield { ...head, choices: [], usage: usageOf(exchange) };
}
