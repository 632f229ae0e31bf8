import { native } from '../addon/index.js';

/** A tensor as it crosses into and out of the addon. */
export interface RawTensor {
  readonly shape: readonly number[];
  readonly data: Float32Array;
}

/** Weights repacked for the kernels. */
export interface NativeMatrix {
  readonly bytes: number;
  dequantize(): RawTensor;
}

/** A layer: a function of one or more tensors. */
export interface NativeLayer {
  forward(inputs: readonly RawTensor[], options: NativeLayerOptions): RawTensor;
  forwardAsync(inputs: readonly RawTensor[], options: NativeLayerOptions): Promise<RawTensor>;
}

/** What a call of a layer takes besides tensors. */
export interface NativeLayerOptions {
  offset?: number;
  causal?: boolean;
  mask?: NativeMask;
}

/** Which keys a query sees. */
export interface NativeMask {
  seqLen: number;
  causal: boolean;
  window?: number;
  sinks?: number;
  blockSize?: number;
  blocks?: number;
}

/** The arguments of `new RoPE`. */
export interface NativeRope {
  headDim: number;
  maxPositions: number;
  theta: number;
}

interface NnAddon {
  tensorRandn(shape: readonly number[], mean: number, std: number, seed: number): RawTensor;
  tensorArithmetic(operation: string, left: RawTensor, right: RawTensor): RawTensor;
  tensorMatmul(left: RawTensor, right: RawTensor): RawTensor;
  tensorMatmulAsync(left: RawTensor, right: RawTensor): Promise<RawTensor>;
  tensorTranspose(tensor: RawTensor, first: number, second: number): RawTensor;
  tensorSlice(tensor: RawTensor, axis: number, start: number, end: number): RawTensor;
  tensorConcat(tensors: readonly RawTensor[], axis: number): RawTensor;
  tensorAlongAxis(operation: string, tensor: RawTensor, axis: number): RawTensor;
  tensorActivate(activation: string, tensor: RawTensor): RawTensor;
  packMatrix(tensor: RawTensor, quantize?: string): NativeMatrix;
  linearLayer(weight: NativeMatrix): NativeLayer;
  normLayer(centre: boolean, weight: RawTensor, bias: RawTensor | undefined, eps: number): NativeLayer;
  ropeLayer(rope: NativeRope): NativeLayer;
  feedForwardLayer(activation: string, up: NativeMatrix, down: NativeMatrix, gate?: NativeMatrix): NativeLayer;
  attentionLayer(
    wq: NativeMatrix,
    wk: NativeMatrix,
    wv: NativeMatrix,
    wo: NativeMatrix,
    heads: number,
    kvHeads: number,
    rope?: NativeRope,
  ): NativeLayer;
  sparseAttentionLayer(mask: NativeMask): NativeLayer;
  maskVisiblePairs(mask: NativeMask): number;
  maskKeys(mask: NativeMask, query: number): [start: number, end: number][];
  readSafetensors(path: string): Promise<{ name: string; tensor: RawTensor }[]>;
  writeSafetensors(path: string, tensors: readonly { name: string; tensor: RawTensor }[]): Promise<void>;
}

/** The part of the addon behind `tokenloom/nn`. */
export const addon = (): NnAddon => native<NnAddon>();
