//! Walks the tiles of one matrix product and stores their results.
//!
//! The matrix's panels are cut into as many equal runs as a tile has panels, and band `b` takes panel `b` of each
//! run. Consecutive bands thus read a few unbroken streams, which is what memory serves fastest.

use std::ops::Range;

use super::activations::{Form, InputLayout};
use super::{Cache, Isa, KernelSet, LANES, dispatch, tile, with_isa};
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
    tile_panels: usize,
    bands: usize,
}

/// The sums of one tile: `[panel][token]`.
#[repr(align(64))]
struct Results([[[f32; LANES]; 8]; 4]);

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
        let tile_panels = Self::runs(layout);
        let bands = matrix.rows().div_ceil(LANES * tile_panels);
        Self { set, matrix, layout, inputs, bias, out: Disjoint::new(out), tile_panels, bands }
    }

    /// The panels in a tile. A lone token leaves registers free for twice as many.
    pub fn runs(layout: InputLayout) -> usize {
        layout.tile_tokens / 4 * if layout.tokens == 1 { 2 } else { 1 }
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
        let multiply = with_const_dtype!(self.matrix.dtype(), DTYPE => Self::multiply::<DTYPE> as fn(&Self, usize, usize, &mut Results));
        let (mut results, tiles) = (Results([[[0.0; LANES]; 8]; 4]), self.layout.tiles());
        dispatch!(self.set, isa => {
            for band in bands {
                for tile in 0..tiles {
                    multiply(self, band, tile, &mut results);
                    for (run, results) in results.0[..self.tile_panels].iter().enumerate() {
                        // SAFETY: the panel belongs to this band alone, which the caller gave to this thread.
                        unsafe { self.store(isa, band + run * self.bands, tile, results) };
                    }
                }
            }
        });
    }

    fn multiply<const DTYPE: usize>(&self, band: usize, tile: usize, results: &mut Results) {
        if const { !DType::ALL[DTYPE].is_float() } {
            with_isa!(self.set, int_dot, isa => self.multiply_on::<_, DTYPE>(isa, band, tile, results))
        } else if const { matches!(DType::ALL[DTYPE], DType::BF16) } {
            with_isa!(self.set, bf16_dot, isa => self.multiply_on::<_, DTYPE>(isa, band, tile, results))
        } else {
            with_isa!(self.set, isa => self.multiply_on::<_, DTYPE>(isa, band, tile, results))
        }
    }

    #[inline(always)]
    fn multiply_on<S: Isa, const DTYPE: usize>(&self, isa: S, band: usize, tile: usize, results: &mut Results) {
        assert_eq!(self.layout.form == Form::Bf16, S::BF16_DOT);
        macro_rules! run {
            ($panels:literal x $tokens:literal) => {
                isa.enter(
                    #[inline(always)]
                    || {
                        // SAFETY: the width was matched.
                        unsafe { self.run_tile::<S, DTYPE, $panels, $tokens>(isa, band, tile, results) }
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

    /// # Safety
    /// `T` must be the tile's width.
    #[inline(always)]
    unsafe fn run_tile<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
        &self,
        isa: S,
        band: usize,
        tile: usize,
        results: &mut Results,
    ) {
        let (rows, panel_bytes) = (self.matrix.rows(), self.matrix.panel_bytes());
        // A band that reaches past the last panel computes that one again, and drops the result.
        let mut panels = [std::ptr::null(); P];
        for p in 0..P {
            let panel = (band + p * self.bands).min((rows - 1) / LANES);
            panels[p] = self.matrix.panels()[panel * panel_bytes..].as_ptr();
        }
        // The outputs are far apart, and a store that misses the cache would hold up the next tile.
        let first_token = tile * self.layout.tile_tokens;
        for t in 0..if T > 2 { T } else { 0 } {
            for p in 0..P {
                let at = (first_token + t) * rows + (band + p * self.bands) * LANES;
                isa.prefetch(self.out.address(at), Cache::Second);
                isa.prefetch(self.out.address(at + LANES - 1), Cache::Second);
            }
        }
        let inputs = self.inputs[tile * self.layout.tile_words()..].as_ptr().cast();
        // SAFETY: the panels are the matrix's own, and `new` checked the inputs' form and length against it.
        let sums = unsafe { tile::multiply::<S, DTYPE, P, T>(isa, panels, inputs, self.layout.blocks()) };
        for t in 0..T {
            for p in 0..P {
                results.0[p][t] = isa.store(sums[t][p]);
            }
        }
    }

    /// Adds the bias to one panel's results for one tile, and stores those that are not padding.
    ///
    /// # Safety
    /// No other thread may store this panel meanwhile.
    #[inline(always)]
    unsafe fn store<S: Isa>(&self, isa: S, panel: usize, tile: usize, results: &[[f32; LANES]]) {
        let (rows, row) = (self.matrix.rows(), panel * LANES);
        let tokens = (tile * self.layout.tile_tokens..self.layout.tokens).zip(&results[..self.layout.tile_tokens]);
        if row + LANES <= rows {
            let mut bias = isa.splat(0.0);
            if let Some(all) = self.bias {
                bias = isa.load(&all[row..].as_chunks().0[0]);
            }
            for (token, result) in tokens {
                // SAFETY: the caller's promise.
                let out = unsafe { self.out.part(token * rows + row..token * rows + row + LANES) };
                out.copy_from_slice(&isa.store(isa.add(isa.load(result), bias)));
            }
        } else if row < rows {
            for (token, result) in tokens {
                // SAFETY: the caller's promise.
                let out = unsafe { self.out.part(token * rows + row..(token + 1) * rows) };
                for (lane, out) in out.iter_mut().enumerate() {
                    *out = result[lane] + self.bias.map_or(0.0, |bias| bias[row + lane]);
                }
            }
        }
    }
}
