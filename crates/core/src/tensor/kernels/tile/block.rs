//! What the tiles of block formats share: reading a block of a panel, and the arithmetic that decides a result's bits.
//!
//! Every choice that depends on the format is in a `const` block, so that the compiler never sees the other branch.

use std::marker::PhantomData;

use crate::tensor::DType;
use crate::tensor::formats::planes::{byte_mask, terms_of};
use crate::tensor::formats::{Packing, Scales};
use crate::tensor::kernels::activations::{ByteRecord, REMAINDER_BITS};
use crate::tensor::kernels::{Isa, LANES, at, unroll};

/// The format `DType::ALL[DTYPE]` on the instruction set `S`.
pub(super) struct Format<S, const DTYPE: usize>(PhantomData<S>);

impl<S: Isa, const DTYPE: usize> Format<S, DTYPE> {
    pub const PACKING: Packing = Packing::of(DType::ALL[DTYPE]);
    /// Whether levels are too wide for [`Isa::dot`]. They are then read as signed bytes, without their zero level.
    pub const SIGNED: bool = Self::PACKING.highest_level() > 127 && !S::UNSIGNED_BYTE_DOT && !Self::CENTRED;
    pub const GROUP_STEPS: usize = Self::PACKING.group / 4;
    /// Whether a group's offset is a pair of i16, from which its narrow sums start.
    const CENTRED: bool = S::NARROW_DOT && Self::PACKING.centres_narrow_sums();
    const NARROW_STEPS: usize =
        if Self::CENTRED { Self::GROUP_STEPS } else { Self::PACKING.narrow_steps(Self::PACKING.highest_level()) };

    /// The levels of four columns of 16 rows, a byte each.
    ///
    /// # Safety
    /// The block must be readable.
    #[inline(always)]
    pub unsafe fn levels<const STEP: usize>(isa: S, block: *const u8) -> S::I {
        let mut values = isa.splat_int(0);
        unroll!(INDEX in [0, 1, 2] {
            if let Some(term) = const { terms_of(Self::PACKING.bits, STEP)[INDEX] } {
                // SAFETY: the block begins with a vector for each bit, and a term names one of those.
                let vector = isa.load_bytes(unsafe { at(block, term.vector * 4 * LANES) });
                let shifted = if term.shift == 0 { vector } else { isa.shift_right(vector, term.shift) };
                values = if INDEX == 0 { shifted } else { isa.xor(values, shifted) };
            }
        });
        if const { Self::PACKING.bits < 8 } {
            values = isa.and(values, isa.splat_int(byte_mask(Self::PACKING.bits) as i32));
        }
        if let Some(table) = const { Self::PACKING.levels } {
            values = isa.look_up(table, values);
        }
        if const { Self::SIGNED } { isa.xor(values, isa.splat_int(0x8080_8080_u32 as i32)) } else { values }
    }

    /// What the total of a group starts from.
    #[inline(always)]
    pub fn offset(isa: S, record: &ByteRecord, group: usize) -> S::I {
        isa.splat_int(if const { Self::SIGNED || Self::CENTRED || Self::PACKING.has_min } {
            0
        } else {
            record.offsets[group]
        })
    }

    /// Adds the products of four columns to `total`. Sets that sum into i16 hold the last few steps in `narrow`.
    #[inline(always)]
    pub fn accumulate<const STEP: usize>(
        isa: S,
        total: &mut S::I,
        narrow: &mut S::I,
        levels: S::I,
        record: &ByteRecord,
    ) {
        let input = isa.splat_int(record.quants[STEP]);
        if const { Self::SIGNED } {
            *total = isa.dot_signed(*total, levels, input);
        } else if const { S::NARROW_DOT } {
            let start = if const { Self::CENTRED } { record.offsets[STEP / Self::GROUP_STEPS] } else { 0 };
            let before = if const { STEP.is_multiple_of(Self::NARROW_STEPS) } { isa.splat_int(start) } else { *narrow };
            *narrow = isa.dot(before, levels, input);
            if const { (STEP + 1).is_multiple_of(Self::NARROW_STEPS) } {
                *total = isa.widen_add(*total, *narrow);
            }
        } else {
            *total = isa.dot(*total, levels, input);
        }
    }

    /// Sixteen f16 scales, and the minimums after them where the format has those.
    ///
    /// # Safety
    /// They must be readable.
    #[inline(always)]
    unsafe fn halves(isa: S, start: *const u8) -> (S::F, S::F) {
        // SAFETY: the caller's promise.
        unsafe {
            let scale = isa.load_f16(at(start, 0));
            (scale, if const { Self::PACKING.has_min } { isa.load_f16(at(start, 2 * LANES)) } else { scale })
        }
    }

    /// The scales and minimums that the blocks of a unit share, if the format has two levels.
    ///
    /// # Safety
    /// The unit must be readable.
    #[inline(always)]
    pub unsafe fn header(isa: S, unit: *const u8) -> (S::F, S::F) {
        if const { Self::PACKING.two_level() } {
            // SAFETY: a unit of two levels begins with them.
            unsafe { Self::halves(isa, unit) }
        } else {
            (isa.splat(0.0), isa.splat(0.0))
        }
    }

    /// The scales of one group of a block, and its minimums where the format has them.
    ///
    /// # Safety
    /// The block must be readable.
    #[inline(always)]
    pub unsafe fn scales(isa: S, block: *const u8, (scale, min): (S::F, S::F), group: usize) -> (S::F, S::F) {
        // SAFETY: these are the offsets at which the packing wrote, and a minimum is read only where there is one.
        unsafe {
            let sub_scales =
                block.add(const { Self::PACKING.planes_bytes() } + group * const { Self::PACKING.group_bytes() });
            if const { matches!(Self::PACKING.scales, Scales::Half) } {
                return Self::halves(isa, sub_scales);
            }
            let bytes = isa.load_i8(at(sub_scales, 0));
            if const { matches!(Self::PACKING.scales, Scales::Exponent) } {
                // The lowest exponent gives 0 for 2^-127, and the highest, which stands for NaN, infinity.
                return (isa.with_bits(isa.shift_right(isa.shift_left(bytes, 24), 1)), min);
            }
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
