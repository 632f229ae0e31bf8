import { totalmem } from 'node:os';
import { invalidArgument, OutOfMemoryError } from '../errors/index.js';
import { show } from '../errors/validate.js';

/** The limits of `tensor/dense/shape.rs`. */
const MAX_RANK = 16;
const MAX_ELEMENTS = 2 ** 32 - 1;
/** Smaller arrays are allocated without asking the system how much memory it has. */
const LARGE_BYTES = 2 ** 26;

/** The constructor of a typed array. */
type ArrayKind<Values> = { new (length: number): Values; BYTES_PER_ELEMENT: number };

/** A shape as error messages spell it. */
export function showShape(shape: readonly number[]): string {
  return `[${shape.join(', ')}]`;
}

/** The number of elements of `shape`. Refuses what is no shape, and shapes past the limits. */
export function elementCount(operation: string, shape: readonly number[]): number {
  if (!Array.isArray(shape) || shape.length > MAX_RANK || ![...shape].every((n) => Number.isInteger(n) && n >= 0)) {
    throw invalidArgument(`${operation}: a shape is up to ${MAX_RANK} integers of 0 or more, got ${show(shape)}`);
  }
  if (shape.reduce((count, n) => count * Math.max(n, 1), 1) > MAX_ELEMENTS) {
    throw invalidArgument(`${operation}: shape ${showShape(shape)} is past the limit of ${MAX_ELEMENTS} elements`);
  }
  return shape.reduce((count, n) => count * n, 1);
}

/** Zeros that the garbage collector owns and counts. */
export function allocate<Values>(kind: ArrayKind<Values>, length: number): Values {
  const bytes = length * kind.BYTES_PER_ELEMENT;
  // The system would grant more than it has, and kill the process when the memory is touched.
  if (bytes > LARGE_BYTES && bytes > Math.min(totalmem(), process.constrainedMemory() || Infinity)) {
    throw new OutOfMemoryError('OUT_OF_MEMORY', `a tensor of ${bytes} bytes is larger than the memory limit`);
  }
  try {
    return new kind(length);
  } catch (cause) {
    throw new OutOfMemoryError('OUT_OF_MEMORY', `cannot allocate a tensor of ${bytes} bytes`, { cause });
  }
}

/** Whether `value` is an array or a typed array. */
export function isList(value: unknown): value is ArrayLike<unknown> {
  return Array.isArray(value) || (ArrayBuffer.isView(value) && 'length' in value);
}

/** The shape of nested arrays, going by their first elements. */
export function nestedShape(data: unknown): number[] {
  const shape: number[] = [];
  for (let level = data; isList(level) && shape.length <= MAX_RANK; level = level[0]) shape.push(level.length);
  return shape;
}

/** Copies nested arrays of the given shape, in row-major order. Refuses ragged ones and anything but numbers. */
export function flatten<Values extends Float32Array | Float64Array>(
  operation: string,
  data: unknown,
  shape: readonly number[],
  kind: ArrayKind<Values>,
): Values {
  const out = allocate(kind, elementCount(operation, shape));
  let filled = 0;
  const copy = (level: unknown, depth: number): void => {
    if (depth === shape.length) {
      if (typeof level !== 'number')
        throw invalidArgument(`${operation}: value ${filled} is ${show(level)}, no number`);
      out[filled++] = level;
    } else if (!isList(level) || level.length !== shape[depth]) {
      throw invalidArgument(`${operation}: ragged data: expected a row of ${shape[depth]}, got ${show(level)}`);
    } else if (ArrayBuffer.isView(level) && depth === shape.length - 1 && typeof level[0] === 'number') {
      out.set(level as ArrayLike<number>, filled);
      filled += level.length;
    } else {
      for (let index = 0; index < level.length; index++) copy(level[index], depth + 1);
    }
  };
  copy(data, 0);
  return out;
}
