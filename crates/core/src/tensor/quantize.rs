//! Quantizes float weights while they are loaded.

use half::f16;

use super::DType;

/// A precision to quantize float weights to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantize {
    /// 8.5 bits a weight.
    Int8,
    /// 4.5 bits a weight.
    Int4,
}

impl Quantize {
    /// The block format that the weights get.
    pub fn dtype(self) -> DType {
        match self {
            Self::Int8 => DType::Q8_0,
            Self::Int4 => DType::Q4_0,
        }
    }

    /// Writes `values`, a whole number of blocks, in the file layout of [`Self::dtype`].
    pub(crate) fn encode(self, values: &[f32], out: &mut [u8]) {
        for (values, out) in values.as_chunks::<32>().0.iter().zip(out.chunks_exact_mut(self.dtype().block_bytes())) {
            let extreme =
                values.iter().fold(0.0f32, |best, &value| if value.abs() > best.abs() { value } else { best });
            let scale = f16::from_f32(if self == Self::Int8 { extreme.abs() / 127.0 } else { extreme / -8.0 });
            let inverse = if scale.to_f32() == 0.0 { 0.0 } else { 1.0 / scale.to_f32() };
            out[..2].copy_from_slice(&scale.to_le_bytes());
            let nibble = |value: f32| ((value * inverse + 8.5) as u8).min(15);
            for (index, out) in out[2..].iter_mut().enumerate() {
                *out = match self {
                    Self::Int8 => (values[index] * inverse).round() as i8 as u8,
                    Self::Int4 => nibble(values[index]) | (nibble(values[index + 16]) << 4),
                };
            }
        }
    }
}
