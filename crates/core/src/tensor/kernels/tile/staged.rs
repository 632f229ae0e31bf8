//! The inner loop for block formats where registers hold the sums of only a few tokens. Each block is unpacked once, onto
//! the stack, and many tokens then pass it a few at a time. Their float sums stay in memory.

use std::hint::black_box;

use super::block::Format;
use super::{Inputs, prefetch};
use crate::tensor::formats::Packing;
use crate::tensor::kernels::activations::ByteRecord;
use crate::tensor::kernels::{Isa, LANES, LINE_BYTES, unroll};

/// One unpacked block of a panel of type `DType::ALL[DTYPE]`.
pub(super) struct Stage<S: Isa, const DTYPE: usize> {
    /// Of each step, or on sets with [`Isa::MATRIX_DOT`] of each two.
    levels: [S::I; 8],
    /// With [`Self::PARTED`]: the signs of each step, and what the totals start from.
    signs: [S::I; 8],
    start: S::I,
    /// The scales and minimums of each group.
    scales: [(S::F, S::F); 2],
}

impl<S: Isa, const DTYPE: usize> Stage<S, DTYPE> {
    const PACKING: Packing = Format::<S, DTYPE>::PACKING;
    const GROUP_STEPS: usize = Format::<S, DTYPE>::GROUP_STEPS;
    /// Whether `levels` holds the sizes alone. Such formats have one group in a block.
    const PARTED: bool = S::PARTS_SIGNS && Format::<S, DTYPE>::SIGNED && Self::GROUP_STEPS == 8;

    /// Multiplies `panel` with a tile into `sums`, which has a vector for each slot. With [`Isa::MATRIX_DOT`] the tile's
    /// width is even.
    ///
    /// # Safety
    /// As for [`super::multiply`].
    #[inline(always)]
    pub unsafe fn multiply(isa: S, panel: *const u8, inputs: Inputs, blocks: usize, sums: &mut [[f32; LANES]]) {
        let (inputs, width, paired) = inputs;
        // SAFETY: the caller's promise.
        let mut records = unsafe { std::slice::from_raw_parts(inputs.cast::<ByteRecord>(), blocks * width) };
        let (sums, mut block, zero) = (&mut sums[..width], panel, isa.splat(0.0));
        sums.fill([0.0; LANES]);
        let zeros = [isa.splat_int(0); 8];
        let mut stage = Self { levels: zeros, signs: zeros, start: zeros[0], scales: [(zero, zero); 2] };
        for _ in 0..blocks / const { Self::PACKING.blocks_per_unit() } {
            // SAFETY: the panel has this many units.
            let header = unsafe { Format::<S, DTYPE>::header(isa, block) };
            block = block.wrapping_add(const { Self::PACKING.header_bytes() });
            for _ in 0..const { Self::PACKING.blocks_per_unit() } {
                // SAFETY: `block` advances through the panel, one block at a time, for `blocks` blocks.
                unsafe { stage.unpack(isa, block, header) };
                block = block.wrapping_add(const { Self::PACKING.block_bytes() });
                // Left in sight, the stage would be loaded into registers that the sums need.
                let stage = &*black_box(&mut stage);
                let own;
                (own, records) = records.split_at(width);
                let ((fours, rest), (four_sums, rest_sums)) = (own.as_chunks::<4>(), sums.as_chunks_mut::<4>());
                for (records, sums) in fours.iter().zip(four_sums) {
                    stage.add(isa, records, paired, sums);
                }
                if let (Some(records), Some(sums)) = (rest.first_chunk::<2>(), rest_sums.first_chunk_mut()) {
                    stage.add(isa, records, paired, sums);
                }
                if let (true, Some(records), Some(sums)) =
                    (!S::MATRIX_DOT && width % 2 == 1, rest.last_chunk::<1>(), rest_sums.last_chunk_mut())
                {
                    stage.add(isa, records, false, sums);
                }
            }
        }
    }

    /// # Safety
    /// The block must be readable.
    #[inline(always)]
    unsafe fn unpack(&mut self, isa: S, block: *const u8, header: (S::F, S::F)) {
        let mut shortfall = isa.splat_int(0);
        unroll!(STEP in [0, 1, 2, 3, 4, 5, 6, 7] {
            if const { STEP * LINE_BYTES < Self::PACKING.block_bytes() } {
                prefetch::<S, 1, 8, STEP>(isa, [block], 0);
            }
            // SAFETY: the caller's promise.
            self.levels[STEP] = unsafe { Format::<S, DTYPE>::levels::<STEP>(isa, block) };
            if const { Self::PARTED } {
                let [sizes, signs] = isa.part_signs(self.levels[STEP]);
                (self.levels[STEP], self.signs[STEP]) = (sizes, signs);
                // Eight steps of two sizes fit an i16.
                shortfall = isa.dot(shortfall, sizes, signs);
            }
            if const { S::MATRIX_DOT && STEP % 2 == 1 } {
                let steps = &mut self.levels.as_chunks_mut().0[STEP / 2];
                *steps = isa.pair_steps(*steps);
            }
        });
        if const { Self::PARTED } {
            // Minus the sum, in two's complement.
            self.start =
                isa.add_int(isa.xor(isa.widen_add(isa.splat_int(0), shortfall), isa.splat_int(-1)), isa.splat_int(1));
        }
        if const { 8 * LINE_BYTES < Self::PACKING.block_bytes() } {
            prefetch::<S, 1, 8, 8>(isa, [block], 0);
        }
        for group in 0..8 / Self::GROUP_STEPS {
            // SAFETY: the caller's promise.
            self.scales[group] = unsafe { Format::<S, DTYPE>::scales(isa, block, header, group) };
        }
    }

    /// Adds the products of this block and `T` slots to their `sums`.
    #[inline(always)]
    fn add<const T: usize>(&self, isa: S, records: &[ByteRecord; T], paired: bool, sums: &mut [[f32; LANES]; T]) {
        let [mut totals, mut narrow] = [[isa.splat_int(0); T]; 2];
        unroll!(STEP in [0, 1, 2, 3, 4, 5, 6, 7] {
            let (group, levels) = (STEP / Self::GROUP_STEPS, self.levels[STEP]);
            for t in 0..T {
                if const { STEP.is_multiple_of(Self::GROUP_STEPS) } {
                    totals[t] = if const { Self::PARTED } { self.start } else { isa.splat_int(0) };
                }
                if const { Self::PARTED } {
                    totals[t] = isa.dot_parted(totals[t], [levels, self.signs[STEP]], isa.splat_int(records[t].quants[STEP]));
                } else if const { !S::MATRIX_DOT } {
                    Format::<S, DTYPE>::accumulate::<STEP>(isa, &mut totals[t], &mut narrow[t], levels, &records[t]);
                }
            }
            if const { S::MATRIX_DOT && STEP % 2 == 1 } {
                self.add_two_steps::<T, STEP>(isa, records, &mut totals);
            }
            if const { (STEP + 1).is_multiple_of(Self::GROUP_STEPS) } {
                if paired {
                    self.close::<T, 2>(isa, totals, records, group, sums);
                } else {
                    self.close::<T, 1>(isa, totals, records, group, sums);
                }
            }
        });
    }

    /// Adds the products of `STEP` and the one before, for two tokens at a time. These sums are exact too, so the bits
    /// are those of the other tiles.
    #[inline(always)]
    fn add_two_steps<const T: usize, const STEP: usize>(
        &self,
        isa: S,
        records: &[ByteRecord; T],
        totals: &mut [S::I; T],
    ) {
        let weights = self.levels.as_chunks().0[STEP / 2];
        for (totals, records) in totals.as_chunks_mut().0.iter_mut().zip(records.as_chunks::<2>().0) {
            let inputs = [records[0].quants.as_chunks().0[STEP / 2], records[1].quants.as_chunks().0[STEP / 2]];
            *totals = isa.dot_matrix(*totals, weights, inputs);
            if const { (STEP + 1).is_multiple_of(Self::GROUP_STEPS) } {
                *totals = isa.part_tokens(*totals);
            }
        }
    }

    #[inline(always)]
    fn close<const T: usize, const PARTS: usize>(
        &self,
        isa: S,
        mut totals: [S::I; T],
        records: &[ByteRecord; T],
        group: usize,
        sums: &mut [[f32; LANES]; T],
    ) {
        for token in 0..T / PARTS {
            let (t, last) = (token * PARTS, (token + 1) * PARTS - 1);
            // Added last: at the start, they would take the registers of the i16 sums.
            for slot in t..t + PARTS {
                totals[slot] = isa.add_int(totals[slot], Format::<S, DTYPE>::offset(isa, &records[slot], group));
            }
            let (sum, totals) = (isa.load(&sums[t]), (totals[t], totals[last]));
            sums[t] = isa.store(Format::<S, DTYPE>::close::<PARTS>(
                isa,
                sum,
                totals,
                self.scales[group],
                &records[t..],
                group,
            ));
        }
    }
}
