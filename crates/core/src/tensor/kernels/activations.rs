//! Prepares the inputs of a matrix product: 32 columns of one token make a record, in the form that the weights need.
//!
//! Tokens are grouped into tiles, and a tile is `[block][token]` records, which the kernel reads straight through.
//! A token's records depend on that token alone.

use std::slice::ChunksMut;

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};

use super::math::abs;
use super::{Isa, KernelSet, LANES, dispatch, with_isa};
use crate::tensor::formats::{BLOCK, Packing};
use crate::tensor::{DType, PackedMatrix};

/// 32 inputs rounded to bytes under one scale.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ByteRecord {
    /// Four to a word.
    pub quants: [i32; BLOCK / 4],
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

    /// Writes a record for each block of `values`, `spacing` records apart.
    pub fn write_records(self, set: KernelSet, values: &[f32], spacing: usize, out: &mut [u32]) {
        if self == Self::Bf16 {
            with_isa!(set, bf16_dot, isa => isa.enter(#[inline(always)] || write_records(isa, self, values, spacing, out)));
        } else {
            dispatch!(set, isa => write_records(isa, self, values, spacing, out));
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

/// How the tokens of a product are cut into tiles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tiling {
    pub tokens: usize,
    /// Tokens in each tile but the last.
    pub tile_tokens: usize,
    /// Panels in a tile.
    pub tile_panels: usize,
}

impl Tiling {
    /// The tiles that suit weights of `dtype`. Any other type runs on them too.
    pub fn new(set: KernelSet, dtype: DType, tokens: usize) -> Self {
        let (tile_panels, tile_tokens) = match with_isa!(set, isa => is_wide(isa)) {
            // Block formats keep two sums for each output, which for eight tokens leaves no room for a second panel.
            // That is worth it only where it saves a second pass over the weights.
            true if !dtype.is_float() && tokens > 8 => (2, 6),
            true => (2, 8),
            false => (1, 4),
        };
        // A lone token leaves registers free for twice the panels.
        Self { tokens, tile_tokens, tile_panels: if tokens == 1 { 2 * tile_panels } else { tile_panels } }
    }

    #[inline]
    pub fn tiles(&self) -> usize {
        self.tokens.div_ceil(self.tile_tokens)
    }

    /// Tokens that a tile has room for. Kernels exist for one token and for even counts; a spare token is all zeros.
    #[inline]
    pub fn width(&self, tile: usize) -> usize {
        if self.tokens == 1 {
            1
        } else {
            (self.tokens - tile * self.tile_tokens).next_multiple_of(2).min(self.tile_tokens)
        }
    }
}

fn is_wide<S: Isa>(_: S) -> bool {
    S::WIDE
}

/// How the inputs of one product lie in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InputLayout {
    pub form: Form,
    pub tiling: Tiling,
    pub cols: usize,
}

impl InputLayout {
    pub fn new(set: KernelSet, matrix: &PackedMatrix, tiling: Tiling) -> Self {
        Self { form: Form::for_weights(set, matrix.dtype()), tiling, cols: matrix.cols() }
    }

    #[inline]
    pub fn blocks(&self) -> usize {
        self.cols.div_ceil(BLOCK)
    }

    /// 32-bit words from one tile to the next.
    #[inline]
    pub fn tile_words(&self) -> usize {
        self.tiling.tile_tokens * self.blocks() * self.form.record_words()
    }

    #[inline]
    pub fn words(&self) -> usize {
        self.tiling.tiles() * self.tile_words()
    }

    /// Writes tile number `tile` of `input`, which is `[tokens, cols]`, into `out`.
    pub fn prepare_tile(&self, set: KernelSet, input: &[f32], tile: usize, out: &mut [u32]) {
        let width = self.tiling.width(tile);
        let rows = &input[tile * self.tiling.tile_tokens * self.cols..];
        let out = &mut out[..width * self.blocks() * self.form.record_words()];
        if rows.len() < width * self.cols {
            out.fill(0);
        }
        for (token, row) in rows.chunks_exact(self.cols).take(width).enumerate() {
            self.form.write_records(set, row, width, &mut out[token * self.form.record_words()..]);
        }
    }
}

#[inline(always)]
fn write_records<S: Isa>(isa: S, form: Form, row: &[f32], spacing: usize, out: &mut [u32]) {
    let stride = spacing * form.record_words();
    let (blocks, tail) = row.as_chunks::<BLOCK>();
    let mut padded = [[0.0; BLOCK]];
    if !tail.is_empty() {
        padded[0][..tail.len()].copy_from_slice(tail);
    }
    let mut records = out.chunks_mut(stride);
    for blocks in blocks.chunks(LANES).chain((!tail.is_empty()).then_some(&padded[..])) {
        if let Form::Bytes { group, zero } = form {
            quantize(isa, blocks, (group, zero), &mut records);
            continue;
        }
        for (block, out) in blocks.iter().zip(&mut records) {
            if const { S::BF16_DOT } {
                let [low, high] = halves(isa, block);
                out[..BLOCK / 2]
                    .copy_from_slice(&cast::<_, [u32; BLOCK / 2]>([isa.store_bf16(low), isa.store_bf16(high)]));
            } else {
                out[..BLOCK].copy_from_slice(cast_slice(block));
            }
        }
    }
}

#[inline(always)]
fn halves<S: Isa>(isa: S, block: &[f32; BLOCK]) -> [S::F; 2] {
    let halves = block.as_chunks().0;
    [isa.load(&halves[0]), isa.load(&halves[1])]
}

/// The scales, and their inverses, that map values of at most `largest` in size to -127..=127.
#[inline(always)]
pub(super) fn byte_scales<S: Isa>(isa: S, largest: S::F) -> (S::F, S::F) {
    // Anything much smaller would have an infinite inverse.
    let largest = isa.max(isa.splat(1e-30), largest);
    (isa.mul(largest, isa.splat(1.0 / 127.0)), isa.div(isa.splat(127.0), largest))
}

/// Quantizes up to 16 blocks, in stages, so that no block waits for its own maximum and division.
#[inline(always)]
fn quantize<S: Isa>(isa: S, blocks: &[[f32; BLOCK]], (group, zero): (usize, i32), records: &mut ChunksMut<u32>) {
    let mut largest = [0.0; LANES];
    for (largest, block) in largest.iter_mut().zip(blocks) {
        let [low, high] = halves(isa, block);
        *largest = isa.max_lane(isa.max(abs(isa, low), abs(isa, high)));
    }
    let (scales, inverses) = byte_scales(isa, isa.load(&largest));
    let (scales, inverses) = (isa.store(scales), isa.store(inverses));
    for ((block, out), (scale, inverse)) in blocks.iter().zip(records).zip(scales.into_iter().zip(inverses)) {
        let record: &mut ByteRecord = &mut cast_slice_mut(&mut out[..size_of::<ByteRecord>() / 4])[0];
        let [low, high] = halves(isa, block);
        let (low, high) = (isa.round(isa.mul(low, isa.splat(inverse))), isa.round(isa.mul(high, isa.splat(inverse))));
        let quants = [isa.store_i8(low), isa.store_i8(high)];
        let (first, second) = (isa.sum_i8(quants[0]), isa.sum_i8(quants[1]));
        let offset = |sum: i32| if zero == 0 { (sum as f32 * scale).to_bits() as i32 } else { -zero * sum };
        record.quants = cast(quants);
        record.scale = scale;
        record.offsets = if group == BLOCK { [offset(first + second), 0] } else { [offset(first), offset(second)] };
    }
}
