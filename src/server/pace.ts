/** How long paced work may run in one turn of the event loop, all requests together. */
const SLICE_MS = 8;

const waiting: (() => void)[] = [];
let sliceEndsAt: number | undefined;

function beginSlice(): number {
  setImmediate(() => {
    const resume = waiting.shift();
    sliceEndsAt = resume && beginSlice();
    resume?.();
  });
  return performance.now() + SLICE_MS;
}

/**
 * Await it between the steps of long work. Once this turn's slice is spent, callers go on one to a turn, in order.
 * A `setImmediate` for each would let a hundred requests take a step each before the next socket is read.
 */
export function pace(): Promise<void> | undefined {
  sliceEndsAt ??= beginSlice();
  if (performance.now() < sliceEndsAt) return undefined;
  return new Promise((resolve) => waiting.push(resolve));
}
