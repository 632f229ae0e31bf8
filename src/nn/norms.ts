import { native } from '../addon/index.js';
import { checkNumber } from '../errors/validate.js';
import { checkTensor, type DenseTensor } from './dense-tensor.js';
import { Layer, type LayerCall } from './layer.js';

/** `x / sqrt(mean(x^2) + eps) * weight`, over the last axis. */
export class RMSNorm extends Layer<[x: DenseTensor]> {
  /** `weight` is a vector as long as that axis. */
  constructor(weight: DenseTensor, eps = 1e-6) {
    super(() => native().normLayer(false, checkTensor('RMSNorm', weight), undefined, checkNumber('eps', eps, 0)));
  }

  /** @internal */
  protected check(x: DenseTensor): LayerCall {
    return [[checkTensor('RMSNorm', x)], {}];
  }
}

/** `(x - mean(x)) / sqrt(variance(x) + eps) * weight + bias`, over the last axis. */
export class LayerNorm extends Layer<[x: DenseTensor]> {
  /** `weight` and `bias` are vectors as long as that axis. */
  constructor(weight: DenseTensor, bias?: DenseTensor, eps = 1e-5) {
    if (bias !== undefined) checkTensor('LayerNorm', bias);
    super(() => native().normLayer(true, checkTensor('LayerNorm', weight), bias, checkNumber('eps', eps, 0)));
  }

  /** @internal */
  protected check(x: DenseTensor): LayerCall {
    return [[checkTensor('LayerNorm', x)], {}];
  }
}
