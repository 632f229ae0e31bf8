import { awaitNative, callNative, type NativeLayer, native, type RawTensor } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkNumber, checkOptionNames, show } from '../errors/validate.js';
import { formatTensor } from './print.js';
import type { QuantizedTensor } from './quantized-tensor.js';
import { allocate, elementCount, flatten, nestedShape, showShape } from './shape.js';

/** A number, or arrays of equal length nested to any depth. */
export type NestedNumbers = number | ArrayLike<NestedNumbers>;
/** The values of a tensor as plain arrays. */
export type NestedArray = number | NestedArray[];

/** Options of {@link DenseTensor.randn}. */
export interface RandnOptions {
  /** Default 0. */
  mean?: number;
  /** Default 1. */
  std?: number;
  /** The same seed gives the same values. Default: a random one. */
  seed?: number;
}

/** Options of a reduction. */
export interface ReduceOptions {
  /** Keeps the reduced axis with length 1, so that the result broadcasts against the input. */
  keepDims?: boolean;
}

/** An activation function. `gelu` is exact, and `gelu_tanh` its tanh approximation. */
export type Activation = 'relu' | 'silu' | 'gelu' | 'gelu_tanh';
/** @internal */
export const ACTIVATIONS: readonly Activation[] = ['relu', 'silu', 'gelu', 'gelu_tanh'];

/** A row-major array of f32 with a shape. Operations return new tensors; a negative axis counts from the last. */
export class DenseTensor {
  /** The length of each axis. */
  readonly shape: readonly number[];
  /** The values in row-major order: the tensor's own memory, not a copy. */
  readonly data: Float32Array;

  private constructor(data: Float32Array, shape: readonly number[]) {
    this.shape = Object.freeze([...shape]);
    this.data = data;
  }

  /** A tensor over `data` itself, whose length must fit `shape`. @internal */
  static wrap(data: Float32Array, shape: readonly number[]): DenseTensor {
    return new DenseTensor(data, shape);
  }

  /** The tensor that a call into the addon returns. @internal */
  static compute(call: () => RawTensor): DenseTensor {
    const { data, shape } = callNative(call);
    return new DenseTensor(data, shape);
  }

  /** @internal */
  static async computeAsync(call: () => Promise<RawTensor>): Promise<DenseTensor> {
    const { data, shape } = await awaitNative(call);
    return new DenseTensor(data, shape);
  }

  /** Copies flat or nested numbers. Without `shape`, the nesting gives it. */
  static from(data: NestedNumbers, shape?: readonly number[]): DenseTensor {
    const nesting = nestedShape(data);
    const tensor = new DenseTensor(flatten('DenseTensor.from', data, nesting, Float32Array), nesting);
    return shape === undefined ? tensor : tensor.#reshaped('DenseTensor.from', shape);
  }

  /** A tensor of zeros. */
  static zeros(shape: readonly number[]): DenseTensor {
    return new DenseTensor(allocate(Float32Array, elementCount('DenseTensor', shape)), shape);
  }

  /** A tensor of ones. */
  static ones(shape: readonly number[]): DenseTensor {
    return DenseTensor.full(shape, 1);
  }

  /** A tensor filled with `value`. */
  static full(shape: readonly number[], value: number): DenseTensor {
    if (typeof value !== 'number') throw invalidArgument(`DenseTensor.full: expected a number, got ${show(value)}`);
    const tensor = DenseTensor.zeros(shape);
    tensor.data.fill(value);
    return tensor;
  }

  /** The identity matrix. */
  static eye(size: number): DenseTensor {
    const tensor = DenseTensor.zeros([size, size]);
    for (let index = 0; index < size; index++) tensor.data[index * (size + 1)] = 1;
    return tensor;
  }

  /** Normally distributed values. */
  static randn(shape: readonly number[], options: RandnOptions = {}): DenseTensor {
    checkOptionNames('the options of randn', options, ['mean', 'std', 'seed']);
    const mean = checkNumber('mean', options.mean ?? 0);
    const std = checkNumber('std', options.std ?? 1, 0);
    const seed = checkInteger('seed', options.seed ?? Math.floor(Math.random() * Number.MAX_SAFE_INTEGER));
    elementCount('DenseTensor', shape);
    return DenseTensor.compute(() => native().tensorRandn(shape, mean, std, seed));
  }

  /** Joins tensors whose shapes agree on every other axis. */
  static concat(tensors: readonly DenseTensor[], axis = 0): DenseTensor {
    if (!Array.isArray(tensors) || tensors.length === 0) {
      throw invalidArgument(`concat: expected one or more tensors, got ${show(tensors)}`);
    }
    for (const tensor of tensors) checkTensor('concat', tensor);
    const along = (tensors[0] as DenseTensor).#axis('concat', axis);
    return DenseTensor.compute(() => native().tensorConcat(tensors, along));
  }

  /** The number of axes. */
  get rank(): number {
    return this.shape.length;
  }

  /** The number of values. */
  get size(): number {
    return this.data.length;
  }

  /** The elementwise sum. Shapes broadcast as in NumPy. */
  add(other: DenseTensor | number): DenseTensor {
    return this.#arithmetic('add', other);
  }

  /** The elementwise difference, with broadcasting. */
  sub(other: DenseTensor | number): DenseTensor {
    return this.#arithmetic('sub', other);
  }

  /** The elementwise product, with broadcasting. */
  mul(other: DenseTensor | number): DenseTensor {
    return this.#arithmetic('mul', other);
  }

  /** The elementwise quotient, with broadcasting. */
  div(other: DenseTensor | number): DenseTensor {
    return this.#arithmetic('div', other);
  }

  /** `[..., m, k]` times `[..., k, n]`, as `torch.matmul`: leading axes broadcast, and either side may be a vector. */
  matmul(other: DenseTensor | QuantizedTensor): DenseTensor {
    return DenseTensor.compute(() =>
      other instanceof DenseTensor ? native().tensorMatmul(this, other) : productOf(other).forward([this], {}),
    );
  }

  /** {@link matmul} off the main thread. It copies its operands first, so they may change meanwhile. */
  matmulAsync(other: DenseTensor | QuantizedTensor): Promise<DenseTensor> {
    return DenseTensor.computeAsync(() =>
      other instanceof DenseTensor
        ? native().tensorMatmulAsync(this, other)
        : productOf(other).forwardAsync([this], {}),
    );
  }

  /** Swaps two axes, by default the last two. */
  transpose(first = -2, second = -1): DenseTensor {
    const axes = [this.#axis('transpose', first), this.#axis('transpose', second)] as const;
    return DenseTensor.compute(() => native().tensorTranspose(this, ...axes));
  }

  /** The same values under another shape, in which one length may be -1. Both tensors share their `data`. */
  reshape(shape: readonly number[]): DenseTensor {
    return this.#reshaped('reshape', shape);
  }

  /** Copies the indexes from `start` up to `end` along `axis`. Bounds work as in `Array.prototype.slice`. */
  slice(axis: number, start = 0, end?: number): DenseTensor {
    const along = this.#axis('slice', axis);
    const length = this.shape[along] as number;
    const clamped = (name: string, index: number) => {
      if (!Number.isInteger(index)) throw invalidArgument(`slice: ${name} must be an integer, got ${show(index)}`);
      return index < 0 ? Math.max(length + index, 0) : Math.min(index, length);
    };
    const from = clamped('start', start);
    const to = Math.max(from, clamped('end', end ?? length));
    return DenseTensor.compute(() => native().tensorSlice(this, along, from, to));
  }

  /** Softmax along `axis`. */
  softmax(axis = -1): DenseTensor {
    const along = this.#axis('softmax', axis);
    return DenseTensor.compute(() => native().tensorAlongAxis('softmax', this, along));
  }

  /** {@link softmax} with no allocation: overwrites and returns `out`, another tensor of the same shape. */
  softmaxInto(out: DenseTensor, axis = -1): DenseTensor {
    const along = this.#axis('softmax', axis);
    callNative(() => native().tensorSoftmaxInto(checkTensor('softmaxInto', out), this, along));
    return out;
  }

  /** Sums along `axis`. Without one, the sum of all values, which {@link item} reads. */
  sum(axis?: number, options?: ReduceOptions): DenseTensor {
    return this.#reduce('sum', axis, options);
  }

  /** Means along `axis`, or the mean of all values. */
  mean(axis?: number, options?: ReduceOptions): DenseTensor {
    return this.#reduce('mean', axis, options);
  }

  /** The largest values along `axis`, or the largest of all. */
  max(axis?: number, options?: ReduceOptions): DenseTensor {
    return this.#reduce('max', axis, options);
  }

  /** The index of the first largest value along `axis`, or in `data`. */
  argmax(axis?: number, options?: ReduceOptions): DenseTensor {
    return this.#reduce('argmax', axis, options);
  }

  /** Applies an activation function to each value. */
  activate(activation: Activation): DenseTensor {
    checkChoice('activation', activation, ACTIVATIONS);
    return DenseTensor.compute(() => native().tensorActivate(activation, this));
  }

  /** Applies `transform` to each value and its index in `data`. */
  map(transform: (value: number, index: number) => number): DenseTensor {
    if (typeof transform !== 'function') throw invalidArgument(`map: expected a function, got ${show(transform)}`);
    return new DenseTensor(this.data.map(transform), this.shape);
  }

  /** The value of a tensor that has exactly one. */
  item(): number {
    if (this.size !== 1) throw invalidArgument(`item: shape ${showShape(this.shape)} holds ${this.size} values, not 1`);
    return this.data[0] as number;
  }

  /** The values as nested arrays. */
  toArray(): NestedArray {
    const nest = (axis: number, offset: number): NestedArray => {
      const length = this.shape[axis];
      if (length === undefined) return this.data[offset] as number;
      return Array.from({ length }, (_, index) => nest(axis + 1, offset * length + index));
    };
    return nest(0, 0);
  }

  /** What `JSON.stringify` writes: the arguments of {@link DenseTensor.from}. */
  toJSON(): { data: number[]; shape: readonly number[] } {
    return { data: Array.from(this.data), shape: this.shape };
  }

  /** The shape and the values, shortened if there are many. `console.log` prints the same. */
  toString(): string {
    return formatTensor(this.shape, this.data);
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](depth: number): string {
    return depth < 0 ? `DenseTensor ${showShape(this.shape)}` : this.toString();
  }

  #axis(operation: string, axis: number): number {
    if (Number.isInteger(axis) && axis >= -this.rank && axis < this.rank) return axis < 0 ? axis + this.rank : axis;
    throw invalidArgument(`${operation}: shape ${showShape(this.shape)} has no axis ${show(axis)}`);
  }

  #reshaped(operation: string, shape: readonly number[]): DenseTensor {
    const free = Array.isArray(shape) ? shape.indexOf(-1) : -1;
    const known = elementCount(operation, free < 0 ? shape : shape.with(free, 1));
    if (free < 0 ? known !== this.size : this.size % known !== 0) {
      const from = `${this.size} values of shape ${showShape(this.shape)}`;
      throw invalidArgument(`${operation}: ${from} do not fit shape ${showShape(shape)}`);
    }
    return new DenseTensor(this.data, free < 0 ? shape : shape.with(free, this.size / known));
  }

  #arithmetic(operation: string, other: DenseTensor | number): DenseTensor {
    const right = typeof other === 'number' ? DenseTensor.from(other) : checkTensor(operation, other);
    return DenseTensor.compute(() => native().tensorArithmetic(operation, this, right));
  }

  #reduce(operation: string, axis: number | undefined, options: ReduceOptions = {}): DenseTensor {
    checkOptionNames(`the options of ${operation}`, options, ['keepDims']);
    const keepDims = checkChoice('keepDims', options.keepDims ?? false, [true, false]);
    const [input, along] = axis === undefined ? [this.reshape([this.size]), 0] : [this, this.#axis(operation, axis)];
    const result = DenseTensor.compute(() => native().tensorAlongAxis(operation, input, along));
    if (!keepDims) return result;
    return result.reshape(this.shape.map((length, index) => (axis === undefined || index === along ? 1 : length)));
  }
}

/** Returns `value` if it is a tensor. @internal */
export function checkTensor(operation: string, value: unknown): DenseTensor {
  if (value instanceof DenseTensor) return value;
  throw invalidArgument(`${operation}: expected a DenseTensor, got ${show(value)}`);
}

// Not `instanceof`: that would make this module and QuantizedTensor's import each other.
function productOf(weight: QuantizedTensor): NativeLayer {
  if (weight?.product !== undefined) return weight.product;
  throw invalidArgument(`matmul: expected a DenseTensor or a QuantizedTensor, got ${show(weight)}`);
}
