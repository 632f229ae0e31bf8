// An answer can be a hundred megabytes. Its long lists are made and written piece by piece, as the client reads them.
import { randomUUID } from 'node:crypto';
import { pace } from './pace.js';

const BATCH_CHARACTERS = 1 << 16;
const NUMBERS_PER_PIECE = 2048;
/** Stands for a {@link JsonText} while the rest is stringified. No client ever sees it. */
const PLACEHOLDER = randomUUID();

/** A part of an answer that is JSON already, or becomes it when it is written. It can be written once. */
export class JsonText {
  constructor(readonly pieces: Iterable<string>) {}
}

/** An array whose items are made as they are written. They must be plain JSON values. */
export const lazyList = <Item>(items: Iterable<Item>, describe: (item: Item) => unknown) =>
  listOf(items, (item) => [JSON.stringify(describe(item))]);

/** The same for items that hold {@link JsonText}s, which are slower to write. */
export const nestedList = <Item>(items: Iterable<Item>, describe: (item: Item, index: number) => unknown) =>
  listOf(items, (item, index) => jsonPieces(describe(item, index)));

function listOf<Item>(items: Iterable<Item>, piecesOf: (item: Item, index: number) => Iterable<string>): JsonText {
  function* pieces() {
    let index = 0;
    yield '[';
    for (const item of items) {
      if (index > 0) yield ',';
      yield* piecesOf(item, index++);
    }
    yield ']';
  }
  return new JsonText(pieces());
}

/** An array of many numbers. */
export function numberList(numbers: readonly number[] | Float32Array | Uint32Array): JsonText {
  function* pieces() {
    yield '[';
    for (let start = 0; start < numbers.length; start += NUMBERS_PER_PIECE) {
      const list = JSON.stringify(Array.from(numbers.slice(start, start + NUMBERS_PER_PIECE)));
      yield (start > 0 ? ',' : '') + list.slice(1, -1);
    }
    yield ']';
  }
  return new JsonText(pieces());
}

/** The JSON of a value that may hold {@link JsonText}s and `bigint`s. */
export function* jsonPieces(value: unknown): Generator<string> {
  const inserts: Iterable<string>[] = [];
  const json = JSON.stringify(value, (_, part: unknown) => {
    if (typeof part !== 'bigint' && !(part instanceof JsonText)) return part;
    inserts.push(part instanceof JsonText ? part.pieces : [String(part)]);
    return PLACEHOLDER;
  });
  const between = inserts.length === 0 ? [json] : json.split(`"${PLACEHOLDER}"`);
  for (const [index, piece] of between.entries()) {
    yield piece;
    yield* inserts[index] ?? [];
  }
}

/** Joins pieces into batches that are worth a write, and lets other requests run between them. */
export async function* batched(...parts: Iterable<string>[]): AsyncGenerator<string, undefined> {
  let batch = '';
  for (const pieces of parts) {
    for (const piece of pieces) {
      if (batch.length >= BATCH_CHARACTERS) {
        yield batch;
        batch = '';
        await pace();
      }
      batch += piece;
    }
  }
  yield batch;
}

/** A 200 with `value` as its body. */
export async function jsonResponse(value: unknown): Promise<Response> {
  const init = { headers: { 'Content-Type': 'application/json' } };
  await pace();
  const batches = batched(jsonPieces(value));
  const { value: first = '' } = await batches.next();
  if (first.length < BATCH_CHARACTERS) return new Response(first, init);

  const body = new ReadableStream<Uint8Array>({
    start: (controller) => controller.enqueue(Buffer.from(first)),
    async pull(controller) {
      const { done, value: batch } = await batches.next();
      if (done) controller.close();
      else controller.enqueue(Buffer.from(batch));
    },
  });
  return new Response(body, init);
}
