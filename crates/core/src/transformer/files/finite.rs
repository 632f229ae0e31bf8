//! Finds NaN and infinity among stored weights. Rounding to integers would hide them, so they are looked for on the way in.

use crate::tensor::DType;
use crate::{Result, ensure};

/// The exponent's bits in an f16.
const HALF: u16 = 0x7c00;

/// Fails unless all the weights in `bytes` are finite. Of a block format, only the scales can be anything else.
pub(super) fn ensure_finite(dtype: DType, bytes: &[u8]) -> Result<()> {
    use DType::*;
    let blocks = || bytes.chunks_exact(dtype.block_bytes());
    let half = |block: &[u8], at: usize| u16::from_le_bytes([block[at], block[at + 1]]);
    let halves = |places: &[usize]| places.iter().any(|at| blocks().any(|block| half(block, *at) & HALF == HALF));
    // Folds, unlike searches, become vector code.
    let any_16 = |mask: u16| {
        bytes.as_chunks().0.iter().fold(false, |any, bits| any | (u16::from_le_bytes(*bits) & mask == mask))
    };
    let any_32 =
        |bytes: &[u8]| bytes.as_chunks().0.iter().fold(false, |any, bits| any | !f32::from_le_bytes(*bits).is_finite());
    let is_damaged = match dtype {
        F32 => any_32(bytes),
        F16 => any_16(HALF),
        BF16 => any_16(0x7f80),
        F8Scaled => blocks()
            .any(|block| any_32(&block[..4]) | block[4..].iter().fold(false, |any, code| any | (code & 0x7f == 0x7f))),
        // Only under the highest exponents can a value overflow.
        Mxfp4 => blocks().filter(|block| block[0] >= 253).any(|block| {
            let mut values = [0.0; 32];
            dtype.dequantize(block, &mut values);
            any_32(bytemuck::cast_slice(&values))
        }),
        Q4_0 | Q5_0 | Q8_0 | Q8Bounded | Iq4Nl | Iq4Xs | Iq3S | Iq3Xxs | Iq2Xxs | Iq2Xs | Iq2S | Iq1S | Q1_0 | Q2_0 => {
            halves(&[0])
        }
        Q4_1 | Q5_1 | Q4K | Q5K => halves(&[0, 2]),
        Q2K => halves(&[80, 82]),
        Q3K | Q6K | Tq1_0 | Tq2_0 => halves(&[dtype.block_bytes() - 2]),
        // Its scale is spread over the top nibbles of the last four words.
        Iq1M => blocks().any(|block| (half(block, 54) & 0xf000 | half(block, 52) >> 12 << 8) & HALF == HALF),
    };
    ensure!(
        !is_damaged,
        CorruptFile,
        "it holds NaN or infinity; the file is damaged, or was saved after training diverged"
    );
    Ok(())
}
