// The AI SDK, Responses and Messages all see an answer as runs of reasoning, text and arguments, one open at a time.
import { isRecord } from '../errors/validate.js';
import type { Chunk, Completion, ToolCallDelta } from './types.js';

/** One run of an answer. `text` is what it holds so far: for a call, the JSON of its arguments. */
export type Segment = { index: number; text: string } & (
  | { kind: 'reasoning' | 'text' }
  | { kind: 'call'; id: string; name: string }
);

/** A step of a streamed answer. An end is `cut` if a length limit brought it about. */
export type SegmentEvent =
  | { type: 'start'; segment: Segment }
  | { type: 'delta'; segment: Segment; delta: string }
  | { type: 'end'; segment: Segment; cut: boolean }
  | { type: 'finish'; completion: Completion };

/** The segments of a whole answer. */
export function segmentsOf({ reasoning = '', text, toolCalls = [] }: Completion): Segment[] {
  const texts = [{ kind: 'reasoning', text: reasoning } as const, { kind: 'text', text } as const];
  const calls = toolCalls.map(({ id, function: { name, arguments: json } }) => {
    return { kind: 'call', id, name, text: json } as const;
  });
  return [...texts.filter((run) => run.text !== ''), ...calls].map((run, index) => ({ ...run, index }));
}

/** Whether a call's arguments are a whole JSON object. */
export function isWholeObject(json: string): boolean {
  try {
    return isRecord(JSON.parse(json));
  } catch {
    return false;
  }
}

/** Whether a length limit left the last segment of an answer unfinished. */
export function isCut(last: Segment, { finishReason }: Completion): boolean {
  return finishReason === 'length' && !(last.kind === 'call' && isWholeObject(last.text));
}

/** The events of a streamed answer. */
export async function* segmentEvents(chunks: AsyncIterable<Chunk>): AsyncGenerator<SegmentEvent> {
  let open: Segment | undefined;
  let begunCalls = 0;
  function* start(segment: Segment): Generator<SegmentEvent> {
    if (open) yield { type: 'end', segment: open, cut: false };
    open = segment;
    yield { type: 'start', segment };
  }
  function* append(delta: string): Generator<SegmentEvent> {
    if (!open || delta === '') return;
    open.text += delta;
    yield { type: 'delta', segment: open, delta };
  }
  const empty = () => ({ index: (open?.index ?? -1) + 1, text: '' });
  function* write(kind: 'reasoning' | 'text', delta = ''): Generator<SegmentEvent> {
    if (delta !== '' && open?.kind !== kind) yield* start({ kind, ...empty() });
    yield* append(delta);
  }
  function* writeCalls(calls: ToolCallDelta[]): Generator<SegmentEvent> {
    for (const { index, id, name = '', arguments: delta } of calls) {
      if (id !== undefined) yield* start({ kind: 'call', id, name, ...empty() });
      begunCalls = index + 1;
      yield* append(delta);
    }
  }

  for await (const { text, reasoning, toolCalls = [], completion } of chunks) {
    // Arguments that continue a call come before any text of the same chunk, and a new call comes after it.
    const newCalls = toolCalls.filter((call) => call.index >= begunCalls);
    yield* writeCalls(toolCalls.filter((call) => call.index < begunCalls));
    yield* write('reasoning', reasoning);
    yield* write('text', text);
    yield* writeCalls(newCalls);
    if (!completion) continue;
    if (open) yield { type: 'end', segment: open, cut: isCut(open, completion) };
    yield { type: 'finish', completion };
  }
}
