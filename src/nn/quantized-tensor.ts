import { callNative, type NativeLayer, type NativeMatrix, native } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice } from '../errors/validate.js';
import { checkTensor, DenseTensor } from './dense-tensor.js';
import { showShape } from './shape.js';

/** A weight matrix in 8 or 4 bits with a scale for each 32 inputs: the formats of the `quantize` load option. */
export class QuantizedTensor {
  /** `[in, out]`. */
  readonly shape: readonly number[];
  /** The precision of the weights. */
  readonly type: 'int8' | 'int4';
  /** @internal */
  readonly matrix: NativeMatrix;
  /** Multiplies by the matrix. @internal */
  readonly product: NativeLayer;

  private constructor(tensor: DenseTensor, type: 'int8' | 'int4') {
    this.shape = tensor.shape;
    this.type = type;
    this.matrix = callNative(() => native().packMatrix(tensor, type));
    this.product = callNative(() => native().linearLayer(this.matrix));
  }

  /** Quantizes a matrix of shape `[in, out]`. */
  static from(tensor: DenseTensor, type: 'int8' | 'int4'): QuantizedTensor {
    if (checkTensor('QuantizedTensor.from', tensor).rank !== 2) {
      throw invalidArgument(`QuantizedTensor.from: expected a matrix [in, out], got shape ${showShape(tensor.shape)}`);
    }
    return new QuantizedTensor(tensor, checkChoice('the quantization type', type, ['int8', 'int4']));
  }

  /** The memory that it takes, scales and padding included. */
  get memoryBytes(): number {
    return this.matrix.bytes;
  }

  /** How many times smaller it is than the same matrix in f32. */
  get compressionRatio(): number {
    return this.shape.reduce((bytes, length) => bytes * length, Float32Array.BYTES_PER_ELEMENT) / this.memoryBytes;
  }

  /** The values that the quantized weights stand for. */
  dequantize(): DenseTensor {
    return DenseTensor.compute(() => this.matrix.dequantize());
  }

  /** Its shape, precision and size. */
  toString(): string {
    return `QuantizedTensor ${showShape(this.shape)} ${this.type}, ${this.memoryBytes} bytes`;
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return this.toString();
  }
}
