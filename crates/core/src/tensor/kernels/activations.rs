//! Prepares the inputs of a matrix product: 32 columns of one token make a record, in the form that the weights need.
//!
//! Tokens are grouped into tiles, and a tile is `[block][slot]` records, which the kernel reads straight through.
//! A token's records depend on that token alone.

use std::ops::Range;
use std::slice::ChunksMut;

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};

use super::math::{abs, load_at};
use super::tiling::{ActivationBits, Tiling};
use super::{Isa, KernelSet, LANES, dispatch, with_isa};
use crate::tensor::formats::{BLOCK, BOUNDED_INPUTS, Packing};
use crate::tensor::threads::Disjoint;
use crate::tensor::{DType, PackedMatrix};

/// A remainder's scale is its token's over `1 << REMAINDER_BITS`, so that a shift joins their integer sums.
pub(super) const REMAINDER_BITS: usize = 8;
const PIECE_RECORDS: usize = 256;
const REMAINDER_STEPS: f32 = (1 << REMAINDER_BITS) as f32;

/// 32 inputs rounded to bytes under one scale.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ByteRecord {
    /// Four to a word.
    pub quants: [i32; BLOCK / 4],
    pub scale: f32,
    /// For each group of the weights. Where they have a zero level: minus that level times the sum of the quants, the
    /// start of the integer sum, which [`Rounding::centred`] splits in two. Where they have minimums: the bits of the f32 sum of the inputs.
    pub offsets: [i32; 2],
}

/// What a [`ByteRecord`] must know of the weights that it meets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rounding {
    group: usize,
    zero: i32,
    factor: f32,
    /// Whether an offset is two i16: one for the first two inputs of each four, and one for the others.
    centred: bool,
    /// Whether the inputs must keep within [`BOUNDED_INPUTS`].
    is_bounded: bool,
}

/// The kind of record that a type of weights is multiplied with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    F32,
    Bf16,
    Bytes(Rounding),
}

/// Of each type, on sets with [`Isa::NARROW_DOT`].
static ROUNDINGS: [Rounding; DType::ALL.len()] = {
    let (mut all, mut index) = ([Rounding { group: 0, zero: 0, factor: 0.0, centred: false, is_bounded: false }; _], 0);
    while index < DType::ALL.len() {
        let packing @ Packing { group, zero, factor, is_bounded, .. } = Packing::of(DType::ALL[index]);
        all[index] = Rounding { group, zero, factor, centred: packing.centres_narrow_sums(), is_bounded };
        index += 1;
    }
    all
};

fn sums_narrowly<S: Isa>(_: S) -> bool {
    S::NARROW_DOT
}

impl KernelSet {
    pub(super) fn sums_narrowly(self) -> bool {
        with_isa!(self, int_dot, isa => sums_narrowly(isa))
    }
}

impl Form {
    pub fn for_weights(set: KernelSet, dtype: DType, bits: ActivationBits) -> Self {
        match dtype {
            DType::BF16 if set.has_bf16_dot() && bits == ActivationBits::Eight => Self::Bf16,
            _ if !dtype.is_integer() => Self::F32,
            _ => {
                let Rounding { centred, .. } = ROUNDINGS[dtype as usize];
                Self::Bytes(Rounding { centred: centred && set.sums_narrowly(), ..ROUNDINGS[dtype as usize] })
            }
        }
    }

    /// The size of a record, in 32-bit words.
    pub const fn record_words(self) -> usize {
        match self {
            Self::F32 => BLOCK,
            Self::Bf16 => BLOCK / 2,
            Self::Bytes(_) => size_of::<ByteRecord>() / 4,
        }
    }
}

/// How the inputs of one product lie in memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct InputLayout {
    pub form: Form,
    pub tiling: Tiling,
    pub cols: usize,
}

impl InputLayout {
    pub fn new(set: KernelSet, matrix: &PackedMatrix, tiling: Tiling) -> Self {
        Self { form: Form::for_weights(set, tiling.dtype_of(set, matrix), tiling.bits), tiling, cols: matrix.cols() }
    }

    #[inline]
    pub fn blocks(&self) -> usize {
        self.cols.div_ceil(BLOCK)
    }

    /// 32-bit words from one tile to the next.
    #[inline]
    pub fn tile_words(&self) -> usize {
        self.tiling.tile_slots * self.blocks() * self.form.record_words()
    }

    /// The words that a tile fills.
    #[inline]
    pub fn words_of(&self, tile: usize) -> Range<usize> {
        let start = tile * self.tile_words();
        start..start + self.tiling.width(tile) * self.blocks() * self.form.record_words()
    }

    #[inline]
    pub fn words(&self) -> usize {
        self.words_of(self.tiling.tiles() - 1).end
    }

    /// The blocks in a piece, which is a task of a few microseconds.
    fn piece_blocks(&self) -> usize {
        (PIECE_RECORDS / self.tiling.tile_slots).next_multiple_of(LANES)
    }

    /// Each tile is prepared in pieces.
    pub fn pieces(&self) -> usize {
        self.tiling.tiles() * self.blocks().div_ceil(self.piece_blocks())
    }

    /// Writes the records of one piece. `row` gives a token's inputs.
    ///
    /// # Safety
    /// No other thread may write this piece of `out` meanwhile.
    pub unsafe fn prepare<'a>(
        &self,
        set: KernelSet,
        row: &dyn Fn(usize) -> &'a [f32],
        piece: usize,
        out: &Disjoint<u32>,
    ) {
        let (per_tile, words) = (self.blocks().div_ceil(self.piece_blocks()), self.form.record_words());
        let (tile, first) = (piece / per_tile, piece % per_tile * self.piece_blocks());
        let (tokens, width, parts) = (self.tiling.tokens_of(tile), self.tiling.width(tile), self.tiling.parts);
        let (start, end) = (self.words_of(tile).start, self.blocks().min(first + self.piece_blocks()));
        // SAFETY: the caller's promise.
        let out = unsafe { out.part(start + first * width * words..start + end * width * words) };
        if tokens.len() * parts < width {
            out.fill(0);
        }
        for (index, token) in tokens.enumerate() {
            let values = &row(token)[first * BLOCK..self.cols.min(end * BLOCK)];
            self.write_records(set, values, width, &mut out[index * parts * words..]);
        }
    }

    /// Writes a record for each part of each block of `values`. Blocks are `spacing` records apart.
    pub fn write_records(&self, set: KernelSet, values: &[f32], spacing: usize, out: &mut [u32]) {
        let (form, parts) = (self.form, self.tiling.parts);
        let records = out.chunks_mut(spacing * form.record_words());
        if form == Form::Bf16 {
            with_isa!(set, bf16_dot, isa => isa.enter(#[inline(always)] || write_records(isa, form, parts, values, records)));
        } else {
            dispatch!(set, isa => write_records(isa, form, parts, values, records));
        }
    }
}

#[inline(always)]
fn write_records<S: Isa>(isa: S, form: Form, parts: usize, values: &[f32], mut records: ChunksMut<u32>) {
    let (blocks, tail) = values.as_chunks::<BLOCK>();
    let mut padded = [[0.0; BLOCK]];
    if !tail.is_empty() {
        padded[0][..tail.len()].copy_from_slice(tail);
    }
    for blocks in blocks.chunks(LANES).chain((!tail.is_empty()).then_some(&padded[..])) {
        if let Form::Bytes(rounding) = form {
            quantize(isa, blocks, rounding, parts, &mut records);
            continue;
        }
        for (block, out) in blocks.iter().zip(&mut records) {
            if const { S::BF16_DOT } {
                let [low, high] = halves(isa, block);
                out[..BLOCK / 2]
                    .copy_from_slice(&cast::<_, [u32; BLOCK / 2]>([isa.store_bf16(low), isa.store_bf16(high)]));
            } else {
                out[..BLOCK].copy_from_slice(cast_slice(block));
                if parts == 2 {
                    out[BLOCK..2 * BLOCK].fill(0);
                }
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

/// For each block, the least size that may map to 127 if each half is to keep within [`BOUNDED_INPUTS`]. The sum of two
/// neighbours must fit a byte too, since the instruction that adds their products saturates.
#[inline(always)]
fn bounded_sizes<S: Isa>(isa: S, blocks: &[[f32; BLOCK]]) -> [f32; LANES] {
    let lanes = |pattern: [f32; 4]| isa.load(&cast([pattern; 4]));
    let (even, odd) = (lanes([1.0, 0.0, 1.0, 0.0]), lanes([0.0, 1.0, 0.0, 1.0]));
    let (leading, trailing) = (lanes([1.0, 1.0, 0.0, 0.0]), lanes([0.0, 0.0, 1.0, 1.0]));
    let [mut sizes, mut squares] = [[0.0; LANES]; 2];
    for ((size, square), block) in sizes.iter_mut().zip(&mut squares).zip(blocks) {
        let [low, high] = halves(isa, block);
        let pairs = isa.mul(isa.add(low, load_at(isa, block, 1)), even);
        let pairs = isa.fma(isa.add(high, load_at(isa, block, LANES - 1)), odd, pairs);
        *size = isa.max_lane(isa.max(abs(isa, pairs), isa.max(abs(isa, low), abs(isa, high))));
        let both = isa.fma(low, low, isa.mul(high, high));
        let halves = [isa.sum_lanes(isa.mul(both, leading)), isa.sum_lanes(isa.mul(both, trailing))];
        *square = if halves[0] > halves[1] { halves[0] } else { halves[1] };
    }
    // Below this the squares could have vanished.
    let lengths = squares.map(|square| square.sqrt() * (127.0 / BOUNDED_INPUTS) + 1e-15);
    isa.store(isa.max(isa.load(&lengths), isa.load(&sizes)))
}

/// Quantizes up to 16 blocks, in stages, so that no block waits for its own maximum and division.
#[inline(always)]
fn quantize<S: Isa>(isa: S, blocks: &[[f32; BLOCK]], weights: Rounding, parts: usize, records: &mut ChunksMut<u32>) {
    let mut largest = [0.0; LANES];
    if weights.is_bounded {
        largest = bounded_sizes(isa, blocks);
    } else {
        for (largest, block) in largest.iter_mut().zip(blocks) {
            let [low, high] = halves(isa, block);
            *largest = isa.max_lane(isa.max(abs(isa, low), abs(isa, high)));
        }
    }
    let (scales, inverses) = byte_scales(isa, isa.load(&largest));
    let (scales, inverses) = (isa.store(scales), isa.store(inverses));
    for ((block, out), (scale, inverse)) in blocks.iter().zip(records).zip(scales.into_iter().zip(inverses)) {
        let out: &mut [ByteRecord] = cast_slice_mut(&mut out[..parts * size_of::<ByteRecord>() / 4]);
        let [low, high] = halves(isa, block);
        let (low, high) = (isa.mul(low, isa.splat(inverse)), isa.mul(high, isa.splat(inverse)));
        out[0].set(isa, [low, high], scale, weights);
        if let [rounded, remainder] = out {
            remainder.set(isa, [remainder_of(isa, low), remainder_of(isa, high)], scale / REMAINDER_STEPS, weights);
            if weights.zero == 0 {
                rounded.take_sums(remainder);
            }
        }
    }
}

/// What rounding takes from `values`, in a remainder's steps. Half a step would be 128 of those, one too many.
#[inline(always)]
fn remainder_of<S: Isa>(isa: S, values: S::F) -> S::F {
    let steps = isa.mul(isa.sub(values, isa.to_float(isa.round(values))), isa.splat(REMAINDER_STEPS));
    isa.max(isa.splat(-127.0), isa.min(isa.splat(127.0), steps))
}

impl ByteRecord {
    /// Moves a remainder's f32 sums here, so that the minimums are multiplied once for both.
    #[inline(always)]
    fn take_sums(&mut self, remainder: &mut Self) {
        let (own, other): ([f32; 2], [f32; 2]) = (cast(self.offsets), cast(std::mem::take(&mut remainder.offsets)));
        self.offsets = cast([own[0] + other[0], own[1] + other[1]]);
    }

    /// Rounds `values`, which are in units of `scale`.
    #[inline(always)]
    fn set<S: Isa>(
        &mut self,
        isa: S,
        values: [S::F; 2],
        scale: f32,
        Rounding { group, zero, factor, centred, .. }: Rounding,
    ) {
        let quants = [isa.store_i8(isa.round(values[0])), isa.store_i8(isa.round(values[1]))];
        let (first, second) = (isa.sum_i8(quants[0]), isa.sum_i8(quants[1]));
        let offset = |sum: i32| if zero == 0 { (sum as f32 * scale).to_bits() as i32 } else { -zero * sum };
        self.quants = cast(quants);
        self.scale = scale * factor;
        let (first, second) = if group == BLOCK { (first + second, 0) } else { (first, second) };
        self.offsets = [offset(first), offset(second)];
        if centred {
            let leading = |half: usize| isa.sum_i8(cast(cast::<_, [u32; 4]>(quants[half]).map(|four| four & 0xffff)));
            let pair = |all: i32, leading: i32| offset(leading) & 0xffff | offset(all - leading) << 16;
            let leading = if group == BLOCK { [leading(0) + leading(1), 0] } else { [leading(0), leading(1)] };
            self.offsets = [pair(first, leading[0]), pair(second, leading[1])];
        }
    }
}
