import { type NativeMatrix, native } from '../addon/index.js';
import { checkChoice } from '../errors/validate.js';
import { ACTIVATIONS, type Activation, checkTensor, type DenseTensor } from './dense-tensor.js';
import { Layer, type LayerCall, pack, type Weight } from './layer.js';

/** A feed-forward block over the last axis. `gate` and `up` are `[in, hidden]`, and `down` is `[hidden, out]`. */
export class FeedForward extends Layer<[x: DenseTensor]> {
  private constructor(activation: Activation, up: Weight, down: Weight, gate?: NativeMatrix) {
    const weights = [pack('FeedForward: up', up), pack('FeedForward: down', down)] as const;
    super(() => native().feedForwardLayer(activation, ...weights, gate), gate ? [...weights, gate] : weights);
  }

  /** `down(silu(gate(x)) * up(x))`, as in Llama. */
  static swiglu(gate: Weight, up: Weight, down: Weight): FeedForward {
    return new FeedForward('silu', up, down, pack('FeedForward: gate', gate));
  }

  /** `down(gelu_tanh(gate(x)) * up(x))`, as in Gemma. */
  static geglu(gate: Weight, up: Weight, down: Weight): FeedForward {
    return new FeedForward('gelu_tanh', up, down, pack('FeedForward: gate', gate));
  }

  /** `down(activation(up(x)))`. */
  static standard(up: Weight, down: Weight, activation: Activation = 'gelu'): FeedForward {
    return new FeedForward(checkChoice('activation', activation, ACTIVATIONS), up, down);
  }

  /** @internal */
  protected check(x: DenseTensor): LayerCall {
    return [[checkTensor('FeedForward', x)], {}];
  }
}
