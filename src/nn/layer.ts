import { callNative, type LayerOptions, type NativeLayer, type NativeMatrix, native } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { checkTensor, DenseTensor } from './dense-tensor.js';
import { QuantizedTensor } from './quantized-tensor.js';
import { showShape } from './shape.js';

/** An `[in, out]` matrix. A layer copies a `DenseTensor`, so later changes to its `data` do not reach the layer. */
export type Weight = DenseTensor | QuantizedTensor;

/** The checked arguments of one call. @internal */
export type LayerCall = [inputs: readonly DenseTensor[], options: LayerOptions];

/** What all layers have: `forward`, and its twins for loops and for large inputs. */
export abstract class Layer<Arguments extends unknown[]> {
  readonly #layer: NativeLayer;
  /** Held so that the garbage collector goes on counting their memory. @internal */
  protected readonly weights: readonly NativeMatrix[];

  /** @internal */
  protected constructor(build: () => NativeLayer, weights: readonly NativeMatrix[] = []) {
    this.#layer = callNative(build);
    this.weights = weights;
  }

  /** @internal */
  protected abstract check(...call: Arguments): LayerCall;

  /** Runs the layer. */
  forward(...call: Arguments): DenseTensor {
    return DenseTensor.compute(() => this.#layer.forward(...this.check(...call)));
  }

  /** {@link forward} with no allocation: overwrites and returns `out`, which has the result's shape and is no input. */
  forwardInto(out: DenseTensor, ...call: Arguments): DenseTensor {
    callNative(() => this.#layer.forwardInto(checkTensor('forwardInto', out), ...this.check(...call)));
    return out;
  }

  /** {@link forward} off the main thread. It copies its inputs first, so they may change meanwhile. */
  forwardAsync(...call: Arguments): Promise<DenseTensor> {
    return DenseTensor.computeAsync(() => this.#layer.forwardAsync(...this.check(...call)));
  }
}

/** `weight` in the kernels' layout. @internal */
export function pack(name: string, weight: Weight): NativeMatrix {
  if (weight instanceof QuantizedTensor) return weight.matrix;
  if (weight instanceof DenseTensor && weight.rank === 2) return callNative(() => native().packMatrix(weight));
  const got = weight instanceof DenseTensor ? `shape ${showShape(weight.shape)}` : show(weight);
  throw invalidArgument(`${name} must be a DenseTensor or QuantizedTensor of shape [in, out], got ${got}`);
}
