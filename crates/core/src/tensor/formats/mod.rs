//! The number formats of weights, as files store them.

mod blocks;
mod lattices;
mod packing;
mod panel;
pub(crate) mod planes;

pub(crate) use blocks::Block;
pub(crate) use packing::{Packing, Scales};
pub(crate) use panel::{float_block_bytes, pack_panel, panel_bytes, read_row};

use half::{bf16, f16};

/// Columns in a block of a panel, and of the activations that it meets.
pub(crate) const BLOCK: usize = 32;

/// An i16 lane sums the products of half a block: the first two columns of each four, or the others. That cannot
/// overflow while the levels of a half, and the inputs that they meet, are vectors no longer than these. Rounding adds
/// at most 2 to either, and 224 x 146 still fits.
pub(crate) const BOUNDED_WEIGHTS: f32 = 222.0;
pub(crate) const BOUNDED_INPUTS: f32 = 144.0;

/// A float type, or one of GGUF's block formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the names are GGUF's")]
pub enum DType {
    F32,
    F16,
    BF16,
    Q4_0,
    Q4_1,
    Q5_0,
    Q5_1,
    Q8_0,
    Q2K,
    Q3K,
    Q4K,
    Q5K,
    Q6K,
    Iq4Nl,
    Iq4Xs,
    Mxfp4,
    Iq3S,
    Iq3Xxs,
    Iq2Xxs,
    Iq2Xs,
    Iq2S,
    Iq1S,
    Iq1M,
    Tq1_0,
    Tq2_0,
    Q1_0,
    Q2_0,
    /// Not GGUF's: an f32 scale and 32 bytes of FP8 (E4M3).
    F8Scaled,
    /// Not GGUF's: Q8_0 whose levels are small enough to be summed in 16 bits.
    Q8Bounded,
}

impl DType {
    /// Every type, in the order of declaration.
    pub const ALL: [Self; 29] = {
        use DType::*;
        [
            F32, F16, BF16, Q4_0, Q4_1, Q5_0, Q5_1, Q8_0, Q2K, Q3K, Q4K, Q5K, Q6K, Iq4Nl, Iq4Xs, Mxfp4, Iq3S, Iq3Xxs,
            Iq2Xxs, Iq2Xs, Iq2S, Iq1S, Iq1M, Tq1_0, Tq2_0, Q1_0, Q2_0, F8Scaled, Q8Bounded,
        ]
    };

    /// Name, weights in a block, bytes in a block.
    const fn facts(self) -> (&'static str, usize, usize) {
        match self {
            Self::F32 => ("F32", 1, 4),
            Self::F16 => ("F16", 1, 2),
            Self::BF16 => ("BF16", 1, 2),
            Self::Q4_0 => ("Q4_0", 32, 18),
            Self::Q4_1 => ("Q4_1", 32, 20),
            Self::Q5_0 => ("Q5_0", 32, 22),
            Self::Q5_1 => ("Q5_1", 32, 24),
            Self::Q8_0 => ("Q8_0", 32, 34),
            Self::Q2K => ("Q2_K", 256, 84),
            Self::Q3K => ("Q3_K", 256, 110),
            Self::Q4K => ("Q4_K", 256, 144),
            Self::Q5K => ("Q5_K", 256, 176),
            Self::Q6K => ("Q6_K", 256, 210),
            Self::Iq4Nl => ("IQ4_NL", 32, 18),
            Self::Iq4Xs => ("IQ4_XS", 256, 136),
            Self::Mxfp4 => ("MXFP4", 32, 17),
            Self::Iq3S => ("IQ3_S", 256, 110),
            Self::Iq3Xxs => ("IQ3_XXS", 256, 98),
            Self::Iq2Xxs => ("IQ2_XXS", 256, 66),
            Self::Iq2Xs => ("IQ2_XS", 256, 74),
            Self::Iq2S => ("IQ2_S", 256, 82),
            Self::Iq1S => ("IQ1_S", 256, 50),
            Self::Iq1M => ("IQ1_M", 256, 56),
            Self::Tq1_0 => ("TQ1_0", 256, 54),
            Self::Tq2_0 => ("TQ2_0", 256, 66),
            Self::Q1_0 => ("Q1_0", 128, 18),
            Self::Q2_0 => ("Q2_0", 64, 18),
            Self::F8Scaled => ("F8_SCALED", 32, 36),
            Self::Q8Bounded => ("Q8_BOUNDED", 32, 34),
        }
    }

    /// The name as GGUF spells it.
    pub const fn name(self) -> &'static str {
        self.facts().0
    }

    /// Weights in one block; 1 for a float type.
    pub const fn block_len(self) -> usize {
        self.facts().1
    }

    /// Bytes in one block.
    pub const fn block_bytes(self) -> usize {
        self.facts().2
    }

    /// Whether this is F32, F16 or BF16.
    pub const fn is_float(self) -> bool {
        self.block_len() == 1
    }

    /// Whether weights are whole numbers under their scales, and so meet inputs that are rounded to bytes.
    pub const fn is_integer(self) -> bool {
        !self.is_float() && !matches!(self, Self::F8Scaled)
    }

    /// Bytes in a row of `cols` weights, or `None` if those are no whole number of blocks, or too many.
    pub fn row_bytes(self, cols: usize) -> Option<usize> {
        (cols / self.block_len()).checked_mul(self.block_bytes()).filter(|_| cols.is_multiple_of(self.block_len()))
    }

    /// Converts little-endian `bytes` of this type to f32. Panics unless they hold exactly `out.len()` weights.
    pub fn dequantize(self, bytes: &[u8], out: &mut [f32]) {
        assert_eq!(Some(bytes.len()), self.row_bytes(out.len()), "{} bytes for {} weights", self.name(), out.len());
        match self {
            Self::F32 => convert(bytes, out, f32::from_le_bytes),
            Self::F16 => convert(bytes, out, |bytes| f16::from_le_bytes(bytes).to_f32()),
            Self::BF16 => convert(bytes, out, |bytes| bf16::from_le_bytes(bytes).to_f32()),
            Self::F8Scaled => {
                for (bytes, out) in bytes.chunks_exact(self.block_bytes()).zip(out.chunks_exact_mut(BLOCK)) {
                    let scale: f32 = bytemuck::pod_read_unaligned(&bytes[..4]);
                    convert(&bytes[4..], out, |[byte]| {
                        f16::from_bits(e4m3_as_f16(byte)).to_f32() * E4M3_FACTOR * scale
                    });
                }
            }
            _ => {
                let mut block = Block::default();
                for (bytes, out) in bytes.chunks_exact(self.block_bytes()).zip(out.chunks_exact_mut(self.block_len())) {
                    block.decode(self, bytes);
                    block.dequantize(Packing::of(self), out);
                }
            }
        }
    }
}

/// What [`e4m3_as_f16`] is too small by, since the exponents have different biases.
pub(crate) const E4M3_FACTOR: f32 = 256.0;

/// The bits of an FP8 number, moved to their places in an f16. Its NaN becomes a number just past the largest.
#[inline]
pub(crate) const fn e4m3_as_f16(byte: u8) -> u16 {
    ((byte as i8 as u16) << 7) & 0xbfff
}

fn convert<const WIDTH: usize>(bytes: &[u8], out: &mut [f32], to_f32: impl Fn([u8; WIDTH]) -> f32) {
    for (out, bytes) in out.iter_mut().zip(bytes.as_chunks().0) {
        *out = to_f32(*bytes);
    }
}

/// Expands `$body` once for each type, with `$index` a constant index into [`DType::ALL`], and runs the one for `$dtype`.
macro_rules! with_const_dtype {
    ($dtype:expr, $index:ident => $body:expr) => {
        $crate::tensor::formats::with_const_dtype!($dtype, $index => $body; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28)
    };
    ($dtype:expr, $index:ident => $body:expr; $($value:literal)+) => {
        match $dtype as usize {
            $($value => {
                const $index: usize = $value;
                $body
            })+
            _ => unreachable!("every type is listed"),
        }
    };
}
pub(crate) use with_const_dtype;
