//! What the tiles of block formats share: reading a block of a panel, and the arithmetic that decides a result's bits.
//!
//! Every choice that depends on the format is in a `const` block, so that the compiler never sees the other branch.

use std::marker::PhantomData;

use crate::tensor::DType;
use crate::tensor::formats::{Packing, byte_mask};
use crate::tensor::kernels::activations::{ByteRecord, REMAINDER_BITS};
use crate::tensor::kernels::{Isa, LANES, at};

/// The format `DType::ALL[DTYPE]` on the instruction set `S`.
pub(super) struct Format<S, const DTYPE: usize>(PhantomData<S>);

impl<S: Isa, const DTYPE: usize> Format<S, DTYPE> {
    pub const PACKING: Packing = Packing::of(DType::ALL[DTYPE]);
    /// Whether levels are too wide for [`Isa::dot`]. They are then read as signed bytes, without their zero level.
    const SIGNED: bool = Self::PACKING.level_bits() == 8 && !S::UNSIGNED_BYTE_DOT;
    pub const GROUP_STEPS: usize = Self::PACKING.group / 4;
    /// Steps that an i16 can sum: each adds two products of a level and an input of up to 127.
    const NARROW_STEPS: usize = match 128 >> Self::PACKING.level_bits() {
        0 => 1,
        steps if steps < Self::GROUP_STEPS => steps,
        _ => Self::GROUP_STEPS,
    };

    /// The levels of four columns of 16 rows, a byte each.
    ///
    /// # Safety
    /// The block must be readable.
    #[inline(always)]
    pub unsafe fn levels<const STEP: usize>(isa: S, block: *const u8) -> S::I {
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

    /// What the total of a group starts from.
    #[inline(always)]
    pub fn offset(isa: S, record: &ByteRecord, group: usize) -> S::I {
        isa.splat_int(if const { Self::SIGNED || Self::PACKING.has_min } { 0 } else { record.offsets[group] })
    }

    /// Adds the products of four columns to `total`. Sets that sum into i16 hold the last few steps in `narrow`.
    #[inline(always)]
    pub fn accumulate<const STEP: usize>(isa: S, total: &mut S::I, narrow: &mut S::I, levels: S::I, input: S::I) {
        if const { Self::SIGNED } {
            *total = isa.dot_signed(*total, levels, input);
        } else if const { S::NARROW_DOT } {
            let before = if const { STEP.is_multiple_of(Self::NARROW_STEPS) } { isa.splat_int(0) } else { *narrow };
            *narrow = isa.dot(before, levels, input);
            if const { (STEP + 1).is_multiple_of(Self::NARROW_STEPS) } {
                *total = isa.widen_add(*total, *narrow);
            }
        } else {
            *total = isa.dot(*total, levels, input);
        }
    }

    /// The scales of one group of a block, and its minimums where the format has them.
    ///
    /// # Safety
    /// The block and the header of its unit must be readable.
    #[inline(always)]
    pub unsafe fn scales(isa: S, block: *const u8, header: *const u8, group: usize) -> (S::F, S::F) {
        let after_planes = block.wrapping_add(const { Self::PACKING.planes_bytes() });
        let halves = if const { Self::PACKING.two_level } { header } else { after_planes };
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

    /// Scales one token's totals of a group into its `sum`. With two `PARTS` they are joined while they are integers.
    #[inline(always)]
    pub fn close<const PARTS: usize>(
        isa: S,
        sum: S::F,
        (first, last): (S::I, S::I),
        (scale, min): (S::F, S::F),
        records: &[ByteRecord],
        group: usize,
    ) -> S::F {
        let total = if const { PARTS == 2 } { isa.add_int(isa.shift_left(first, REMAINDER_BITS), last) } else { first };
        let sum = isa.fma(isa.to_float(total), isa.mul(scale, isa.splat(records[PARTS - 1].scale)), sum);
        if const { Self::PACKING.has_min } {
            isa.fma(min, isa.with_bits(isa.splat_int(records[0].offsets[group])), sum)
        } else {
            sum
        }
    }
}
