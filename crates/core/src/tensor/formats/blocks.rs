//! Reads GGUF's block formats into one common form. This is the only file that knows their bit layouts.

use half::f16;

use super::{DType, Packing};

/// One block of any quantized format. A weight is `scale * sub_scale * (level - zero) + min * sub_min`, where the
/// format's [`Packing`] says which of the terms exist.
#[derive(Clone)]
pub(crate) struct Block {
    pub scale: f16,
    pub min: f16,
    pub sub_scales: [i8; 16],
    pub sub_mins: [u8; 16],
    /// Unsigned, one to a weight, in the weights' order.
    pub quants: [u8; 256],
}

impl Default for Block {
    fn default() -> Self {
        Self { scale: f16::ZERO, min: f16::ZERO, sub_scales: [0; 16], sub_mins: [0; 16], quants: [0; 256] }
    }
}

#[inline(always)]
fn half_at(bytes: &[u8], at: usize) -> f16 {
    f16::from_le_bytes([bytes[at], bytes[at + 1]])
}

/// Adds `BITS`-wide fields to `out` at bit `to`. Each run of `RUN` bytes gives its lowest fields first, then the next.
#[inline(always)]
fn spread<const BITS: usize, const RUN: usize>(bytes: &[u8], out: &mut [u8], to: usize) {
    let fields = 8 / BITS;
    let (runs, outs) = (bytes.as_chunks::<RUN>().0, out.as_chunks_mut::<RUN>().0);
    for (run, outs) in runs.iter().zip(outs.chunks_exact_mut(fields)) {
        for (field, out) in outs.iter_mut().enumerate() {
            for (out, byte) in out.iter_mut().zip(run) {
                let value = (byte >> (field * BITS)) & ((1 << BITS) - 1);
                *out = if to == 0 { value } else { *out | (value << to) };
            }
        }
    }
}

impl Block {
    /// Reads one block of `dtype`, which must not be a float type.
    #[inline(always)]
    pub fn decode(&mut self, dtype: DType, bytes: &[u8]) {
        let bytes = &bytes[..dtype.block_bytes()];
        let quants = &mut self.quants;
        match dtype {
            DType::Q4_0 | DType::Iq4Nl | DType::Q4_1 | DType::Q5_0 | DType::Q5_1 => {
                let (head, nibbles) = bytes.split_at(bytes.len() - 16);
                self.scale = half_at(head, 0);
                if matches!(dtype, DType::Q4_1 | DType::Q5_1) {
                    self.min = half_at(head, 2);
                }
                spread::<4, 16>(nibbles, quants, 0);
                if matches!(dtype, DType::Q5_0 | DType::Q5_1) {
                    for (quants, fifth_bits) in quants.as_chunks_mut::<8>().0.iter_mut().zip(&head[head.len() - 4..]) {
                        // Byte i keeps bit i of its copy, and the addition carries that bit to the top of the byte.
                        let kept = (u64::from(*fifth_bits) * 0x0101_0101_0101_0101) & 0x8040_2010_0804_0201;
                        let tops = (kept + 0x7f7f_7f7f_7f7f_7f7f) & 0x8080_8080_8080_8080;
                        *quants = (u64::from_le_bytes(*quants) | (tops >> 3)).to_le_bytes();
                    }
                }
            }
            DType::Q8_0 => {
                self.scale = half_at(bytes, 0);
                quants.iter_mut().zip(&bytes[2..]).for_each(|(quant, byte)| *quant = byte ^ 0x80);
            }
            DType::Q2K => {
                (self.scale, self.min) = (half_at(bytes, 80), -half_at(bytes, 82));
                spread::<2, 32>(&bytes[16..80], quants, 0);
                for (group, byte) in bytes[..16].iter().enumerate() {
                    (self.sub_scales[group], self.sub_mins[group]) = ((byte & 15) as i8, byte >> 4);
                }
            }
            DType::Q3K => {
                self.scale = half_at(bytes, 108);
                spread::<2, 32>(&bytes[32..96], quants, 0);
                spread::<1, 32>(&bytes[..32], quants, 2);
                let mut scales = [0; 16];
                spread::<4, 8>(&bytes[96..104], &mut scales, 0);
                spread::<2, 4>(&bytes[104..108], &mut scales, 4);
                self.sub_scales = scales.map(|scale| scale as i8 - 32);
            }
            DType::Q4K | DType::Q5K => {
                (self.scale, self.min) = (half_at(bytes, 0), -half_at(bytes, 2));
                spread::<4, 32>(&bytes[bytes.len() - 128..], quants, 0);
                if dtype == DType::Q5K {
                    spread::<1, 32>(&bytes[16..48], quants, 4);
                }
                // Twelve bytes hold eight 6-bit scales and eight 6-bit minimums.
                for group in 0..4 {
                    let (scale, min, both) = (bytes[4 + group], bytes[8 + group], bytes[12 + group]);
                    (self.sub_scales[group], self.sub_mins[group]) = ((scale & 63) as i8, min & 63);
                    self.sub_scales[group + 4] = ((both & 15) | (scale >> 6 << 4)) as i8;
                    self.sub_mins[group + 4] = (both >> 4) | (min >> 6 << 4);
                }
            }
            DType::Q6K => {
                self.scale = half_at(bytes, 208);
                spread::<4, 64>(&bytes[..128], quants, 0);
                spread::<2, 32>(&bytes[128..192], quants, 4);
                self.sub_scales.copy_from_slice(bytemuck::cast_slice(&bytes[192..208]));
            }
            DType::Iq4Xs => {
                self.scale = half_at(bytes, 0);
                spread::<4, 16>(&bytes[8..], quants, 0);
                let mut scales = [0; 16];
                spread::<4, 1>(&bytes[4..8], &mut scales, 0);
                spread::<2, 1>(&bytes[2..4], &mut scales, 4);
                self.sub_scales = scales.map(|scale| scale as i8 - 32);
            }
            DType::F32 | DType::F16 | DType::BF16 => unreachable!("float types have no blocks"),
        }
    }

    /// Writes the block's first `out.len()` weights.
    pub fn dequantize(&self, packing: Packing, out: &mut [f32]) {
        for (group, (out, quants)) in out.chunks_mut(packing.group).zip(self.quants.chunks(packing.group)).enumerate() {
            let (mut scale, mut min) = (self.scale.to_f32(), self.min.to_f32());
            if packing.two_level {
                scale *= f32::from(self.sub_scales[group]);
                min *= f32::from(self.sub_mins[group]);
            }
            for (out, &quant) in out.iter_mut().zip(quants) {
                let level = packing.levels.map_or(quant, |levels| levels[usize::from(quant)]);
                let value = scale * (i32::from(level) - packing.zero) as f32;
                *out = if packing.has_min { value + min } else { value };
            }
        }
    }
}
