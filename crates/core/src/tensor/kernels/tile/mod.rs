//! The inner loops of a matrix product: `P` panels of weights times `T` tokens, summed in registers.

mod block;
mod floats;
mod quantized;
mod staged;

use super::activations::Form;
use super::{Cache, Isa, KernelSet, LANES};
use crate::tensor::DType;

/// How far ahead of the reads weights are requested. The hardware's own prefetcher stops at page borders.
const NEAR_BYTES: usize = 1280;
const FAR_BYTES: usize = 8192;

/// Requests the weights that will be read some time after cache line number `LINE` from `offset`.
#[inline(always)]
fn prefetch<S: Isa, const P: usize, const T: usize, const LINE: usize>(isa: S, panels: [*const u8; P], offset: usize) {
    for p in 0..P {
        // With four streams memory is the limit, and the second level can wait for more lines at once.
        let into = if P == 4 { Cache::Second } else { Cache::First };
        isa.prefetch::<LINE>(panels[p].wrapping_add(offset + NEAR_BYTES), into);
        // Tiles with more arithmetic or fewer streams keep too few lines on their way to hide memory's delay.
        if const { T > 4 || !S::WIDE } {
            isa.prefetch::<LINE>(panels[p].wrapping_add(offset + FAR_BYTES), Cache::Second);
        }
    }
}

/// Multiplies the first `P` `panels`, of type `DType::ALL[DTYPE]`, with one tile of `inputs` into `out`, `[panel][token]`.
/// Where the inputs are `paired`, each odd slot is the remainder of the one before, and only the sum of their results counts.
///
/// # Safety
/// Each panel must hold `blocks` blocks, and `inputs` `blocks * T` records of the form that the type takes on `S`.
#[inline(always)]
pub(super) unsafe fn multiply<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    panels: &[*const u8],
    (inputs, paired): (*const u8, bool),
    blocks: usize,
    out: &mut [[[f32; LANES]; 8]],
) {
    let (panels, out) = (panels.as_chunks::<P>().0[0], &mut out.as_chunks_mut::<P>().0[0]);
    isa.enter(
        #[inline(always)]
        || {
            // SAFETY: the caller's promise.
            let sums = unsafe { multiply_part::<S, DTYPE, P, T>(isa, panels, (inputs, T, paired), blocks) };
            for t in 0..T {
                for p in 0..P {
                    out[p][t] = isa.store(sums[t][p]);
                }
            }
        },
    );
}

/// Like [`multiply`] for one panel and a tile of any width, into `out`, `[token]`. Sets with [`Isa::REGISTERS`] have it
/// for block formats only.
///
/// # Safety
/// As for [`multiply`].
#[inline(always)]
pub(super) unsafe fn multiply_any<S: Isa, const DTYPE: usize>(
    isa: S,
    panel: *const u8,
    inputs: Inputs,
    blocks: usize,
    out: &mut [[f32; LANES]],
) {
    if const { S::REGISTERS } {
        isa.enter(
            #[inline(always)]
            // SAFETY: the caller's promise.
            || unsafe { staged::Stage::<S, DTYPE>::multiply(isa, panel, inputs, blocks, out) },
        );
    } else {
        let (records, width, _) = inputs;
        let record_bytes =
            4 * Form::for_weights(KernelSet::SCALAR, DType::ALL[DTYPE], Default::default()).record_words();
        for (slot, out) in out[..width].iter_mut().enumerate() {
            // SAFETY: the caller's promise, for one slot of the tile.
            *out = isa.store(unsafe {
                multiply_one::<S, DTYPE>(isa, panel, (records.add(slot * record_bytes), width, false), blocks)
            });
        }
    }
}

/// The records of some tokens, the width of the tile that they are in, and whether they are paired.
type Inputs = (*const u8, usize, bool);

/// # Safety
/// As for [`multiply`].
#[inline(never)]
unsafe fn multiply_one<S: Isa, const DTYPE: usize>(isa: S, panel: *const u8, inputs: Inputs, blocks: usize) -> S::F {
    // SAFETY: the caller's promise.
    unsafe { multiply_part::<S, DTYPE, 1, 1>(isa, [panel], inputs, blocks)[0][0] }
}

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn multiply_part<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    panels: [*const u8; P],
    inputs: Inputs,
    blocks: usize,
) -> [[S::F; P]; T] {
    // SAFETY: the caller's promise.
    unsafe {
        if const { !DType::ALL[DTYPE].is_integer() } {
            floats::multiply::<S, DTYPE, P, T>(isa, panels, inputs, blocks)
        } else {
            quantized::Tile::<S, DTYPE, P, T>::multiply(isa, panels, inputs, blocks)
        }
    }
}
