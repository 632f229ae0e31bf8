// A body of Anthropic's Messages API, as the internal request.
import { z } from 'zod';
import type { Message, ReasoningEffort, ToolCall, ToolChoice } from '../../../chat/types.js';
import { isRecord } from '../../../errors/validate.js';
import { badRequest } from '../../api-error.js';
import type { ServedModel } from '../../catalog.js';
import { type ChatRequest, effort, functionsAmong, joinTurns } from '../../chat-request.js';
import type { Exchange } from '../../exchange.js';
import { flag, integer, listOf, notText, optional, partsAt, stringAt, text, unsupported } from '../../fields.js';
import { ignoredFields } from '../../ignored-fields.js';
import { jsonPieces } from '../../json-writer.js';
import { LIMITS } from '../../limits.js';
import { responseFormat, schemaOf } from '../../output-format.js';
import { commonConfig, commonFields, stopStrings } from '../../sampling.js';

type Block = Record<string, unknown>;

const outputConfig = z.looseObject({ effort, format: responseFormat });

export const countBody = commonFields.extend({
  messages: listOf<Block>(isRecord, 1, LIMITS.messages, 'message objects'),
  system: z.unknown().optional(),
  tools: optional(listOf<Block>(isRecord, 0, LIMITS.tools, 'tool objects')),
  tool_choice: optional(
    z.object({ type: z.enum(['auto', 'any', 'tool', 'none']), name: text, disable_parallel_tool_use: flag }),
  ),
  thinking: optional(
    z.object({
      type: z.enum(['enabled', 'adaptive', 'between_tools', 'disabled']),
      budget_tokens: integer(0),
      display: text,
    }),
  ),
  output_config: optional(outputConfig),
  output_format: responseFormat,
  max_tokens: integer(0),
  stop_sequences: stopStrings,
  stream: flag,
  mcp_servers: unsupported('; run the tools in the client'),
});

export const messagesBody = countBody.extend({ max_tokens: z.int().min(0) });

export type MessagesBody = z.output<typeof countBody>;

/** Translates a body. A last message of the assistant is the start of the answer. */
export async function toChatRequest(exchange: Exchange, served: ServedModel, body: MessagesBody): Promise<ChatRequest> {
  const { output_config: output, thinking, tool_choice: choice } = body;
  exchange.ignore(...ignoredFields(output ?? {}, outputConfig.shape).map((name) => `output_config.${name}`));
  if (thinking?.display === 'omitted') exchange.ignore('thinking.display');
  const system = body.system == null ? '' : textOf('system', body.system);
  const pieces: Message[] = system === '' ? [] : [{ role: 'system', content: system }];
  for (const [index, message] of body.messages.entries()) {
    for (const piece of piecesOf(`messages[${index}]`, message)) pieces.push(piece);
    await exchange.pace();
  }
  const messages = joinTurns(pieces, 'messages');
  const last = messages.at(-1) as Message;
  const isPrefilled = last.role === 'assistant' && !last.tool_calls;
  const isBlank = isPrefilled && !last.content && !last.reasoning_content;
  const config = {
    ...commonConfig(body),
    maxNewTokens: body.max_tokens,
    stop: body.stop_sequences,
    jsonSchema: schemaOf(output?.format ?? body.output_format),
    tools: functionsAmong(exchange, body.tools, ({ type, name, description, input_schema: parameters, strict }) =>
      (type ?? 'custom') === 'custom' ? { name, description, parameters, strict } : undefined,
    ),
    toolChoice: choice && toolChoiceOf(choice),
    parallelToolCalls: choice?.disable_parallel_tool_use ? false : undefined,
    reasoningEffort: effortOf(served, body),
    maxReasoningTokens: thinking?.type === 'enabled' ? thinking.budget_tokens : undefined,
    continueFinalMessage: (isPrefilled && !isBlank) || undefined,
  };
  return { served, messages: isBlank ? messages.slice(0, -1) : messages, config };
}

/** As at Anthropic, a model thinks only when asked to: programs take the first block of an answer for its text. */
function effortOf({ model, defaults }: ServedModel, body: MessagesBody): ReasoningEffort | undefined {
  const { thinking, output_config: output } = body;
  if (thinking && thinking.type !== 'disabled') return output?.effort ?? 'medium';
  if (!thinking && output?.effort) return output.effort;
  const isSetByOperator = !thinking && (defaults.reasoningEffort ?? defaults.templateArgs) !== undefined;
  return model.info.capabilities.includes('reasoning') && !isSetByOperator ? 'none' : undefined;
}

function toolChoiceOf({ type, name }: NonNullable<MessagesBody['tool_choice']>): ToolChoice {
  if (type === 'tool') return { type: 'function', function: { name: stringAt('tool_choice.name', name) } };
  return type === 'any' ? 'required' : type;
}

function piecesOf(path: string, { role, content }: Block): Message[] {
  const contentPath = `${path}.content`;
  if (role === 'system') return [{ role, content: textOf(contentPath, content) }];
  if (role === 'assistant') return [assistantTurn(contentPath, content)];
  if (role !== 'user') throw badRequest(`${path}.role: expected user, assistant or system`, `${path}.role`);

  const results: Message[] = [];
  const texts: string[] = [];
  for (const [at, block] of partsAt(contentPath, content)) {
    if (block.type === 'tool_result') results.push(resultOf(at, block));
    else texts.push(blockText(at, block));
  }
  return texts.length === 0 && results.length > 0 ? results : [...results, { role, content: texts.join('\n') }];
}

function resultOf(path: string, block: Block): Message {
  const result = textOf(`${path}.content`, block.content ?? '');
  // Templates have no place for the flag, and the text alone need not say that the call failed.
  const content = block.is_error === true && !/^\W*error/i.test(result.slice(0, 80)) ? `Error: ${result}` : result;
  return { role: 'tool', tool_call_id: stringAt(`${path}.tool_use_id`, block.tool_use_id), content };
}

function assistantTurn(path: string, content: unknown): Message {
  let [said, thought] = ['', ''];
  const calls: ToolCall[] = [];
  for (const [at, block] of partsAt(path, content)) {
    if (block.type === 'tool_use') calls.push(callOf(at, block));
    else if (block.type === 'thinking') thought += stringAt(`${at}.thinking`, block.thinking);
    // Only the model that wrote a redacted thought can read it.
    else if (block.type !== 'redacted_thinking') said += blockText(at, block);
  }
  return {
    role: 'assistant',
    content: said,
    reasoning_content: thought || undefined,
    tool_calls: calls.length > 0 ? calls : undefined,
  };
}

function callOf(path: string, { id, name, input }: Block): ToolCall {
  if (!isRecord(input)) throw badRequest(`${path}.input: expected an object`, `${path}.input`);
  const call = { name: stringAt(`${path}.name`, name), arguments: [...jsonPieces(input)].join('') };
  return { id: stringAt(`${path}.id`, id), type: 'function', function: call };
}

function textOf(path: string, content: unknown): string {
  return partsAt(path, content)
    .map(([at, block]) => blockText(at, block))
    .join('\n');
}

function blockText(path: string, block: Block): string {
  if (block.type === 'text') return stringAt(`${path}.text`, block.text);
  const { title, context, source } = block;
  const headed = (body: string) => [title, context, source, body].filter((line) => typeof line === 'string').join('\n');
  if (block.type === 'search_result') return headed(textOf(`${path}.content`, block.content));
  if (block.type !== 'document' || !isRecord(source)) throw notText(path, block);
  if (source.type === 'text') return headed(stringAt(`${path}.source.data`, source.data));
  if (source.type === 'content') return headed(textOf(`${path}.source.content`, source.content));
  throw notText(`${path}.source`, source);
}
