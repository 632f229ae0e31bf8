//! Walks the tiles of one matrix product and stores their results.
//!
//! The matrix's panels are cut into as many equal runs as a tile has panels, and band `b` takes panel `b` of each
//! run. Consecutive bands thus read a few unbroken streams, which is what memory serves fastest.

use std::ops::Range;

use super::activations::{Form, InputLayout};
use super::math::load_tail;
use super::{Isa, KernelSet, LANES, dispatch, tile};
use crate::tensor::formats::with_const_dtype;
use crate::tensor::threads::Disjoint;
use crate::tensor::{DType, PackedMatrix};

/// One product whose lengths were checked, ready to be split into bands.
pub(crate) struct Plan<'a> {
    set: KernelSet,
    matrix: &'a PackedMatrix,
    layout: InputLayout,
    inputs: &'a [u32],
    bias: Option<&'a [f32]>,
    out: Disjoint<'a, f32>,
    bands: usize,
}

impl<'a> Plan<'a> {
    /// `inputs` holds the tiles that [`InputLayout::prepare_tile`] wrote; `out` is `[tokens, rows]`.
    pub fn new(
        set: KernelSet,
        matrix: &'a PackedMatrix,
        (layout, inputs): (InputLayout, &'a [u32]),
        bias: Option<&'a [f32]>,
        out: &'a mut [f32],
    ) -> Self {
        assert_eq!(layout, InputLayout::new(set, matrix.dtype(), layout.tokens, matrix.cols()));
        assert!(inputs.len() >= layout.tiles() * layout.tile_words());
        assert_eq!(out.len(), layout.tokens * matrix.rows());
        assert!(bias.is_none_or(|bias| bias.len() == matrix.rows()));
        // A lone token leaves registers free for twice the panels.
        let tile_panels = layout.tile_tokens / 4 * if layout.tokens == 1 { 2 } else { 1 };
        let bands = matrix.rows().div_ceil(LANES * tile_panels);
        Self { set, matrix, layout, inputs, bias, out: Disjoint::new(out), bands }
    }

    pub fn bands(&self) -> usize {
        self.bands
    }

    /// Computes the outputs of some bands, for all tokens.
    ///
    /// # Safety
    /// No other thread may run any of these bands meanwhile.
    pub unsafe fn run(&self, bands: Range<usize>) {
        assert!(bands.end <= self.bands);
        with_const_dtype!(self.matrix.dtype(), DTYPE => {
            // SAFETY: the caller's promise.
            unsafe {
                if const { !DType::ALL[DTYPE].is_float() } {
                    dispatch!(self.set, int_dot, isa => self.run_bands::<_, DTYPE>(isa, bands))
                } else if const { matches!(DType::ALL[DTYPE], DType::BF16) } {
                    dispatch!(self.set, bf16_dot, isa => self.run_bands::<_, DTYPE>(isa, bands))
                } else {
                    dispatch!(self.set, isa => self.run_bands::<_, DTYPE>(isa, bands))
                }
            }
        });
    }

    /// # Safety
    /// As for [`Self::run`].
    #[inline(always)]
    unsafe fn run_bands<S: Isa, const DTYPE: usize>(&self, isa: S, bands: Range<usize>) {
        assert_eq!(self.layout.form == Form::Bf16, S::BF16_DOT);
        for band in bands {
            for tile in 0..self.layout.tiles() {
                macro_rules! run {
                    ($panels:literal x $tokens:literal) => {
                        isa.enter(
                            #[inline(always)]
                            || {
                                // SAFETY: the caller's promise, and the width was matched.
                                unsafe { self.run_tile::<S, DTYPE, $panels, $tokens>(isa, band, tile) }
                            },
                        )
                    };
                }
                if S::WIDE {
                    match self.layout.tile_width(tile) {
                        1 => run!(4 x 1),
                        2 => run!(2 x 2),
                        4 => run!(2 x 4),
                        6 => run!(2 x 6),
                        _ => run!(2 x 8),
                    }
                } else {
                    match self.layout.tile_width(tile) {
                        1 => run!(2 x 1),
                        2 => run!(1 x 2),
                        _ => run!(1 x 4),
                    }
                }
            }
        }
    }

    /// # Safety
    /// As for [`Self::run`], and `T` must be the tile's width.
    #[inline(always)]
    unsafe fn run_tile<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
        &self,
        isa: S,
        band: usize,
        tile: usize,
    ) {
        let (rows, panel_bytes) = (self.matrix.rows(), self.matrix.panel_bytes());
        // A band that reaches past the last panel computes that one again, and drops the result.
        let mut panels = [std::ptr::null(); P];
        for p in 0..P {
            let panel = (band + p * self.bands).min((rows - 1) / LANES);
            panels[p] = self.matrix.panels()[panel * panel_bytes..].as_ptr();
        }
        let inputs = self.inputs[tile * self.layout.tile_words()..].as_ptr().cast();
        // SAFETY: the panels are the matrix's own, and `new` checked the inputs' form and length against it.
        let sums = unsafe { tile::multiply::<S, DTYPE, P, T>(isa, panels, inputs, self.layout.blocks()) };

        let first_token = tile * self.layout.tile_tokens;
        for p in 0..P {
            let row = (band + p * self.bands) * LANES;
            if row >= rows {
                break;
            }
            let bias = match self.bias {
                Some(bias) if row + LANES <= rows => isa.load(&bias[row..].as_chunks().0[0]),
                Some(bias) => load_tail(isa, &bias[row..], 0.0),
                None => isa.splat(0.0),
            };
            let mut results = [[0.0; LANES]; T];
            for t in 0..T {
                results[t] = isa.store(isa.add(sums[t][p], bias));
            }
            for (token, result) in (first_token..self.layout.tokens).zip(&results) {
                // SAFETY: these rows of the output belong to this band alone.
                let out = unsafe { self.out.part(token * rows + row..token * rows + rows.min(row + LANES)) };
                match out.first_chunk_mut() {
                    Some(whole) => *whole = *result,
                    None => out.copy_from_slice(&result[..out.len()]),
                }
            }
        }
    }
}
