/** Tensors with more values than this print only the ends of each axis. */
const PRINTED_IN_FULL = 200;
const KEPT_AT_EACH_END = 3;
const PREFIX = '  ';

function formatNumber(value: number): string {
  if (Number.isInteger(value) && Math.abs(value) < 1e9) return String(value);
  return Math.abs(value) >= 1e-3 && Math.abs(value) < 1e5 ? value.toFixed(4) : value.toExponential(3);
}

/** The indexes to print along an axis; `undefined` stands for the ones left out. */
function shownIndexes(length: number, kept: number): (number | undefined)[] {
  const range = (start: number, count: number) => Array.from({ length: count }, (_, index) => start + index);
  return length <= 2 * kept ? range(0, length) : [...range(0, kept), undefined, ...range(length - kept, kept)];
}

/** A tensor's values in aligned rows, under its shape. */
export function formatTensor(shape: readonly number[], data: Float32Array): string {
  const title = `DenseTensor [${shape.join(', ')}]`;
  if (data.length === 0) return `${title} []`;
  let width = 0;
  const format = (axis: number, offset: number): string => {
    const length = shape[axis];
    if (length === undefined) {
      const text = formatNumber(data[offset] as number);
      width = Math.max(width, text.length);
      return text.padStart(width);
    }
    const kept = data.length <= PRINTED_IN_FULL ? length : axis < shape.length - 2 ? 1 : KEPT_AT_EACH_END;
    const parts = shownIndexes(length, kept).map((index) =>
      index === undefined ? '...' : format(axis + 1, offset * length + index),
    );
    return `[${parts.join(axis === shape.length - 1 ? ', ' : `,\n${PREFIX}${' '.repeat(axis + 1)}`)}]`;
  };
  // The first pass only finds the width of the widest number.
  format(0, 0);
  return `${title}${shape.length < 2 ? ' ' : `\n${PREFIX}`}${format(0, 0)}`;
}
