import { native } from '../addon/index.js';
import { checkInteger, checkNumber, checkOptionNames } from '../errors/validate.js';
import { checkTensor, type DenseTensor } from './dense-tensor.js';
import { Layer, type LayerCall } from './layer.js';

/** Options of `RoPE.forward`. */
export interface RoPEOptions {
  /** The position of the first token. Default 0. */
  offset?: number;
}

/**
 * Rotary positions for `x` of shape `[batch, heads, seq, headDim]`. As in `transformers`, element `i` of a head turns
 * with element `i + headDim / 2`.
 */
export class RoPE extends Layer<[x: DenseTensor, options?: RoPEOptions]> {
  /** The width of a head. */
  readonly headDim: number;
  /** Positions from this one on are refused. */
  readonly maxPositions: number;
  /** The base of the frequencies. */
  readonly theta: number;

  constructor(headDim: number, maxPositions: number, theta = 10_000) {
    checkInteger('headDim', headDim, 2);
    checkInteger('maxPositions', maxPositions, 1);
    checkNumber('theta', theta);
    super(() => native().ropeLayer({ headDim, maxPositions, theta }));
    this.headDim = headDim;
    this.maxPositions = maxPositions;
    this.theta = theta;
  }

  /** @internal */
  protected check(x: DenseTensor, options: RoPEOptions = {}): LayerCall {
    checkOptionNames('the options of RoPE', options, ['offset']);
    return [[checkTensor('RoPE', x)], { offset: checkInteger('offset', options.offset ?? 0) }];
  }
}
