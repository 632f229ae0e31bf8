//! Prepares the inputs of a matrix product: 32 columns of one token make a record, in the form that the weights need.
//!
//! Tokens are grouped into tiles, and a tile is `[block][token]` records, which the kernel reads straight through.
//! A token's records depend on that token alone.

use bytemuck::{Pod, Zeroable};

use super::math::abs;
use super::{Isa, KernelSet, LANES, dispatch};
use crate::tensor::DType;
use crate::tensor::formats::{BLOCK, Packing};

/// 32 inputs rounded to bytes under one scale.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ByteRecord {
    pub quants: [[i8; LANES]; 2],
    pub scale: f32,
    /// For each group of the weights. Where they have a zero level: minus that level times the sum of the quants, the
    /// start of the integer sum. Where they have minimums: the bits of the f32 sum of the inputs.
    pub offsets: [i32; 2],
}

/// The kind of record that a type of weights is multiplied with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    F32,
    Bf16,
    Bytes { group: usize, zero: i32 },
}

impl Form {
    pub fn for_weights(set: KernelSet, dtype: DType) -> Self {
        match dtype {
            DType::BF16 if set.has_bf16_dot() => Self::Bf16,
            _ if dtype.is_float() => Self::F32,
            _ => Self::Bytes { group: Packing::of(dtype).group, zero: Packing::of(dtype).zero },
        }
    }

    /// The size of a record, in 32-bit words.
    pub const fn record_words(self) -> usize {
        match self {
            Self::F32 => BLOCK,
            Self::Bf16 => BLOCK / 2,
            Self::Bytes { .. } => size_of::<ByteRecord>() / 4,
        }
    }
}

/// The most tokens in a tile.
pub(super) const fn tile_tokens(wide: bool) -> usize {
    if wide { 8 } else { 4 }
}

/// How the inputs of one product lie in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InputLayout {
    pub form: Form,
    pub tokens: usize,
    pub cols: usize,
    /// Tokens in each tile but the last.
    pub tile_tokens: usize,
}

impl InputLayout {
    pub fn new(set: KernelSet, dtype: DType, tokens: usize, cols: usize) -> Self {
        let wide = dispatch!(set, isa => is_wide(isa));
        Self { form: Form::for_weights(set, dtype), tokens, cols, tile_tokens: tile_tokens(wide) }
    }

    #[inline]
    pub fn blocks(&self) -> usize {
        self.cols.div_ceil(BLOCK)
    }

    #[inline]
    pub fn tiles(&self) -> usize {
        self.tokens.div_ceil(self.tile_tokens)
    }

    /// Tokens that a tile has room for. Kernels exist for one token and for even counts; a spare token is all zeros.
    #[inline]
    pub fn tile_width(&self, tile: usize) -> usize {
        if self.tokens == 1 {
            1
        } else {
            (self.tokens - tile * self.tile_tokens).next_multiple_of(2).min(self.tile_tokens)
        }
    }

    /// 32-bit words from one tile to the next.
    #[inline]
    pub fn tile_words(&self) -> usize {
        self.tile_tokens * self.blocks() * self.form.record_words()
    }

    /// Writes tile number `tile` of `input`, which is `[tokens, cols]`, into `out`.
    pub fn prepare_tile(&self, set: KernelSet, input: &[f32], tile: usize, out: &mut [u32]) {
        let width = self.tile_width(tile);
        let rows = &input[tile * self.tile_tokens * self.cols..];
        let out = &mut out[..width * self.blocks() * self.form.record_words()];
        if rows.len() < width * self.cols {
            out.fill(0);
        }
        for (token, row) in rows.chunks_exact(self.cols).take(width).enumerate() {
            let out = &mut out[token * self.form.record_words()..];
            if self.form == Form::Bf16 {
                dispatch!(set, bf16_dot, isa => prepare_row(isa, self.form, row, width, out));
            } else {
                dispatch!(set, isa => prepare_row(isa, self.form, row, width, out));
            }
        }
    }
}

#[inline(always)]
fn is_wide<S: Isa>(_: S) -> bool {
    S::WIDE
}

/// Writes a record for each block of `row`, `width` records apart.
#[inline(always)]
fn prepare_row<S: Isa>(isa: S, form: Form, row: &[f32], width: usize, out: &mut [u32]) {
    let words = form.record_words();
    let (blocks, tail) = row.as_chunks::<BLOCK>();
    let mut padded = [0.0; BLOCK];
    if !tail.is_empty() {
        padded[..tail.len()].copy_from_slice(tail);
    }
    for index in 0..row.len().div_ceil(BLOCK) {
        let halves = blocks.get(index).unwrap_or(&padded).as_chunks().0;
        let halves = [isa.load(&halves[0]), isa.load(&halves[1])];
        let out = &mut out[index * width * words..];
        match form {
            Form::F32 => put(out, [isa.store(halves[0]), isa.store(halves[1])]),
            Form::Bf16 => put(out, [isa.store_bf16(halves[0]), isa.store_bf16(halves[1])]),
            Form::Bytes { group, zero } => put(out, byte_record(isa, halves, group, zero)),
        }
    }
}

#[inline(always)]
fn put<Record: Pod>(out: &mut [u32], record: Record) {
    bytemuck::cast_slice_mut(&mut out[..size_of::<Record>() / 4]).copy_from_slice(bytemuck::bytes_of(&record));
}

/// The scale, and its inverse, that maps values of at most `largest` in size to -127..=127.
#[inline(always)]
pub(super) fn byte_scale(largest: f32) -> (f32, f32) {
    // Anything smaller would have an infinite inverse.
    const NEGLIGIBLE: f32 = 1e-30;
    (largest * (1.0 / 127.0), if largest > NEGLIGIBLE { 127.0 / largest } else { 0.0 })
}

#[inline(always)]
fn byte_record<S: Isa>(isa: S, halves: [S::F; 2], group: usize, zero: i32) -> ByteRecord {
    let (scale, inverse) = byte_scale(isa.max_lane(isa.max(abs(isa, halves[0]), abs(isa, halves[1]))));
    let inverse = isa.splat(inverse);
    let (low, high) = (isa.round(isa.mul(halves[0], inverse)), isa.round(isa.mul(halves[1], inverse)));
    // Sums of 32 bytes are exact in f32.
    let sums = if group == BLOCK {
        [isa.sum_lanes(isa.add(isa.to_float(low), isa.to_float(high))), 0.0]
    } else {
        [isa.sum_lanes(isa.to_float(low)), isa.sum_lanes(isa.to_float(high))]
    };
    let offset = |sum: f32| if zero == 0 { (sum * scale).to_bits() as i32 } else { (sum as i32).wrapping_mul(-zero) };
    ByteRecord { quants: [isa.store_i8(low), isa.store_i8(high)], scale, offsets: [offset(sums[0]), offset(sums[1])] }
}
