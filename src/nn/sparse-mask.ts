import { callNative, type NativeMask, native } from '../addon/index.js';
import { checkChoice, checkInteger, checkOptionNames } from '../errors/validate.js';
import { DenseTensor } from './dense-tensor.js';

/** The limit of `sparse_attention.rs`. */
const MAX_SEQ_LEN = 2 ** 26;

/** Which keys each query sees. It is a rule, and takes no memory however long the sequence. */
export class SparseMask {
  /** The number of tokens. */
  readonly seqLen: number;
  /** Whether keys after the query are hidden. */
  readonly causal: boolean;
  /** @internal */
  readonly rule: NativeMask;

  private constructor(rule: NativeMask) {
    this.seqLen = checkInteger('seqLen', rule.seqLen, 0, MAX_SEQ_LEN);
    this.causal = checkChoice('causal', rule.causal, [true, false]);
    this.rule = rule;
  }

  /**
   * Query `i` sees keys `i - window + 1` to `i` if `causal`, and otherwise those with `|i - j| < window`. The first
   * `sinks` keys stay visible outside the window.
   */
  static slidingWindow(seqLen: number, window: number, causal = true, options: { sinks?: number } = {}): SparseMask {
    checkOptionNames('the options of slidingWindow', options, ['sinks']);
    const sinks = checkInteger('sinks', options.sinks ?? 0);
    return new SparseMask({ seqLen, causal, window: checkInteger('window', window, 1), sinks });
  }

  /** A query sees its own block, up to itself if `causal`, and the `blocks - 1` blocks before it. */
  static blockSparse(seqLen: number, blockSize: number, blocks: number, causal = true): SparseMask {
    checkInteger('blockSize', blockSize, 1);
    return new SparseMask({ seqLen, causal, blockSize, blocks: checkInteger('blocks', blocks, 1) });
  }

  /** The number of query and key pairs that are not masked. */
  get nnz(): number {
    return callNative(() => native().maskVisiblePairs(this.rule));
  }

  /** The share of pairs that are masked. */
  get sparsity(): number {
    return this.seqLen === 0 ? 0 : 1 - this.nnz / this.seqLen ** 2;
  }

  /** Whether `query` sees `key`. */
  allows(query: number, key: number): boolean {
    checkInteger('key', key, 0, this.seqLen - 1);
    return this.#keys(checkInteger('query', query, 0, this.seqLen - 1)).some(([from, to]) => from <= key && key < to);
  }

  /** The mask as `[seqLen, seqLen]` to add to scores: 0 where a query sees a key, and minus infinity elsewhere. */
  toDense(): DenseTensor {
    const { seqLen } = this;
    const dense = DenseTensor.full([seqLen, seqLen], -Infinity);
    for (let query = 0; query < seqLen; query++) {
      for (const [from, to] of this.#keys(query)) dense.data.fill(0, query * seqLen + from, query * seqLen + to);
    }
    return dense;
  }

  #keys(query: number): [number, number][] {
    return callNative(() => native().maskKeys(this.rule, query));
  }
}
