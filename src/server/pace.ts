/** How long paced work may run in one turn of the event loop, all requests together. */
const SLICE_MS = 8;

const waiting: (() => void)[] = [];
let sliceEndsAt: number | undefined;

function nextSlice(): void {
  const resume = waiting.shift();
  sliceEndsAt = resume && performance.now() + SLICE_MS;
  if (!resume) return;
  setImmediate(nextSlice);
  resume();
}

/**
 * Await it between the steps of long work. Once this turn's slice is spent, callers go on one to a turn, in order.
 * A `setImmediate` for each would let a hundred requests take a step each before the next socket is read.
 */
export function pace(): Promise<void> | undefined {
  if (sliceEndsAt === undefined) {
    sliceEndsAt = performance.now() + SLICE_MS;
    // The first immediate may still be in this turn, with no timer or socket served since.
    setImmediate(() => setImmediate(nextSlice));
  }
  if (performance.now() < sliceEndsAt) return undefined;
  return new Promise((resolve) => waiting.push(resolve));
}
