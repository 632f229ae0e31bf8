//! How the tokens of a product are cut into tiles.

use std::ops::Range;

use super::{Isa, KernelSet, LANES, with_isa};
use crate::tensor::{Affine, DType, PackedMatrix};

/// Slots that share the unpacking of a block, on sets that are not [`Isa::WIDE`]. No tile has more sums.
pub(super) const STAGED_SLOTS: usize = 24;

/// How finely inputs are rounded to meet quantized or BF16 weights. F32 and F16 weights always meet f32 inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ActivationBits {
    /// One byte, or one bf16, for each input.
    #[default]
    Eight,
    /// A second byte holds what the first lost, and BF16 weights meet f32. That doubles the arithmetic, but not the
    /// reading of weights.
    Sixteen,
}

/// A tile has a slot for each part of each of its tokens. The kernels treat a slot as a token of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tiling {
    pub tokens: usize,
    pub bits: ActivationBits,
    /// Slots for each token: its rounded inputs, and then perhaps their remainders.
    pub parts: usize,
    /// Slots in each tile but the last.
    pub tile_slots: usize,
    /// Panels in a tile.
    pub tile_panels: usize,
    /// Whether kernels exist only for even numbers of slots, and for one.
    even: bool,
}

impl Tiling {
    /// One tiling for all of `layers`.
    pub fn new(set: KernelSet, layers: &[Option<Affine>], tokens: usize, bits: ActivationBits) -> Self {
        let dtypes = || layers.iter().flatten().map(|layer| layer.matrix.dtype());
        let parts = if dtypes().any(DType::is_integer) && bits == ActivationBits::Sixteen { 2 } else { 1 };
        let (slots, wide) = (tokens * parts, with_isa!(set, isa => is_wide(isa)));
        let (tile_panels, tile_slots) = match wide {
            // Block formats keep two sums for each output, which for eight slots leaves no room for a second panel.
            // That is worth it only where it saves a second pass over the weights.
            true if dtypes().any(DType::is_integer) && slots > 8 => (2, 6),
            true if slots <= 2 => (4, 2),
            true => (2, 8),
            false if slots == 1 => (2, 2),
            false if dtypes().all(DType::is_integer) => (1, even_share(slots, STAGED_SLOTS, 4)),
            false => (1, even_share(slots, 6, if set.has_matrix_dot() { 2 } else { parts })),
        };
        Self { tokens, bits, parts, tile_slots, tile_panels, even: wide || set.has_matrix_dot() }
    }

    /// The type that the kernels take `matrix` for. Bounds are of no use without i16 sums, and remainders keep none.
    pub fn dtype_of(&self, set: KernelSet, matrix: &PackedMatrix) -> DType {
        match matrix.dtype() {
            DType::Q8Bounded if self.parts == 2 || !set.sums_narrowly() => DType::Q8_0,
            dtype => dtype,
        }
    }

    #[inline]
    pub fn tiles(&self) -> usize {
        (self.tokens * self.parts).div_ceil(self.tile_slots)
    }

    /// A band is the panels of one tile.
    #[inline]
    pub fn bands(&self, matrix: &PackedMatrix) -> usize {
        matrix.rows().div_ceil(LANES * self.tile_panels)
    }

    /// Weight bytes times tiles, for one band.
    #[inline]
    pub fn band_work(&self, matrix: &PackedMatrix) -> usize {
        matrix.panel_bytes() * self.tile_panels * self.tiles()
    }

    #[inline]
    pub fn tokens_of(&self, tile: usize) -> Range<usize> {
        let count = if self.parts == 1 { self.tile_slots } else { self.tile_slots / 2 };
        tile * count..self.tokens.min((tile + 1) * count)
    }

    /// The slots of a tile. The result of a spare slot is dropped.
    #[inline]
    pub fn width(&self, tile: usize) -> usize {
        let slots = self.tokens_of(tile).len() * self.parts;
        match self.tokens * self.parts {
            1 => 1,
            _ if self.even => slots.next_multiple_of(2),
            _ => slots.max(2),
        }
    }
}

/// The multiple of `step` that cuts `slots` most evenly into as few tiles as `most` does. A narrow last tile is slow.
fn even_share(slots: usize, most: usize, step: usize) -> usize {
    slots.div_ceil(slots.div_ceil(most)).next_multiple_of(step)
}

fn is_wide<S: Isa>(_: S) -> bool {
    S::WIDE
}
