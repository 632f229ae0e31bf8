// An answer as the items and events of OpenAI's Responses API.
import type { Message } from '../../../chat/types.js';
import type { Segment, SegmentEvent } from '../../../generation/segments.js';
import type { Completion } from '../../../generation/types.js';
import type { ApiError } from '../../api-error.js';
import { newId, nowInSeconds } from '../../route.js';
import type { NamedEvent } from '../../sse.js';
import type { ResponsesBody } from './request.js';

type Status = 'in_progress' | 'completed' | 'incomplete';

/** An output item. */
interface Output {
  id: string;
  segment: Segment;
  status: Status;
}

const ID_PREFIXES = { reasoning: 'rs_', text: 'msg_', call: 'fc_' };

const textPart = (text: string) => ({ type: 'output_text', text, annotations: [], logprobs: [] });
const reasoningPart = (text: string) => ({ type: 'reasoning_text', text });
const summaryPart = (text: string) => ({ type: 'summary_text', text });

/** Reasoning is both an item's content and its summary, since clients are split between the two. */
function itemOf({ id, segment, status }: Output) {
  const { text } = segment;
  if (segment.kind === 'call') {
    return { id, type: 'function_call', status, call_id: segment.id, name: segment.name, arguments: text };
  }
  const parts = (part: (text: string) => object) => (status === 'in_progress' ? [] : [part(text)]);
  if (segment.kind === 'text') return { id, type: 'message', status, role: 'assistant', content: parts(textPart) };
  return { id, type: 'reasoning', status, content: parts(reasoningPart), summary: parts(summaryPart) };
}

/** What an item adds to the conversation. A call that was cut off can have no result, and adds nothing. */
function piecesOf({ segment, status }: Output): Message[] {
  const { text } = segment;
  if (segment.kind !== 'call') {
    return [{ role: 'assistant', [segment.kind === 'text' ? 'content' : 'reasoning_content']: text }];
  }
  const call = { id: segment.id, type: 'function', function: { name: segment.name, arguments: text } } as const;
  return status === 'completed' ? [{ role: 'assistant', tool_calls: [call] }] : [];
}

/** The events inside an item: each one's type, without `response.`, and its own fields. */
function innerEvents(event: Exclude<SegmentEvent, { type: 'finish' }>): [type: string, fields: object][] {
  const { segment } = event;
  const { text } = segment;
  const delta = event.type === 'delta' ? event.delta : undefined;
  if (segment.kind === 'call') {
    if (event.type === 'start') return [];
    if (event.type === 'delta') return [['function_call_arguments.delta', { delta }]];
    return [['function_call_arguments.done', { name: segment.name, arguments: text }]];
  }
  const run = (list: string, name: string, part: object, place: object): [string, object][] => {
    if (event.type === 'start') return [[`${list}.added`, { ...place, part }]];
    const own = { ...place, ...(segment.kind === 'text' && { logprobs: [] }) };
    if (event.type === 'delta') return [[`${name}.delta`, { ...own, delta }]];
    return [
      [`${name}.done`, { ...own, text }],
      [`${list}.done`, { ...place, part }],
    ];
  };
  if (segment.kind === 'text') return run('content_part', 'output_text', textPart(text), { content_index: 0 });
  return [
    ...run('content_part', 'reasoning_text', reasoningPart(text), { content_index: 0 }),
    ...run('reasoning_summary_part', 'reasoning_summary_text', summaryPart(text), { summary_index: 0 }),
  ];
}

/** One response, from its creation to its end. */
export class ResponseDraft {
  readonly id = newId('resp_');
  readonly #head: object;
  readonly #outputs: Output[] = [];
  #state: { status: Status | 'failed' } & Record<string, unknown> = { status: 'in_progress' };
  #sequence = 0;

  constructor(body: ResponsesBody, model: string) {
    this.#head = {
      object: 'response',
      created_at: nowInSeconds(),
      model,
      background: false,
      instructions: body.instructions ?? null,
      max_output_tokens: body.max_output_tokens ?? null,
      metadata: body.metadata ?? {},
      parallel_tool_calls: body.parallel_tool_calls ?? true,
      previous_response_id: body.previous_response_id ?? null,
      reasoning: { effort: body.reasoning?.effort ?? null, summary: body.reasoning?.summary ?? null },
      store: body.store ?? true,
      temperature: body.temperature ?? null,
      text: { format: body.text?.format ?? { type: 'text' } },
      tool_choice: body.tool_choice ?? 'auto',
      tools: body.tools?.filter((tool) => tool.type === 'function') ?? [],
      top_p: body.top_p ?? null,
      truncation: 'disabled',
    };
  }

  /** The response object, as it stands. */
  get value(): object {
    const unset = { error: null, incomplete_details: null, usage: null };
    return { id: this.id, ...this.#head, ...unset, ...this.#state, output: this.#outputs.map(itemOf) };
  }

  /** Each item's id, and what it adds to the conversation. */
  get items(): [id: string, pieces: Message[]][] {
    return this.#outputs.map((output) => [output.id, piecesOf(output)]);
  }

  /** An event that carries the whole response. */
  announce(name: string = this.#state.status): NamedEvent {
    return this.#event(`response.${name}`, { response: this.value });
  }

  /** Takes the next step of the answer, and gives the events that tell of it. */
  advance(event: SegmentEvent): NamedEvent[] {
    if (event.type === 'finish') return this.#finish(event.completion);
    const { segment } = event;
    if (event.type === 'start') {
      this.#outputs.push({ id: newId(ID_PREFIXES[segment.kind]), segment, status: 'in_progress' });
    }
    const output = this.#outputs.at(-1) as Output;
    if (event.type === 'end') output.status = event.cut ? 'incomplete' : 'completed';
    const steps = innerEvents(event).map(([type, fields]): [string, object] => [
      type,
      { item_id: output.id, ...fields },
    ]);
    if (event.type === 'start') steps.unshift(['output_item.added', { item: itemOf(output) }]);
    if (event.type === 'end') steps.push(['output_item.done', { item: itemOf(output) }]);
    return steps.map(([type, fields]) => this.#event(`response.${type}`, { output_index: segment.index, ...fields }));
  }

  /** The last events after a failure. Clients read the error's fields either in the event or under `error`. */
  fail(error: ApiError): NamedEvent[] {
    const { message, code, param } = error;
    for (const output of this.#outputs) if (output.status === 'in_progress') output.status = 'incomplete';
    this.#state = { status: 'failed', error: { code: 'server_error', message } };
    return [this.#event('error', { message, code, param, ...error.body }), this.announce()];
  }

  #finish({ finishReason, usage }: Completion): NamedEvent[] {
    const { promptTokens, cachedTokens, completionTokens } = usage;
    const { reasoningTokens = 0 } = usage as { reasoningTokens?: number };
    const cut = finishReason === 'length';
    this.#state = {
      status: cut ? 'incomplete' : 'completed',
      completed_at: cut ? null : nowInSeconds(),
      incomplete_details: cut ? { reason: 'max_output_tokens' } : null,
      usage: {
        input_tokens: promptTokens,
        input_tokens_details: { cached_tokens: cachedTokens, cache_write_tokens: 0 },
        output_tokens: completionTokens,
        output_tokens_details: { reasoning_tokens: reasoningTokens },
        total_tokens: promptTokens + completionTokens,
      },
    };
    // An agent asks again and again until it gets a message or a call.
    if (cut || this.#outputs.some(({ segment }) => segment.kind !== 'reasoning')) return [];
    const segment = { kind: 'text', index: this.#outputs.length, text: '' } as const;
    return [...this.advance({ type: 'start', segment }), ...this.advance({ type: 'end', segment, cut })];
  }

  #event(type: string, fields: object): NamedEvent {
    return { type, sequence_number: this.#sequence++, ...fields };
  }
}
