//! The inner loop for block formats: bytes times bytes into i32, scaled into f32 at the end of each group.
//!
//! Every choice that depends on the format is in a `const` block, so that the compiler never sees the other branch.

use super::{Inputs, prefetch};
use crate::tensor::DType;
use crate::tensor::formats::{Packing, byte_mask};
use crate::tensor::kernels::activations::{ByteRecord, REMAINDER_BITS};
use crate::tensor::kernels::{Isa, LANES, LINE_BYTES, at, unroll};

/// The running sums of `P` panels of type `DType::ALL[DTYPE]` and `T` tokens.
pub(super) struct Tile<S: Isa, const DTYPE: usize, const P: usize, const T: usize> {
    sums: [[S::F; P]; T],
    /// Of the current group.
    totals: [[S::I; P]; T],
    /// Of the last few steps, on sets that sum into i16.
    narrow: [[S::I; P]; T],
    /// The current block of each panel, and the start of its unit.
    blocks: [*const u8; P],
    headers: [*const u8; P],
    paired: bool,
}

impl<S: Isa, const DTYPE: usize, const P: usize, const T: usize> Tile<S, DTYPE, P, T> {
    const PACKING: Packing = Packing::of(DType::ALL[DTYPE]);
    const SIGNED: bool = Self::PACKING.level_bits() == 8 && !S::UNSIGNED_BYTE_DOT;
    const GROUP_STEPS: usize = Self::PACKING.group / 4;
    /// Steps that an i16 can sum: each adds two products of a level and an input of up to 127.
    const NARROW_STEPS: usize = match 128 >> Self::PACKING.level_bits() {
        0 => 1,
        steps if steps < Self::GROUP_STEPS => steps,
        _ => Self::GROUP_STEPS,
    };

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
        let mut tile = Self { sums, totals: zeros, narrow: zeros, blocks: panels, headers: panels, paired };
        for _ in 0..blocks / const { Self::PACKING.blocks_per_unit() } {
            tile.headers = tile.blocks;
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
    /// The current blocks and their units must be readable.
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
            weights[p] = unsafe { Self::levels::<STEP>(isa, self.blocks[p]) };
        }
        for t in 0..T {
            if const { STEP.is_multiple_of(Self::GROUP_STEPS) } {
                let offset = const { !Self::SIGNED && !Self::PACKING.has_min };
                self.totals[t] = [if offset { isa.splat_int(records[t].offsets[group]) } else { zero }; P];
            }
            let input = isa.splat_int(records[t].quants[STEP]);
            for p in 0..P {
                let (total, narrow) = (&mut self.totals[t][p], &mut self.narrow[t][p]);
                if const { Self::SIGNED } {
                    *total = isa.dot_signed(*total, weights[p], input);
                } else if const { S::NARROW_DOT } {
                    *narrow = isa.dot(
                        if const { STEP.is_multiple_of(Self::NARROW_STEPS) } { zero } else { *narrow },
                        weights[p],
                        input,
                    );
                    if const { (STEP + 1).is_multiple_of(Self::NARROW_STEPS) } {
                        *total = isa.widen_add(*total, *narrow);
                    }
                } else {
                    *total = isa.dot(*total, weights[p], input);
                }
            }
        }
        if const { (STEP + 1).is_multiple_of(Self::GROUP_STEPS) } {
            // SAFETY: the caller's promise.
            unsafe { self.close_group(isa, records, group) };
        }
    }

    /// The levels of four columns of 16 rows, a byte each.
    ///
    /// # Safety
    /// The block must be readable.
    #[inline(always)]
    unsafe fn levels<const STEP: usize>(isa: S, block: *const u8) -> S::I {
        let (low_bits, high_bits) = const { (Self::PACKING.low_bits, Self::PACKING.high_bits) };
        // SAFETY: the block begins with the low plane, which has `low_bits` vectors.
        let mut values = isa.load_bytes(unsafe { at(block, STEP * low_bits / 8 * 4 * LANES) });
        if const { Self::PACKING.low_bits < 8 } {
            values = isa.and(isa.shift_right(values, STEP * low_bits % 8), isa.splat_int(byte_mask(low_bits) as i32));
        }
        if const { Self::PACKING.high_bits > 0 } {
            // SAFETY: the high plane follows, with `high_bits` vectors.
            let high = isa.load_bytes(unsafe { at(block, (low_bits + STEP * high_bits / 8) * 4 * LANES) });
            let from = STEP * high_bits % 8;
            let high = if from >= low_bits {
                isa.shift_right(high, from - low_bits)
            } else {
                isa.shift_left(high, low_bits - from)
            };
            values = isa.xor(values, isa.and(high, isa.splat_int((byte_mask(high_bits) << low_bits) as i32)));
        }
        if let Some(table) = const { Self::PACKING.levels } {
            values = isa.look_up(table, values);
        }
        if const { Self::SIGNED } { isa.xor(values, isa.splat_int(0x8080_8080_u32 as i32)) } else { values }
    }

    /// The scales of one group of a panel's block, and its minimums where the format has them.
    ///
    /// # Safety
    /// The block and its unit must be readable.
    #[inline(always)]
    unsafe fn scales(&self, isa: S, panel: usize, group: usize) -> (S::F, S::F) {
        let after_planes = self.blocks[panel].wrapping_add(const { Self::PACKING.planes_bytes() });
        let halves = if const { Self::PACKING.two_level } { self.headers[panel] } else { after_planes };
        // SAFETY: these are the offsets at which the packing wrote, and a minimum is read only where there is one.
        unsafe {
            let scale = isa.load_f16(at(halves, 0));
            let min = if const { Self::PACKING.has_min } { isa.load_f16(at(halves, 2 * LANES)) } else { scale };
            if const { !Self::PACKING.two_level } {
                return (scale, min);
            }
            let sub_scales = after_planes.add(group * const { Self::PACKING.group_bytes() });
            let bytes = isa.load_i8(at(sub_scales, 0));
            let (sub_scale, sub_min) = if const { Self::PACKING.shares_scale_byte() } {
                (isa.and(bytes, isa.splat_int(15)), isa.and(isa.shift_right(bytes, 4), isa.splat_int(15)))
            } else if const { Self::PACKING.has_min } {
                (bytes, isa.load_i8(at(sub_scales, LANES)))
            } else {
                (bytes, bytes)
            };
            (isa.mul(scale, isa.to_float(sub_scale)), isa.mul(min, isa.to_float(sub_min)))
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
            if T > 1 && self.paired {
                self.close_slots::<2>(isa, records, group);
            } else {
                self.close_slots::<1>(isa, records, group);
            }
        }
    }

    /// Joins the totals of each `PARTS` slots while they are integers, and scales them into the first one's sum.
    ///
    /// # Safety
    /// As for [`Self::step`].
    #[inline(always)]
    unsafe fn close_slots<const PARTS: usize>(&mut self, isa: S, records: &[ByteRecord; T], group: usize) {
        for p in 0..P {
            // SAFETY: the caller's promise.
            let (scale, min) = unsafe { self.scales(isa, p, group) };
            for token in 0..T / PARTS {
                let (t, last) = (token * PARTS, (token + 1) * PARTS - 1);
                let (sum, mut total) = (&mut self.sums[t][p], self.totals[t][p]);
                if const { PARTS == 2 } {
                    total = isa.add_int(isa.shift_left(total, REMAINDER_BITS), self.totals[last][p]);
                }
                *sum = isa.fma(isa.to_float(total), isa.mul(scale, isa.splat(records[last].scale)), *sum);
                if const { Self::PACKING.has_min } {
                    *sum = isa.fma(min, isa.with_bits(isa.splat_int(records[t].offsets[group])), *sum);
                }
            }
        }
    }
}
