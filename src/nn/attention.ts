import { native } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkInteger, checkOptionNames, show } from '../errors/validate.js';
import { checkTensor, DenseTensor } from './dense-tensor.js';
import { Layer, type LayerCall, pack, type Weight } from './layer.js';
import { RoPE } from './rope.js';
import { SparseMask } from './sparse-mask.js';

/** The weights and heads of a {@link MultiHeadAttention}. */
export interface AttentionConfig {
  /** `[in, numHeads * headDim]`. */
  wq: Weight;
  /** `[in, numKeyValueHeads * headDim]`. */
  wk: Weight;
  /** `[in, numKeyValueHeads * headDim]`. */
  wv: Weight;
  /** `[numHeads * headDim, out]`. */
  wo: Weight;
  /** Query heads. */
  numHeads: number;
  /** Divides `numHeads`, which is the default. */
  numKeyValueHeads?: number;
  /** Rotates queries and keys. Default: no positions. */
  rope?: RoPE;
}

/** Options of `MultiHeadAttention.forward`. */
export interface AttentionOptions {
  /** Hides keys after the query, besides what `mask` hides. Default: true, or what a `SparseMask` says. */
  causal?: boolean;
  /**
   * A pattern, whose masked keys cost nothing, or a tensor to add to the scores, where minus infinity hides a key:
   * `[seq, seq]`, `[batch, seq, seq]` or `[batch, heads, seq, seq]`, with 1 for any length.
   */
  mask?: SparseMask | DenseTensor;
}

/** Self-attention from `[batch, seq, in]` to `[batch, seq, out]`. The batch axis may be left out. */
export class MultiHeadAttention extends Layer<[x: DenseTensor, options?: AttentionOptions]> {
  constructor(config: AttentionConfig) {
    const names = ['wq', 'wk', 'wv', 'wo', 'numHeads', 'numKeyValueHeads', 'rope'];
    checkOptionNames('the config of MultiHeadAttention', config, names);
    const { numHeads, numKeyValueHeads = numHeads, rope } = config;
    checkInteger('numHeads', numHeads, 1);
    checkInteger('numKeyValueHeads', numKeyValueHeads, 1);
    if (rope !== undefined && !(rope instanceof RoPE)) throw invalidArgument(`rope must be a RoPE, got ${show(rope)}`);
    const packed = (name: 'wq' | 'wk' | 'wv' | 'wo') => pack(`MultiHeadAttention: ${name}`, config[name]);
    const weights = [packed('wq'), packed('wk'), packed('wv'), packed('wo')] as const;
    super(() => native().attentionLayer(...weights, numHeads, numKeyValueHeads, rope), weights);
  }

  /** @internal */
  protected check(x: DenseTensor, options: AttentionOptions = {}): LayerCall {
    checkTensor('MultiHeadAttention', x);
    checkOptionNames('the options of MultiHeadAttention', options, ['causal', 'mask']);
    const { mask } = options;
    const causal = checkChoice('causal', options.causal ?? !(mask instanceof SparseMask), [true, false]);
    if (mask === undefined) return [[x], { causal }];
    if (mask instanceof SparseMask) return [[x], { mask: { ...mask.rule, causal: causal || mask.causal } }];
    if (mask instanceof DenseTensor) return [[x, mask], { causal }];
    throw invalidArgument(`mask must be a SparseMask or a DenseTensor, got ${show(mask)}`);
  }
}

/**
 * `softmax(q k^T / sqrt(headDim)) v` under a mask, skipping what it hides. Tensors are `[batch, heads, seq, headDim]`;
 * `k` and `v` may have fewer heads, which neighbouring query heads then share.
 */
export class SparseAttention extends Layer<[q: DenseTensor, k: DenseTensor, v: DenseTensor]> {
  /** The keys that each query sees. */
  readonly mask: SparseMask;

  constructor(mask: SparseMask) {
    if (!(mask instanceof SparseMask)) throw invalidArgument(`SparseAttention needs a SparseMask, got ${show(mask)}`);
    super(() => native().sparseAttentionLayer(mask.rule));
    this.mask = mask;
  }

  /** @internal */
  protected check(q: DenseTensor, k: DenseTensor, v: DenseTensor): LayerCall {
    return [[q, k, v].map((tensor) => checkTensor('SparseAttention', tensor)), {}];
  }
}
