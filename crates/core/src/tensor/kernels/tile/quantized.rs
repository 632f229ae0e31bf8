//! The inner loop for block formats: bytes times bytes into i32, scaled into f32 at the end of each group.

use super::block::Format;
use super::{Inputs, prefetch};
use crate::tensor::formats::Packing;
use crate::tensor::kernels::activations::ByteRecord;
use crate::tensor::kernels::{Isa, LINE_BYTES, at, unroll};

/// The running sums of `P` panels of type `DType::ALL[DTYPE]` and `T` tokens.
pub(super) struct Tile<S: Isa, const DTYPE: usize, const P: usize, const T: usize> {
    sums: [[S::F; P]; T],
    /// Of the current group.
    totals: [[S::I; P]; T],
    /// Of the last few steps, on sets that sum into i16.
    narrow: [[S::I; P]; T],
    /// The current block of each panel, and the scales of its unit.
    blocks: [*const u8; P],
    headers: [(S::F, S::F); P],
    paired: bool,
}

impl<S: Isa, const DTYPE: usize, const P: usize, const T: usize> Tile<S, DTYPE, P, T> {
    const PACKING: Packing = Format::<S, DTYPE>::PACKING;
    const GROUP_STEPS: usize = Format::<S, DTYPE>::GROUP_STEPS;

    /// # Safety
    /// As for [`super::multiply`].
    #[inline(always)]
    pub unsafe fn multiply(
        isa: S,
        panels: [*const u8; P],
        (mut inputs, width, paired): Inputs,
        blocks: usize,
    ) -> [[S::F; P]; T] {
        let (sums, zeros) = ([[isa.splat(0.0); P]; T], [[isa.splat_int(0); P]; T]);
        let headers = [(isa.splat(0.0), isa.splat(0.0)); P];
        let mut tile = Self { sums, totals: zeros, narrow: zeros, blocks: panels, headers, paired };
        for _ in 0..blocks / const { Self::PACKING.blocks_per_unit() } {
            for p in 0..P {
                // SAFETY: the panels have this many units.
                tile.headers[p] = unsafe { Format::<S, DTYPE>::header(isa, tile.blocks[p]) };
            }
            tile.advance(const { Self::PACKING.header_bytes() });
            for _ in 0..const { Self::PACKING.blocks_per_unit() } {
                // SAFETY: the inputs and the panels advance together, one block at a time, for `blocks` blocks.
                unsafe {
                    let records = at(inputs, 0);
                    unroll!(STEP in [0, 1, 2, 3, 4, 5, 6, 7] {
                        tile.step::<STEP>(isa, records);
                    });
                }
                inputs = inputs.wrapping_add(width * size_of::<ByteRecord>());
                tile.advance(const { Self::PACKING.block_bytes() });
            }
        }
        tile.sums
    }

    #[inline(always)]
    fn advance(&mut self, bytes: usize) {
        for p in 0..P {
            self.blocks[p] = self.blocks[p].wrapping_add(bytes);
        }
    }

    /// Adds the products of four columns.
    ///
    /// # Safety
    /// The current blocks must be readable.
    #[inline(always)]
    unsafe fn step<const STEP: usize>(&mut self, isa: S, records: &[ByteRecord; T]) {
        if const { STEP * LINE_BYTES < Self::PACKING.block_bytes() } {
            prefetch::<S, P, T, STEP>(isa, self.blocks, 0);
        }
        if const { STEP == 7 && 8 * LINE_BYTES < Self::PACKING.block_bytes() } {
            prefetch::<S, P, T, 8>(isa, self.blocks, 0);
        }
        let (group, zero) = (STEP / Self::GROUP_STEPS, isa.splat_int(0));
        let mut weights = [zero; P];
        for p in 0..P {
            // SAFETY: the caller's promise.
            weights[p] = unsafe { Format::<S, DTYPE>::levels::<STEP>(isa, self.blocks[p]) };
        }
        for t in 0..T {
            if const { STEP.is_multiple_of(Self::GROUP_STEPS) } {
                self.totals[t] = [Format::<S, DTYPE>::offset(isa, &records[t], group); P];
            }
            for p in 0..P {
                let (total, narrow) = (&mut self.totals[t][p], &mut self.narrow[t][p]);
                Format::<S, DTYPE>::accumulate::<STEP>(isa, total, narrow, weights[p], &records[t]);
            }
        }
        if const { (STEP + 1).is_multiple_of(Self::GROUP_STEPS) } {
            // SAFETY: the caller's promise.
            unsafe { self.close_group(isa, records, group) };
        }
    }

    /// Scales a group's integer totals into the sums.
    ///
    /// # Safety
    /// As for [`Self::step`].
    #[inline(always)]
    unsafe fn close_group(&mut self, isa: S, records: &[ByteRecord; T], group: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            if const { T.is_multiple_of(2) } && self.paired {
                self.close_slots::<2>(isa, records, group);
            } else {
                self.close_slots::<1>(isa, records, group);
            }
        }
    }

    /// Scales the totals of each `PARTS` slots into the first one's sum.
    ///
    /// # Safety
    /// As for [`Self::step`].
    #[inline(always)]
    unsafe fn close_slots<const PARTS: usize>(&mut self, isa: S, records: &[ByteRecord; T], group: usize) {
        for p in 0..P {
            // SAFETY: the caller's promise.
            let scales = unsafe { Format::<S, DTYPE>::scales(isa, self.blocks[p], self.headers[p], group) };
            for token in 0..T / PARTS {
                let (t, last) = (token * PARTS, (token + 1) * PARTS - 1);
                let (sum, totals) = (&mut self.sums[t][p], (self.totals[t][p], self.totals[last][p]));
                *sum = Format::<S, DTYPE>::close::<PARTS>(isa, *sum, totals, scales, &records[t..], group);
            }
        }
    }
}
