// The one request that chat completions, Responses and Messages are all translated into.
import { z } from 'zod';
import { EFFORT_LEVELS, nearestEffort } from '../chat/effort.js';
import { chatOptionsOf } from '../chat/options.js';
import type { InputMessage, Message, Tool } from '../chat/types.js';
import type { GenerationConfig } from '../generation/types.js';
import { badRequest } from './api-error.js';
import type { ServedModel } from './catalog.js';
import { type Choices, submitChoices } from './choices.js';
import { withDefaults } from './defaults.js';
import type { Exchange } from './exchange.js';
import { optional } from './fields.js';
import { LIMITS } from './limits.js';

/** A conversation to answer, in the library's terms. */
export interface ChatRequest {
  served: ServedModel;
  messages: readonly InputMessage[];
  /** What the body asks for, without the server's defaults. */
  config: GenerationConfig;
}

export const effort = optional(z.enum(EFFORT_LEVELS).transform(nearestEffort));

function prepare({ served, messages, config: asked }: ChatRequest) {
  const config = withDefaults(asked, served.defaults);
  return { config, chat: served.model.tokenizer.prepareChat(messages, chatOptionsOf(config)) };
}

/** Queues `n` answers, whose prompt is rendered once. */
export async function submitChat(exchange: Exchange, request: ChatRequest, n = 1): Promise<Choices> {
  await exchange.pace();
  const { chat, config } = prepare(request);
  return submitChoices(exchange, request.served.model, [chat], n, config);
}

/** The ids of the prompt that {@link submitChat} would send. */
export async function chatIds(exchange: Exchange, request: ChatRequest, maxTokens: number): Promise<number[]> {
  await exchange.pace();
  return prepare(request).chat.encode(maxTokens);
}

/**
 * The library's form of the functions among `tools`, which `describe` finds. Tools that run at the API's maker are left
 * out and logged: agents offer them beside their own. A request that has only such tools is refused.
 */
export function functionsAmong(
  exchange: Exchange,
  tools: readonly Record<string, unknown>[] = [],
  describe: (tool: Record<string, unknown>) => Record<string, unknown> | undefined,
): Tool[] | undefined {
  const functions = tools.flatMap((tool) => {
    const fields = describe(tool);
    if (!fields) exchange.ignore(typeof tool.type === 'string' ? `tools.${tool.type}` : 'tools');
    const set = Object.entries(fields ?? {}).filter(([, value]) => value != null);
    return fields ? [{ type: 'function', function: Object.fromEntries(set) } as Tool] : [];
  });
  if (functions.length > 0) return functions;
  if (tools.length === 0) return undefined;
  throw badRequest('tools: only functions that the client runs are supported, and none of these is one', 'tools');
}

/**
 * The turns that templates expect, from the items or blocks of an API. The assistant's reasoning, text and calls become
 * one turn, the opening system messages become one, and a result gets the name of its tool.
 */
export function joinTurns(pieces: readonly Message[], path: string): Message[] {
  if (pieces.length === 0) throw badRequest(`${path}: expected at least one message`, path);
  const turns: Message[] = [];
  const toolNames = new Map<string | undefined, string>();
  for (const piece of pieces) {
    const last = turns.at(-1);
    for (const call of piece.tool_calls ?? []) toolNames.set(call.id, call.function.name);
    if (piece.role === 'system' && turns.length === 1 && last?.role === 'system') {
      last.content = `${last.content}\n\n${piece.content}`;
    } else if (piece.role === 'assistant' && last?.role === 'assistant' && continues(last, piece)) {
      extend(last, piece);
    } else if (piece.role === 'tool') {
      turns.push({ ...piece, name: toolNames.get(piece.tool_call_id) });
    } else {
      turns.push({ ...piece, tool_calls: piece.tool_calls && [...piece.tool_calls] });
    }
    if (turns.length > LIMITS.messages) {
      throw badRequest(`${path}: the conversation has more than ${LIMITS.messages} messages`, path);
    }
  }
  return turns;
}

/** Two texts with no call between them are two turns. */
function continues(turn: Message, piece: Message): boolean {
  return !turn.content || turn.tool_calls !== undefined || !(piece.content || piece.reasoning_content);
}

function extend(turn: Message, { content, reasoning_content: reasoning, tool_calls: calls }: Message): void {
  if (content) turn.content = `${turn.content ?? ''}${content}`;
  if (reasoning) turn.reasoning_content = (turn.reasoning_content ?? '') + reasoning;
  if (!calls) return;
  turn.tool_calls ??= [];
  for (const call of calls) (turn.tool_calls as (typeof call)[]).push(call);
}
