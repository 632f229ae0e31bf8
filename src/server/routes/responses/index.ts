// OpenAI's Responses API.
import { isCut, segmentEvents, segmentsOf } from '../../../generation/segments.js';
import type { Completion } from '../../../generation/types.js';
import { ApiError } from '../../api-error.js';
import { readBody } from '../../body.js';
import type { Catalog } from '../../catalog.js';
import { chatIds, submitChat } from '../../chat-request.js';
import { type Choices, completionsOf, soleChoice } from '../../choices.js';
import type { Exchange } from '../../exchange.js';
import { JsonText, jsonPieces } from '../../json-writer.js';
import { LIMITS } from '../../limits.js';
import { modelFor, type Route } from '../../route.js';
import { eventStream } from '../../sse.js';
import { ResponseDraft } from './output.js';
import { notKept, responsesBody, toChatRequest } from './request.js';
import { ResponseStore } from './store.js';

/** The routes under `/v1/responses`, which share a store of at most `storeBytes`. */
export function responseRoutes(storeBytes: number) {
  const store = new ResponseStore(storeBytes);

  async function read(exchange: Exchange, catalog: Catalog) {
    const body = await readBody(exchange, responsesBody);
    const served = modelFor(exchange, catalog, 'chat', body.model);
    return { body, request: await toChatRequest(exchange, served, body, store) };
  }

  const create: Route = async (exchange, catalog) => {
    const { body, request } = await read(exchange, catalog);
    const chunks = await submitChat(exchange, request);
    const draft = new ResponseDraft(body, request.served.name);
    async function keep(): Promise<void> {
      if (body.store === false || storeBytes === 0) return;
      await exchange.pace();
      const { items } = draft;
      for (const [id, messages] of items) store.add(id, { messages });
      const json = [...jsonPieces(draft.value)].join('');
      store.add(draft.id, {
        messages: [...request.input, ...items.flatMap(([, messages]) => messages)],
        response: { previousId: body.previous_response_id, itemIds: items.map(([id]) => id), json },
      });
    }
    if (body.stream) {
      return eventStream(exchange, responseEvents(draft, chunks, keep), { failed: (error) => draft.fail(error) });
    }
    fill(draft, (await completionsOf(chunks))[0] as Completion);
    await keep();
    return draft.value;
  };

  const countTokens: Route = async (exchange, catalog) => {
    const ids = await chatIds(exchange, (await read(exchange, catalog)).request, LIMITS.tokens);
    return { object: 'response.input_tokens', input_tokens: ids.length };
  };

  function stored(id: string) {
    const response = store.get(id)?.response;
    if (response) return response;
    throw new ApiError(404, 'response_not_found', notKept('response', id));
  }

  function remove(id: string): object {
    for (const each of [id, ...stored(id).itemIds]) store.delete(each);
    return { id, object: 'response', deleted: true };
  }

  return { create, countTokens, find: (id: string) => new JsonText([stored(id).json]), remove };
}

function fill(draft: ResponseDraft, completion: Completion): void {
  const segments = segmentsOf(completion);
  for (const segment of segments) {
    const cut = segment === segments.at(-1) && isCut(segment, completion);
    draft.advance({ type: 'start', segment });
    draft.advance({ type: 'end', segment, cut });
  }
  draft.advance({ type: 'finish', completion });
}

async function* responseEvents(draft: ResponseDraft, chunks: Choices, keep: () => Promise<void>) {
  yield draft.announce('created');
  yield draft.announce('in_progress');
  for await (const event of segmentEvents(soleChoice(chunks))) yield* draft.advance(event);
  // The client may refer to the response as soon as it has the last event.
  await keep();
  yield draft.announce();
}
