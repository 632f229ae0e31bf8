//! The number formats of weights, as files store them.

mod blocks;
mod panel;

pub(crate) use blocks::Block;
pub(crate) use panel::{BLOCK, Packing, byte_mask, pack_panel, panel_bytes, read_row};

use half::{bf16, f16};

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
}

impl DType {
    /// Every type, in the order of declaration.
    pub const ALL: [Self; 15] = {
        use DType::*;
        [F32, F16, BF16, Q4_0, Q4_1, Q5_0, Q5_1, Q8_0, Q2K, Q3K, Q4K, Q5K, Q6K, Iq4Nl, Iq4Xs]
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

fn convert<const WIDTH: usize>(bytes: &[u8], out: &mut [f32], to_f32: impl Fn([u8; WIDTH]) -> f32) {
    for (out, bytes) in out.iter_mut().zip(bytes.as_chunks().0) {
        *out = to_f32(*bytes);
    }
}

/// Expands `$body` once for each type, with `$index` a constant index into [`DType::ALL`], and runs the one for `$dtype`.
macro_rules! with_const_dtype {
    ($dtype:expr, $index:ident => $body:expr) => {
        $crate::tensor::formats::with_const_dtype!($dtype, $index => $body; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14)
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
