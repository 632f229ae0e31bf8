//! Random matrices in any format.

use std::ops::Range;

use half::{bf16, f16};
use rand::Rng;
use rand::rngs::SmallRng;
use tokenloom_core::Result;
use tokenloom_core::tensor::{Compute, DType, MatrixShape, PackedMatrix};

/// Where a block keeps its f16 scales. Other kinds of scale are set apart, and the other bytes may hold anything.
fn scale_offsets(dtype: DType) -> &'static [usize] {
    match dtype {
        DType::Q4_1 | DType::Q5_1 | DType::Q4K | DType::Q5K => &[0, 2],
        DType::Q2K => &[80, 82],
        DType::Q3K => &[108],
        DType::Q6K => &[208],
        DType::Tq1_0 => &[52],
        DType::Tq2_0 => &[64],
        DType::Mxfp4 | DType::Iq1M | DType::F8Scaled => &[],
        _ => &[0],
    }
}

pub struct Weights {
    pub shape: MatrixShape,
    pub bytes: Vec<u8>,
    pub values: Vec<f32>,
}

impl Weights {
    /// With `fill`, every byte but the scales has that value.
    pub fn new(rng: &mut SmallRng, dtype: DType, rows: usize, cols: usize, fill: Option<u8>) -> Self {
        let mut bytes = vec![fill.unwrap_or(0); rows * dtype.row_bytes(cols).unwrap()];
        for block in bytes.chunks_exact_mut(dtype.block_bytes()) {
            let value = rng.random_range(-1.0..1.0f32);
            match dtype {
                DType::F32 => block.copy_from_slice(&value.to_le_bytes()),
                DType::F16 => block.copy_from_slice(&f16::from_f32(value).to_le_bytes()),
                DType::BF16 => block.copy_from_slice(&bf16::from_f32(value).to_le_bytes()),
                _ => {
                    if fill.is_none() {
                        rng.fill(block);
                    }
                    match dtype {
                        DType::Mxfp4 => block[0] = rng.random_range(115..124),
                        // The highest bits of its f16 scale.
                        DType::Iq1M => block[55] = block[55] & 0x8f | 0x10,
                        DType::F8Scaled => block[..4].copy_from_slice(&(value / 400.0).to_le_bytes()),
                        _ => {}
                    }
                    for &at in scale_offsets(dtype) {
                        block[at..at + 2].copy_from_slice(&f16::from_f32(rng.random_range(-0.01..0.01)).to_le_bytes());
                    }
                }
            }
        }
        let mut values = vec![0.0; rows * cols];
        dtype.dequantize(&bytes, &mut values);
        Self { shape: MatrixShape { dtype, rows, cols }, bytes, values }
    }

    pub fn read(&self, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        let row_bytes = self.bytes.len() / self.shape.rows;
        out.copy_from_slice(&self.bytes[rows.start * row_bytes..rows.end * row_bytes]);
        Ok(())
    }

    pub fn pack(&self, compute: &Compute) -> PackedMatrix {
        PackedMatrix::pack(compute, self.shape, None, |rows, out| self.read(rows, out)).unwrap()
    }

    /// Each output in f64, with the sum of the sizes of its terms, which scales the rounding error of f32.
    pub fn multiply(&self, input: &[f32]) -> Vec<(f64, f64)> {
        let dot = |(x, w): (&[f32], &[f32])| {
            let terms = x.iter().zip(w).map(|(x, w)| f64::from(*x) * f64::from(*w));
            terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()))
        };
        let cols = self.shape.cols;
        input.chunks(cols).flat_map(|x| self.values.chunks(cols).map(move |w| (x, w))).map(dot).collect()
    }
}
