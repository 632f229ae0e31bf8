// Anthropic's Messages API.
import { isWholeObject, type Segment, segmentEvents, segmentsOf } from '../../../generation/segments.js';
import type { Completion } from '../../../generation/types.js';
import { readBody } from '../../body.js';
import { chatIds, submitChat } from '../../chat-request.js';
import { type Choices, completionsOf, soleChoice } from '../../choices.js';
import { JsonText } from '../../json-writer.js';
import { LIMITS } from '../../limits.js';
import { modelFor, newId, type Route } from '../../route.js';
import { eventStream, type NamedEvent } from '../../sse.js';
import { countBody, messagesBody, toChatRequest } from './request.js';

/** Clients send a thought back only if it is signed. Ours is never checked. */
const SIGNATURE = 'unsigned';

/** `POST /v1/messages` */
export const messages: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, messagesBody);
  const served = modelFor(exchange, catalog, 'chat', body.model);
  const chunks = await submitChat(exchange, await toChatRequest(exchange, served, body));
  const head = { id: newId('msg_'), type: 'message', role: 'assistant', model: served.name };
  if (body.stream) {
    const events = messageEvents(head, chunks, body.max_tokens);
    return eventStream(exchange, events, { failed: (error) => [error.anthropicBody] });
  }
  const [completion] = (await completionsOf(chunks)) as [Completion];
  const content = segmentsOf(completion).map(blockOf);
  return { ...head, content, ...stopOf(completion, body.max_tokens), usage: usageOf(completion.usage) };
};

/** `POST /v1/messages/count_tokens` */
export const countTokens: Route = async (exchange, catalog) => {
  const body = await readBody(exchange, countBody);
  const request = await toChatRequest(exchange, modelFor(exchange, catalog, 'chat', body.model), body);
  return { input_tokens: (await chatIds(exchange, request, LIMITS.tokens)).length };
};

/** A call's arguments are written as the model wrote them, so that a long number keeps its digits. Cut off, they are empty. */
function blockOf(segment: Segment) {
  const { text } = segment;
  if (segment.kind === 'call') {
    const input = new JsonText([isWholeObject(text) ? text : '{}']);
    return { type: 'tool_use', id: segment.id, name: segment.name, input, caller: { type: 'direct' } };
  }
  if (segment.kind === 'text') return { type: 'text', text, citations: null };
  return { type: 'thinking', thinking: text, signature: text && SIGNATURE };
}

function deltaOf({ kind }: Segment, delta: string) {
  if (kind === 'call') return { type: 'input_json_delta', partial_json: delta };
  return kind === 'text' ? { type: 'text_delta', text: delta } : { type: 'thinking_delta', thinking: delta };
}

function stopOf(completion: Completion, maxTokens: number) {
  const { finishReason, usage } = completion;
  const { stopSequence } = completion as { stopSequence?: string };
  const reasons = {
    stop: stopSequence === undefined ? 'end_turn' : 'stop_sequence',
    length: usage.completionTokens < maxTokens ? 'model_context_window_exceeded' : 'max_tokens',
    tool_calls: 'tool_use',
  };
  return { stop_reason: reasons[finishReason], stop_sequence: (finishReason === 'stop' && stopSequence) || null };
}

/** Anthropic counts cached tokens beside `input_tokens`, not among them. */
function usageOf({ promptTokens, cachedTokens, completionTokens }: Completion['usage']) {
  return {
    input_tokens: promptTokens - cachedTokens,
    cache_read_input_tokens: cachedTokens,
    cache_creation_input_tokens: 0,
    output_tokens: completionTokens,
  };
}

async function* messageEvents(head: object, chunks: Choices, maxTokens: number): AsyncGenerator<NamedEvent> {
  const usage = usageOf({ promptTokens: chunks.promptTokens, cachedTokens: 0, completionTokens: 0 });
  yield { type: 'message_start', message: { ...head, content: [], stop_reason: null, stop_sequence: null, usage } };
  for await (const event of segmentEvents(soleChoice(chunks))) {
    if (event.type === 'finish') {
      const { completion } = event;
      yield { type: 'message_delta', delta: stopOf(completion, maxTokens), usage: usageOf(completion.usage) };
      continue;
    }
    const { segment } = event;
    const { index } = segment;
    if (event.type === 'start') {
      yield { type: 'content_block_start', index, content_block: blockOf(segment) };
    } else if (event.type === 'delta') {
      yield { type: 'content_block_delta', index, delta: deltaOf(segment, event.delta) };
    } else {
      if (segment.kind === 'reasoning') {
        yield { type: 'content_block_delta', index, delta: { type: 'signature_delta', signature: SIGNATURE } };
      }
      yield { type: 'content_block_stop', index };
    }
  }
  yield { type: 'message_stop' };
}
