//! Reads GGUF's block formats into one common form. Only this file and `lattices.rs` know their bit layouts.

use half::f16;

use super::{DType, Packing, Scales, lattices};

/// One block of any quantized format. A weight is `factor * scale * sub_scale * (level - zero) + min * sub_min`,
/// where the format's [`Packing`] says which of the terms exist.
#[derive(Clone)]
pub(crate) struct Block {
    pub scale: f16,
    pub min: f16,
    /// Or the bits of [`Scales::Exponent`].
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
pub(super) fn half_at(bytes: &[u8], at: usize) -> f16 {
    f16::from_le_bytes([bytes[at], bytes[at + 1]])
}

/// Gives each bit a byte of its own.
#[inline(always)]
pub(super) fn bits_to_bytes(bits: u8) -> u64 {
    // Byte i keeps bit i of its copy, and the addition carries that bit to the top of the byte.
    let kept = (u64::from(bits) * 0x0101_0101_0101_0101) & 0x8040_2010_0804_0201;
    ((kept + 0x7f7f_7f7f_7f7f_7f7f) >> 7) & 0x0101_0101_0101_0101
}

/// Each byte is a fraction of 256 whose digits in base 3 are weights. All bytes give their first, then their next.
#[inline(always)]
fn spread_digits(bytes: &[u8], out: &mut [u8]) {
    for (out, power) in out.chunks_exact_mut(bytes.len()).zip([1, 3, 9, 27, 81]) {
        out.iter_mut().zip(bytes).for_each(|(out, byte)| *out = ((u16::from(byte.wrapping_mul(power)) * 3) >> 8) as u8);
    }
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
                        *quants = (u64::from_le_bytes(*quants) | bits_to_bytes(*fifth_bits) << 4).to_le_bytes();
                    }
                }
            }
            DType::Q8_0 | DType::Q8Bounded => {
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
            DType::Mxfp4 => {
                self.sub_scales[0] = bytes[0] as i8;
                spread::<4, 16>(&bytes[1..], quants, 0);
            }
            DType::Tq1_0 => {
                self.scale = half_at(bytes, 52);
                spread_digits(&bytes[..32], &mut quants[..160]);
                spread_digits(&bytes[32..48], &mut quants[160..240]);
                spread_digits(&bytes[48..52], &mut quants[240..]);
            }
            DType::Tq2_0 => {
                self.scale = half_at(bytes, 64);
                spread::<2, 32>(&bytes[..64], quants, 0);
            }
            DType::Q1_0 => {
                self.scale = half_at(bytes, 0);
                for (quants, bits) in quants.as_chunks_mut().0.iter_mut().zip(&bytes[2..]) {
                    *quants = (bits_to_bytes(*bits) << 1).to_le_bytes();
                }
            }
            DType::Q2_0 => {
                self.scale = half_at(bytes, 0);
                spread::<2, 1>(&bytes[2..], quants, 0);
            }
            DType::Iq3S | DType::Iq3Xxs | DType::Iq2Xxs | DType::Iq2Xs | DType::Iq2S | DType::Iq1S | DType::Iq1M => {
                lattices::decode(self, dtype, bytes)
            }
            DType::F32 | DType::F16 | DType::BF16 | DType::F8Scaled => unreachable!("these have no levels"),
        }
    }

    /// Writes the block's first `out.len()` weights.
    #[inline(always)]
    pub fn dequantize(&self, packing: Packing, out: &mut [f32]) {
        for (group, (out, quants)) in out.chunks_mut(packing.group).zip(self.quants.chunks(packing.group)).enumerate() {
            let (scale, min, sub_scale) =
                (self.scale.to_f32() * packing.factor, self.min.to_f32(), self.sub_scales[group]);
            let (scale, min) = match packing.scales {
                Scales::Half => (scale, min),
                Scales::TwoLevel => (scale * f32::from(sub_scale), min * f32::from(self.sub_mins[group])),
                // In f64, because the powers at both ends are no normal f32.
                Scales::Exponent => {
                    let power = f64::from_bits((u64::from(sub_scale as u8) + 1023 - 127) << 52);
                    ((power * f64::from(packing.factor)) as f32, min)
                }
            };
            for (out, &quant) in out.iter_mut().zip(quants) {
                let level = packing.levels.map_or(quant, |levels| levels[usize::from(quant)]);
                let value = scale * (i32::from(level) - packing.zero) as f32;
                *out = if packing.has_min { value + min } else { value };
            }
        }
    }
}
