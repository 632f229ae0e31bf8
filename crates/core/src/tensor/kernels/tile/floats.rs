//! The inner loop for F32, F16, BF16 and FP8 weights.

use super::{Inputs, prefetch};
use crate::tensor::DType;
use crate::tensor::formats::{BLOCK, E4M3_FACTOR, float_block_bytes};
use crate::tensor::kernels::{Isa, LANES, LINE_BYTES, at, unroll};

/// # Safety
/// As for [`super::multiply`].
#[inline(always)]
pub(super) unsafe fn multiply<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    panels: [*const u8; P],
    (inputs, width, _): Inputs,
    blocks: usize,
) -> [[S::F; P]; T] {
    let dtype = const { DType::ALL[DTYPE] };
    let scales_bytes = if dtype == DType::F8Scaled { 4 * LANES } else { 0 };
    let pair_bytes = (float_block_bytes(dtype) - scales_bytes) / (BLOCK / 2);
    let input_bytes = if S::BF16_DOT && dtype == DType::BF16 { 2 } else { 4 };
    let mut sums = [[isa.splat(0.0); P]; T];
    for block in 0..blocks {
        let (start, mut scales) = (block * float_block_bytes(dtype), [isa.splat(0.0); P]);
        for p in 0..if scales_bytes > 0 { P } else { 0 } {
            // SAFETY: a block of FP8 begins with its scales.
            scales[p] = isa.mul(isa.load(unsafe { at(panels[p], start) }), isa.splat(E4M3_FACTOR));
        }
        for pair in 0..BLOCK / 2 {
            let offset = start + scales_bytes + pair * pair_bytes;
            let first_input = (block * width * BLOCK + 2 * pair) * input_bytes;
            prefetch::<S, P, T, 0>(isa, panels, offset);
            if pair_bytes > LINE_BYTES {
                prefetch::<S, P, T, 1>(isa, panels, offset);
            }
            // SAFETY: `offset` is a pair of columns within a panel, and the inputs are within this block's records.
            unsafe {
                if const { S::BF16_DOT && matches!(DType::ALL[DTYPE], DType::BF16) } {
                    for t in 0..T {
                        let input = isa.splat_int(*at(inputs, first_input + t * BLOCK * input_bytes));
                        for p in 0..P {
                            sums[t][p] = isa.dot_bf16(sums[t][p], isa.load_bytes(at(panels[p], offset)), input);
                        }
                    }
                    continue;
                }
                unroll!(COLUMN in [0, 1] {
                    let mut weights = [isa.splat(0.0); P];
                    for p in 0..P {
                        weights[p] = match dtype {
                            DType::F32 => isa.load(at(panels[p], offset + COLUMN * pair_bytes / 2)),
                            DType::F16 => isa.load_f16(at(panels[p], offset + COLUMN * pair_bytes / 2)),
                            DType::F8Scaled => isa.mul(isa.load_e4m3(at(panels[p], offset + COLUMN * LANES)), scales[p]),
                            _ => {
                                let both = isa.load_bytes(at(panels[p], offset));
                                let high = isa.splat_int(!0xffff);
                                isa.with_bits(if COLUMN == 0 { isa.shift_left(both, 16) } else { isa.and(both, high) })
                            }
                        };
                    }
                    for t in 0..T {
                        let input = isa.splat(*at(inputs, first_input + (t * BLOCK + COLUMN) * input_bytes));
                        for p in 0..P {
                            sums[t][p] = isa.fma(weights[p], input, sums[t][p]);
                            if T > 4 {
                                sums[t][p] = isa.settle(sums[t][p]);
                            }
                        }
                    }
                });
            }
        }
    }
    sums
}
