//! Quantizes float weights while they are loaded.
//!
//! Every block format here is symmetric: a weight is a scale times a level from `-half` to `half - 1`.

use half::f16;

use super::DType;
use super::formats::BOUNDED_WEIGHTS;

/// Where the search puts a block's largest weight, as a multiple of the lowest level. Plain rounding is 1.
const STRETCHES: [f32; 10] = [1.0, 0.975, 1.025, 0.95, 1.05, 0.925, 1.075, 0.9, 1.1, 0.875];

/// A precision to quantize float weights to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantize {
    /// 16 bits a weight. Unlike the others, it leaves the inputs of a product unrounded.
    Half,
    /// 8.5 bits a weight.
    Int8,
    /// Like [`Self::Int8`], with about a tenth more rounding error, and much faster on x86 without VNNI.
    Int8Bounded,
    /// 6.6 bits a weight, for rows that are a multiple of 256 long.
    Int6,
    /// 5.5 bits a weight.
    Int5,
    /// 4.5 bits a weight.
    Int4,
}

impl Quantize {
    /// The format that the weights get.
    pub fn dtype(self) -> DType {
        match self {
            Self::Half => DType::F16,
            Self::Int8 => DType::Q8_0,
            Self::Int8Bounded => DType::Q8Bounded,
            Self::Int6 => DType::Q6K,
            Self::Int5 => DType::Q5_0,
            Self::Int4 => DType::Q4_0,
        }
    }

    /// Writes `values`, a whole number of blocks, in the file layout of [`Self::dtype`].
    pub(crate) fn encode(self, values: &[f32], out: &mut [u8]) {
        let blocks = out.chunks_exact_mut(self.dtype().block_bytes());
        let small_blocks = values.as_chunks().0.iter();
        match self {
            Self::Half => {
                blocks.zip(values).for_each(|(out, value)| out.copy_from_slice(&f16::from_f32(*value).to_le_bytes()))
            }
            Self::Int8 => small_blocks.zip(blocks).for_each(|(values, out)| encode_q8(values, q8_scale(values), out)),
            Self::Int8Bounded => {
                small_blocks.zip(blocks).for_each(|(values, out)| encode_q8(values, bounded_scale(values), out))
            }
            Self::Int6 => values.as_chunks().0.iter().zip(blocks).for_each(|(values, out)| encode_q6(values, out)),
            Self::Int5 => small_blocks.zip(blocks).for_each(|(values, out)| encode_nibbles(values, 16, out)),
            Self::Int4 => small_blocks.zip(blocks).for_each(|(values, out)| encode_nibbles(values, 8, out)),
        }
    }
}

/// The value furthest from zero, with its sign.
fn extreme(values: &[f32]) -> f32 {
    // With the sign moved to the lowest bit, integers sort by magnitude.
    let key = |value: &f32| value.to_bits().rotate_left(1);
    f32::from_bits(values.iter().map(key).fold(0, u32::max).rotate_right(1))
}

/// The nearest whole number, for a value that fits. Unlike `round`, this vectorizes on every CPU.
#[inline(always)]
fn nearest(value: f32) -> i16 {
    // From here to twice as much, floats are whole numbers, which the sum leaves in its low bits.
    const ROUNDER: f32 = 12_582_912.0;
    (value + ROUNDER).to_bits() as i16
}

/// The nearest levels, counted from the lowest.
#[inline(always)]
fn levels<const N: usize>(values: &[f32; N], scale: f32, half: i16) -> [u8; N] {
    let inverse = if scale == 0.0 { 0.0 } else { 1.0 / scale };
    let mut levels = [0; N];
    for (level, value) in levels.iter_mut().zip(values) {
        *level = (nearest(value * inverse).max(-half).min(half - 1) + half) as u8;
    }
    levels
}

/// The scale with the least squared error among those tried. Each try rounds the block, then fits the scale to those
/// levels by least squares. Plain rounding is the first try.
///
/// It works in 16-bit fixed point: the compiler may reorder sums of integers, and so vectorizes them.
fn search_scale<const N: usize>(values: &[f32; N], half: i16) -> f32 {
    let (unit, mut fixed) = (extreme(values) / -16384.0, [0; N]);
    if !unit.is_normal() {
        return unit;
    }
    let inverse = 1.0 / unit;
    fixed.iter_mut().zip(values).for_each(|(fixed, value)| *fixed = nearest(value * inverse));
    let (mut best_scale, mut best_gain) = (0.0, 0.0);
    for stretch in STRETCHES {
        let (cross, square) = round_block(&fixed, nearest(512.0 * stretch * f32::from(half)), half);
        // The squared error is the block's own energy less this gain.
        let scale = cross as f32 / square as f32;
        let gain = scale * cross as f32;
        if gain > best_gain {
            (best_scale, best_gain) = (scale, gain);
        }
    }
    best_scale * unit
}

/// Rounds `value * multiplier / 2^23` to levels. Returns the sums of value times level, and of level squared.
#[inline(never)]
fn round_block<const N: usize>(values: &[i16; N], multiplier: i16, half: i16) -> (i32, i32) {
    let (mut cross, mut square) = (0, 0);
    for &value in values {
        let scaled = ((i32::from(value) * i32::from(multiplier)) >> 16) as i16;
        let level = i32::from(((scaled + 64) >> 7).max(-half).min(half - 1));
        cross += i32::from(value) * level;
        square += level * level;
    }
    (cross, square)
}

fn q8_scale(values: &[f32; 32]) -> f16 {
    f16::from_f32(extreme(values).abs() / 127.0)
}

/// Rounded up, or the levels could pass their bound.
fn bounded_scale(values: &[f32; 32]) -> f16 {
    let mut squares = [0.0; 4];
    for four in values.as_chunks::<4>().0 {
        squares.iter_mut().zip(four).for_each(|(sum, value)| *sum += value * value);
    }
    let length = f32::max(squares[0] + squares[1], squares[2] + squares[3]).sqrt();
    let (plain, bounded) = (extreme(values).abs() / 127.0, length / BOUNDED_WEIGHTS);
    let least = if bounded > plain { bounded } else { plain };
    let scale = f16::from_f32(least);
    f16::from_bits(scale.to_bits() + u16::from(scale.to_f32() < least))
}

fn encode_q8(values: &[f32; 32], scale: f16, out: &mut [u8]) {
    out[..2].copy_from_slice(&scale.to_le_bytes());
    out[2..].copy_from_slice(&levels(values, scale.to_f32(), 128).map(|level| level ^ 0x80));
}

/// Q4_0, or Q5_0, which has its fifth bits between the scale and the nibbles.
fn encode_nibbles(values: &[f32; 32], half: i16, out: &mut [u8]) {
    let scale = f16::from_f32(search_scale(values, half));
    let levels = levels(values, scale.to_f32(), half);
    let (head, nibbles) = out.split_at_mut(out.len() - 16);
    head[..2].copy_from_slice(&scale.to_le_bytes());
    for (byte, levels) in head[2..].iter_mut().zip(levels.as_chunks::<8>().0) {
        *byte = levels.iter().rev().fold(0, |bits, level| bits << 1 | level >> 4);
    }
    for (index, byte) in nibbles.iter_mut().enumerate() {
        *byte = levels[index] & 15 | levels[index + 16] << 4;
    }
}

/// Q6_K: groups of 16, whose scales are bytes under one scale for the block.
fn encode_q6(values: &[f32; 256], out: &mut [u8]) {
    let groups = values.as_chunks::<16>().0;
    let scales: [f32; 16] = std::array::from_fn(|group| search_scale(&groups[group], 32));
    let scale = f16::from_f32(extreme(&scales) / -128.0);
    let sub_scales = levels(&scales, scale.to_f32(), 128).map(|level| level ^ 0x80);
    out.fill(0);
    for (group, values) in groups.iter().enumerate() {
        let (part, within) = (group / 8, group % 8 * 16);
        let levels = levels(values, scale.to_f32() * f32::from(sub_scales[group] as i8), 32);
        for (index, level) in levels.into_iter().enumerate() {
            out[64 * part + within % 64 + index] |= (level & 15) << (within / 64 * 4);
            out[128 + 32 * part + within % 32 + index] |= level >> 4 << (within / 32 * 2);
        }
    }
    out[192..208].copy_from_slice(&sub_scales);
    out[208..].copy_from_slice(&scale.to_le_bytes());
}
