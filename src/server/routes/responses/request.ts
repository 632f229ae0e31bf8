// A body of OpenAI's Responses API, as the internal request.
import { z } from 'zod';
import type { Message, ToolChoice } from '../../../chat/types.js';
import { isRecord, show } from '../../../errors/validate.js';
import { ApiError, badRequest } from '../../api-error.js';
import type { ServedModel } from '../../catalog.js';
import { type ChatRequest, effort, functionsAmong, joinTurns } from '../../chat-request.js';
import type { Exchange } from '../../exchange.js';
import {
  flag,
  integer,
  isString,
  listOf,
  notText,
  object,
  optional,
  partsAt,
  stringAt,
  text,
  unsupported,
} from '../../fields.js';
import { ignoredFields } from '../../ignored-fields.js';
import { LIMITS } from '../../limits.js';
import { responseFormat, schemaOf } from '../../output-format.js';
import { commonConfig, commonFields, stopStrings } from '../../sampling.js';
import { charactersIn, type ResponseStore } from './store.js';

type Item = Record<string, unknown>;

/** A message of the assistant may be up to three items, and one for each further call. */
const MAX_ITEMS = 4 * LIMITS.messages;
const TEXT_PARTS = ['input_text', 'output_text', 'text', 'reasoning_text', 'summary_text'];

const reasoning = z.looseObject({ effort, summary: text, generate_summary: text });
const textOptions = z.looseObject({ format: optional(object()) });

export const responsesBody = commonFields.extend({
  input: optional(
    z.union(
      [z.string(), listOf<Item>(isRecord, 0, MAX_ITEMS, 'items')],
      `expected a string or up to ${MAX_ITEMS} items`,
    ),
  ),
  instructions: text,
  previous_response_id: text,
  tools: optional(listOf<Item>(isRecord, 0, LIMITS.tools, 'tool objects')),
  tool_choice: optional(z.union([z.enum(['auto', 'none', 'required']), object()], 'expected a tool choice')),
  parallel_tool_calls: flag,
  reasoning: optional(reasoning),
  text: optional(textOptions),
  max_output_tokens: integer(0),
  stop: stopStrings,
  chat_template_kwargs: optional(object()),
  include: optional(listOf<string>(isString, 0, 64, 'strings')),
  metadata: optional(object()),
  store: flag,
  stream: flag,
  background: unsupported(''),
  conversation: unsupported('; use previous_response_id'),
  prompt: unsupported('; use instructions'),
});

export type ResponsesBody = z.output<typeof responsesBody>;

/** A request, and the part of its conversation that it brought itself. */
export interface ResponsesRequest extends ChatRequest {
  input: Message[];
}

/** Translates a body, and fetches what it refers to. */
export async function toChatRequest(
  exchange: Exchange,
  served: ServedModel,
  body: ResponsesBody,
  store: ResponseStore,
): Promise<ResponsesRequest> {
  noteIgnored(exchange, body);
  const recall = new Recall(store, exchange.settings.maxBodyBytes);
  const history = recall.history(body.previous_response_id);
  const items = typeof body.input === 'string' ? [{ role: 'user', content: body.input }] : (body.input ?? []);
  const input: Message[] = [];
  for (const [index, item] of items.entries()) {
    input.push(...piecesOf(`input[${index}]`, item, recall));
    await exchange.pace();
  }
  const opening: Message[] = body.instructions ? [{ role: 'system', content: body.instructions }] : [];
  const format = responseFormat.safeParse(body.text?.format);
  if (!format.success) throw badRequest(`text.format: ${format.error.issues[0]?.message}`, 'text.format');
  const config = {
    ...commonConfig(body),
    maxNewTokens: body.max_output_tokens,
    stop: body.stop,
    jsonSchema: schemaOf(format.data),
    tools: functionsAmong(exchange, body.tools, ({ type, name, description, parameters, strict }) =>
      type === 'function' ? { name, description, parameters, strict } : undefined,
    ),
    toolChoice: isRecord(body.tool_choice) ? toolChoiceOf(body.tool_choice) : body.tool_choice,
    parallelToolCalls: body.parallel_tool_calls,
    reasoningEffort: body.reasoning?.effort,
    templateArgs: body.chat_template_kwargs,
  };
  return { served, messages: joinTurns([...opening, ...history, ...input], 'input'), config, input };
}

function noteIgnored(exchange: Exchange, body: ResponsesBody): void {
  exchange.ignore(...ignoredFields(body.reasoning ?? {}, reasoning.shape).map((name) => `reasoning.${name}`));
  exchange.ignore(...ignoredFields(body.text ?? {}, textOptions.shape).map((name) => `text.${name}`));
  if (body.include?.includes('message.output_text.logprobs')) exchange.ignore('include.message.output_text.logprobs');
}

function toolChoiceOf({ type, name, mode, tools }: Item): ToolChoice {
  const named = (path: string, given: unknown) =>
    ({ type: 'function', function: { name: stringAt(path, given) } }) as const;
  if (type === 'function') return named('tool_choice.name', name);
  if (type !== 'allowed_tools' || (mode !== 'auto' && mode !== 'required')) {
    throw badRequest(
      'tool_choice: expected a function, or allowed_tools with the mode auto or required',
      'tool_choice',
    );
  }
  const functions = partsAt('tool_choice.tools', tools).filter(([, tool]) => tool.type === 'function');
  return { type, allowed_tools: { mode, tools: functions.map(([path, tool]) => named(`${path}.name`, tool.name)) } };
}

function piecesOf(path: string, item: Item, recall: Recall): readonly Message[] {
  const field = (name: string) => stringAt(`${path}.${name}`, item[name]);
  switch (item.type ?? ('role' in item ? 'message' : 'item_reference')) {
    case 'message':
      return [messageOf(path, item)];
    case 'function_call': {
      const call = { name: field('name'), arguments: field('arguments') };
      return [{ role: 'assistant', tool_calls: [{ id: field('call_id'), type: 'function', function: call }] }];
    }
    case 'function_call_output':
      return [{ role: 'tool', tool_call_id: field('call_id'), content: textOf(`${path}.output`, item.output, '\n') }];
    case 'reasoning': {
      const thought =
        textOf(`${path}.content`, item.content ?? [], '') || textOf(`${path}.summary`, item.summary ?? [], '\n');
      return thought === '' ? [] : [{ role: 'assistant', reasoning_content: thought }];
    }
    case 'item_reference':
      return recall.item(field('id'), path);
    default:
      throw badRequest(`${path}: items of the type ${show(item.type)} are not supported`, path);
  }
}

function messageOf(path: string, { role, content }: Item): Message {
  if (role !== 'user' && role !== 'assistant' && role !== 'system' && role !== 'developer') {
    throw badRequest(`${path}.role: expected user, assistant, system or developer, got ${show(role)}`, `${path}.role`);
  }
  const joined = textOf(`${path}.content`, content, role === 'assistant' ? '' : '\n');
  return { role: role === 'developer' ? 'system' : role, content: joined };
}

function textOf(path: string, content: unknown, separator: string): string {
  const texts = partsAt(path, content).map(([at, part]) => {
    if (part.type === 'refusal') return stringAt(`${at}.refusal`, part.refusal);
    if (TEXT_PARTS.includes(part.type as string)) return stringAt(`${at}.text`, part.text);
    throw notText(at, part);
  });
  return texts.join(separator);
}

/** Fetches what one request refers to. A few ids could otherwise stand for gigabytes. */
class Recall {
  readonly #store: ResponseStore;
  readonly #maxCharacters: number;
  #characters = 0;
  #pieces = 0;

  constructor(store: ResponseStore, maxCharacters: number) {
    this.#store = store;
    this.#maxCharacters = maxCharacters;
  }

  /** The conversation up to the end of a response. */
  history(lastId: string | undefined): Message[] {
    const param = 'previous_response_id';
    const turns = [];
    for (let id = lastId; id !== undefined; ) {
      const { messages = [], response } = this.#store.get(id) ?? {};
      if (!response) throw new ApiError(400, 'previous_response_not_found', notKept('response', id), { param });
      turns.push(this.#counted(messages, param));
      id = response.previousId;
    }
    return turns.reverse().flat();
  }

  item(id: string, path: string): readonly Message[] {
    const stored = this.#store.get(id);
    if (stored && !stored.response) return this.#counted(stored.messages, path);
    throw new ApiError(404, 'item_not_found', notKept('item', id), { param: path });
  }

  #counted(messages: readonly Message[], path: string): readonly Message[] {
    this.#characters += charactersIn(messages);
    this.#pieces += messages.length;
    if (this.#characters <= this.#maxCharacters && this.#pieces <= MAX_ITEMS) return messages;
    const limits = `${this.#maxCharacters} characters or ${MAX_ITEMS} items`;
    throw badRequest(`${path}: the stored conversation that the request refers to has more than ${limits}`, path);
  }
}

/** Why an id is unknown. */
export function notKept(kind: 'response' | 'item', id: string): string {
  const causes = 'it was not stored, was made by another process, or has given way to newer ones';
  return `the ${kind} ${show(id)} is not found: ${causes}. Send the whole conversation instead`;
}
