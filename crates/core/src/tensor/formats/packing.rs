//! The parameters of the quantized layout. One kernel, specialized on these, serves every block format.

use super::{BLOCK, DType};
use crate::tensor::kernels::LANES;

pub(super) const VECTOR_BYTES: usize = 4 * LANES;

// What each stored value stands for, raised by the format's zero level.
const IQ4_LEVELS: [u8; 16] = [1, 24, 45, 63, 79, 93, 106, 118, 129, 141, 153, 166, 181, 197, 217, 241];
const FP4_LEVELS: [u8; 16] = [12, 13, 14, 15, 16, 18, 20, 24, 12, 11, 10, 9, 8, 6, 4, 0];
const IQ3_S_LEVELS: [u8; 16] = [16, 18, 20, 22, 24, 26, 28, 30, 14, 12, 10, 8, 6, 4, 2, 0];
const IQ3_XXS_LEVELS: [u8; 16] = [33, 37, 41, 45, 49, 53, 57, 62, 29, 25, 21, 17, 13, 9, 5, 0];
const IQ2_LEVELS: [u8; 16] = [51, 68, 86, 0, 35, 18, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const IQ1_M_LEVELS: [u8; 16] = [2, 10, 18, 0, 0, 8, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const IQ1_S_LEVELS: [u8; 16] = [0, 8, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// How a group's scale is stored.
#[derive(Clone, Copy)]
pub(crate) enum Scales {
    /// An f16.
    Half,
    /// A byte: the exponent of an f32.
    Exponent,
    /// A byte, times one f16 for 256 columns.
    TwoLevel,
}

/// A weight is `factor * scale * (level - zero) + min`.
#[derive(Clone, Copy)]
pub(crate) struct Packing {
    /// Of a stored value.
    pub bits: usize,
    /// Columns that share a scale.
    pub group: usize,
    pub scales: Scales,
    pub has_min: bool,
    /// The level that stands for zero, in a format without minimums.
    pub zero: i32,
    /// Maps stored values to levels, where those are not evenly spaced.
    pub levels: Option<&'static [u8; 16]>,
    /// A power of two. The kernels find it in the scale of their inputs.
    pub factor: f32,
    /// See [`super::BOUNDED_WEIGHTS`].
    pub is_bounded: bool,
}

impl Packing {
    /// The packing of a quantized type. For a float type the result is meaningless.
    pub const fn of(dtype: DType) -> Self {
        use DType::*;
        use Scales::*;
        let (bits, group, scales, zero, levels, factor) = match dtype {
            Q4_0 => (4, 32, Half, 8, None, 1.0),
            Q4_1 => (4, 32, Half, 0, None, 1.0),
            Q5_0 => (5, 32, Half, 16, None, 1.0),
            Q5_1 => (5, 32, Half, 0, None, 1.0),
            Q2K => (2, 16, TwoLevel, 0, None, 1.0),
            Q3K => (3, 16, TwoLevel, 4, None, 1.0),
            Q4K => (4, 32, TwoLevel, 0, None, 1.0),
            Q5K => (5, 32, TwoLevel, 0, None, 1.0),
            Q6K => (6, 16, TwoLevel, 32, None, 1.0),
            Iq4Nl => (4, 32, Half, 128, Some(&IQ4_LEVELS), 1.0),
            Iq4Xs => (4, 32, TwoLevel, 128, Some(&IQ4_LEVELS), 1.0),
            Mxfp4 => (4, 32, Exponent, 12, Some(&FP4_LEVELS), 0.5),
            Iq3S => (4, 32, TwoLevel, 15, Some(&IQ3_S_LEVELS), 1.0),
            Iq3Xxs => (4, 32, TwoLevel, 31, Some(&IQ3_XXS_LEVELS), 0.5),
            Iq2Xxs | Iq2Xs | Iq2S => (3, 16, TwoLevel, 43, Some(&IQ2_LEVELS), 0.125),
            Iq1M => (3, 16, TwoLevel, 9, Some(&IQ1_M_LEVELS), 0.125),
            Iq1S => (2, 32, TwoLevel, 7, Some(&IQ1_S_LEVELS), 0.125),
            Tq1_0 | Tq2_0 | Q1_0 | Q2_0 => (2, 32, Half, 1, None, 1.0),
            Q8_0 | Q8Bounded | F32 | F16 | BF16 | F8Scaled => (8, 32, Half, 128, None, 1.0),
        };
        Self { bits, group, scales, has_min: zero == 0, zero, levels, factor, is_bounded: matches!(dtype, Q8Bounded) }
    }

    /// The one of the types with this one's packing whose kernels they all use.
    pub const fn twin(dtype: DType) -> DType {
        match dtype {
            DType::Iq2Xxs | DType::Iq2Xs => DType::Iq2S,
            DType::Tq1_0 | DType::Tq2_0 | DType::Q1_0 => DType::Q2_0,
            _ => dtype,
        }
    }

    /// Whether a type is common enough for a kernel of each shape. Each takes room in the addon.
    pub const fn is_common(dtype: DType) -> bool {
        use DType::*;
        !matches!(Self::twin(dtype), Iq3S | Iq3Xxs | Iq2S | Iq1M | Iq1S | Q2_0)
    }

    pub const fn two_level(self) -> bool {
        matches!(self.scales, Scales::TwoLevel)
    }

    pub const fn highest_level(self) -> usize {
        let Some(levels) = self.levels else { return (1 << self.bits) - 1 };
        let (mut highest, mut index) = (0, 0);
        while index < levels.len() {
            highest = if levels[index] > highest { levels[index] } else { highest };
            index += 1;
        }
        highest as usize
    }

    /// The steps, up to a group's, that an i16 can sum with levels of this size: each adds two products with inputs of
    /// up to 127.
    pub const fn narrow_steps(self, level: usize) -> usize {
        let mut steps = self.group / 4;
        while steps > 1 && steps * 2 * 127 * level > i16::MAX as usize {
            steps /= 2;
        }
        steps
    }

    /// Whether a group's sum fits an i16 only with the zero level taken off. Sums then start from that offset, and
    /// may wrap on their way.
    pub const fn centres_narrow_sums(self) -> bool {
        let (highest, zero) = (self.highest_level(), self.zero as usize);
        let furthest = if highest > 2 * zero { highest - zero } else { zero };
        self.is_bounded
            || (self.narrow_steps(highest) < self.group / 4 && self.narrow_steps(furthest) == self.group / 4)
    }

    /// Whether a sub-minimum is the high nibble of its sub-scale, which keeps a 2-bit format as small as its file.
    pub const fn shares_scale_byte(self) -> bool {
        self.bits == 2 && self.has_min
    }

    pub const fn planes_bytes(self) -> usize {
        self.bits * VECTOR_BYTES
    }

    /// Bytes of the f16 scales and minimums.
    const fn halves_bytes(self) -> usize {
        2 * LANES * (1 + self.has_min as usize)
    }

    /// Bytes of one group's scales and minimums.
    pub const fn group_bytes(self) -> usize {
        match self.scales {
            Scales::Half => self.halves_bytes(),
            _ => LANES * (1 + (self.has_min && !self.shares_scale_byte()) as usize),
        }
    }

    /// Bytes of a 32-column block, without the header of a two-level format.
    pub const fn block_bytes(self) -> usize {
        self.planes_bytes() + BLOCK / self.group * self.group_bytes()
    }

    /// A unit is a header and the blocks that share it.
    pub const fn blocks_per_unit(self) -> usize {
        if self.two_level() { 8 } else { 1 }
    }

    pub const fn header_bytes(self) -> usize {
        if self.two_level() { self.halves_bytes() } else { 0 }
    }

    pub const fn unit_cols(self) -> usize {
        self.blocks_per_unit() * BLOCK
    }

    pub const fn unit_bytes(self) -> usize {
        self.header_bytes() + self.blocks_per_unit() * self.block_bytes()
    }
}
