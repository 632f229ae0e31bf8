import { setImmediate, setInterval } from 'node:timers';
import type { NativeEvent } from '../generation/events.js';
import { type NativeEvents, native } from './index.js';

/** Where native code sends the news of one request or load. */
export interface Address {
  events: NativeEvents;
  id: number;
}

const receivers = new Map<number, (event: NativeEvent) => void>();
let events: NativeEvents | undefined;
let lastId = 0;

/** Making this many objects takes a few milliseconds. A backlog with logprobs can have hundreds of thousands. */
const OBJECTS_PER_TURN = 8192;
let isNextTurnBooked = false;

/** Hands out the events that have arrived, as far as they make `objects` objects. Tells whether there were any. */
export function deliverEvents(objects = Infinity): boolean {
  const taken = events?.take(objects) ?? [];
  for (const event of taken) receivers.get(event.id)?.(event as NativeEvent);
  return taken.length > 0;
}

function deliverInTurns(): void {
  if (isNextTurnBooked || !deliverEvents(OBJECTS_PER_TURN)) return;
  isNextTurnBooked = true;
  setImmediate(() => {
    isNextTurnBooked = false;
    deliverInTurns();
  });
}

/** Opens an address. `receive` must not throw. It stays reachable, with all that it refers to, until {@link close}. */
export function listen(receive: (event: NativeEvent) => void): Address {
  events ??= new (native().NativeEvents)(deliverInTurns);
  receivers.set(++lastId, receive);
  return { events, id: lastId };
}

/** Drops an address. Later events to it are ignored. */
export function close({ id }: Address): void {
  receivers.delete(id);
}

const NEVER_MS = 2 ** 31 - 1;
let anchor: NodeJS.Timeout | undefined;
let waiters = 0;

/**
 * Keeps the process alive until the matching {@link stopWaiting}. An open request alone does not, so neither an idle
 * model nor a stream that nobody reads holds up an exit.
 */
export function startWaiting(): void {
  anchor ??= setInterval(() => {}, NEVER_MS);
  if (waiters++ === 0) anchor.ref();
}

/** See {@link startWaiting}. */
export function stopWaiting(): void {
  if (--waiters === 0) anchor?.unref();
}
