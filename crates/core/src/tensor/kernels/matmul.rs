//! Walks the tiles of one matrix product.
//!
//! The matrix's panels are cut into as many equal runs as a tile has panels, and band `b` takes panel `b` of each
//! run. Consecutive bands thus read a few unbroken streams, which is what memory serves fastest.

use std::cell::RefCell;
use std::ops::Range;

use super::activations::{Form, InputLayout};
use super::math::{load_at, store_at};
use super::tiling::Tiling;
use super::{Cache, Isa, KernelSet, LANES, dispatch, tile, with_isa};
use crate::tensor::formats::{Packing, with_const_dtype};
use crate::tensor::threads::Disjoint;
use crate::tensor::{Affine, DType};

/// The sums of one band and one tile: `[run][slot]`. A tile of one panel may have more slots, and take the other runs' room.
#[repr(align(64))]
pub(super) struct Sums([[[f32; LANES]; 8]; 4]);

impl Sums {
    #[inline(always)]
    pub fn of_run(&self, run: usize) -> &[[f32; LANES]] {
        self.0[run..].as_flattened()
    }
}

// Kept for each thread: clearing them for each task would cost a small model several percent.
thread_local!(pub(super) static SUMS: RefCell<Sums> = const { RefCell::new(Sums([[[0.0; LANES]; 8]; 4])) });

/// One product whose lengths were checked, ready to be split into bands.
pub(crate) struct Plan<'a> {
    pub(super) set: KernelSet,
    pub tiling: Tiling,
    pub layer: Affine<'a>,
    layout: InputLayout,
    inputs: &'a [u32],
    bands: usize,
    kernel: fn(&Self, usize, usize, &mut Sums),
}

impl<'a> Plan<'a> {
    /// `inputs` holds the records of `layer`'s [`InputLayout`] for this tiling.
    pub fn new(set: KernelSet, layer: Affine<'a>, tiling: Tiling, inputs: &'a [u32]) -> Self {
        let (Affine { matrix, bias }, layout) = (layer, InputLayout::new(set, layer.matrix, tiling));
        assert!(inputs.len() >= layout.words() && bias.is_none_or(|bias| bias.len() == matrix.rows()));
        let bands = tiling.bands(matrix);
        let kernel = with_const_dtype!(tiling.dtype_of(set, matrix), DTYPE => Self::multiply_as::<{ Packing::twin(DType::ALL[DTYPE]) as usize }> as fn(&Self, _, _, &mut Sums));
        Self { set, tiling, layer, layout, inputs, bands, kernel }
    }

    /// Gives the runs an even length, so that each pair of bands makes whole blocks of 32 outputs.
    pub fn in_pairs(self) -> Self {
        Self { bands: self.bands.next_multiple_of(2), ..self }
    }

    #[inline]
    pub fn bands(&self) -> usize {
        self.bands
    }

    /// The first output row of a band's panel in a run. It may lie past the last row.
    #[inline]
    pub(super) fn row(&self, band: usize, run: usize) -> usize {
        (band + run * self.bands) * LANES
    }

    /// The bias of the 16 rows from `row`: zero past the last row, or without a bias.
    #[inline(always)]
    pub(super) fn bias<S: Isa>(&self, isa: S, row: usize) -> S::F {
        match self.layer.bias {
            Some(bias) => load_at(isa, bias, row),
            None => isa.splat(0.0),
        }
    }

    /// The result of the tile's token number `index`, from the sums of one run.
    #[inline(always)]
    pub(super) fn total<S: Isa>(&self, isa: S, slots: &[[f32; LANES]], index: usize) -> S::F {
        match self.tiling.parts {
            1 => isa.load(&slots[index]),
            _ => isa.add(isa.load(&slots[2 * index]), isa.load(&slots[2 * index + 1])),
        }
    }

    /// Computes one band for one tile. The sums of a panel past the last are unspecified.
    #[inline]
    pub(super) fn multiply(&self, band: usize, tile: usize, sums: &mut Sums) {
        (self.kernel)(self, band, tile, sums);
    }

    /// Computes some bands for all tokens into `out`, which is `[tokens, rows]`.
    ///
    /// # Safety
    /// No other thread may write these bands of `out` meanwhile.
    pub unsafe fn store(&self, bands: Range<usize>, out: &Disjoint<f32>) {
        let (rows, Tiling { tile_panels, .. }) = (self.layer.matrix.rows(), self.tiling);
        SUMS.with_borrow_mut(|sums| dispatch!(self.set, isa => {
            for band in bands.start..bands.end.min(self.bands) {
                for tile in 0..self.tiling.tiles() {
                    let tokens = self.tiling.tokens_of(tile);
                    // The outputs are far apart, and a store that missed the cache would hold up the next tile.
                    for run in 0..tile_panels {
                        for token in tokens.clone() {
                            isa.prefetch::<0>(out.address(token * rows + self.row(band, run)), Cache::Second);
                            isa.prefetch::<0>(out.address(token * rows + self.row(band, run) + LANES - 1), Cache::Second);
                        }
                    }
                    self.multiply(band, tile, sums);
                    for run in 0..tile_panels {
                        let (row, bias) = (self.row(band, run), self.bias(isa, self.row(band, run)));
                        for (index, token) in tokens.clone().enumerate().take_while(|_| row < rows) {
                            let result = isa.add(self.total(isa, sums.of_run(run), index), bias);
                            // SAFETY: the caller's promise.
                            let out = unsafe { out.part(token * rows + row..token * rows + rows.min(row + LANES)) };
                            store_at(isa, result, out, 0);
                        }
                    }
                }
            }
        }));
    }

    fn multiply_as<const DTYPE: usize>(&self, band: usize, tile: usize, sums: &mut Sums) {
        if const { DType::ALL[DTYPE].is_integer() } {
            with_isa!(self.set, int_dot, isa => self.multiply_on::<_, DTYPE>(isa, band, tile, sums))
        } else if const { matches!(DType::ALL[DTYPE], DType::BF16) } && self.layout.form == Form::Bf16 {
            with_isa!(self.set, bf16_dot, isa => self.multiply_on::<_, DTYPE>(isa, band, tile, sums))
        } else {
            with_isa!(self.set, isa => self.multiply_on::<_, DTYPE>(isa, band, tile, sums))
        }
    }

    #[inline(always)]
    fn multiply_on<S: Isa, const DTYPE: usize>(&self, isa: S, band: usize, tile: usize, sums: &mut Sums) {
        assert_eq!(self.layout.form == Form::Bf16, S::BF16_DOT);
        let (matrix, blocks) = (self.layer.matrix, self.layout.blocks());
        // A band that reaches past the last panel computes that one again.
        let last_row = matrix.rows() - 1;
        let panels: [_; 4] = std::array::from_fn(|run| {
            matrix.packed()[self.row(band, run).min(last_row) / LANES * matrix.panel_bytes()..].as_ptr()
        });
        let inputs = self.inputs[self.layout.words_of(tile)].as_ptr().cast();
        macro_rules! run {
            ($panels:literal x $tokens:literal) => {
                for run in (0..self.tiling.tile_panels).step_by($panels) {
                    // SAFETY: the panels are the matrix's own. The inputs have the form that the type takes on this
                    // set, and a record for each block and each token of the matched width.
                    unsafe {
                        tile::multiply::<S, DTYPE, $panels, $tokens>(
                            isa,
                            &panels[run..],
                            (inputs, self.tiling.parts == 2),
                            blocks,
                            &mut sums.0[run..],
                        )
                    }
                }
            };
        }
        let width = self.tiling.width(tile);
        // Tiles of a fixed width are faster for a few tokens, where they exist.
        macro_rules! run_any {
            () => {
                for run in 0..self.tiling.tile_panels {
                    let (inputs, sums) = ((inputs, width, self.tiling.parts == 2), sums.0[run..].as_flattened_mut());
                    // SAFETY: as in `run`.
                    unsafe { tile::multiply_any::<S, DTYPE>(isa, panels[run], inputs, blocks, sums) }
                }
            };
        }
        if const { Packing::of(DType::ALL[DTYPE]).is_bounded && !S::NARROW_DOT } {
            unreachable!("other sets read it as Q8_0")
        } else if const { !S::REGISTERS } {
            run_any!()
        } else if width == 1 {
            if const { S::WIDE } { run!(4 x 1) } else { run!(2 x 1) }
        } else if const { DType::ALL[DTYPE].is_integer() && (S::MATRIX_DOT || !Packing::is_common(DType::ALL[DTYPE])) }
        {
            run_any!()
        } else if const { S::WIDE } {
            match width {
                2 if self.tiling.tile_panels == 4 => run!(4 x 2),
                2 => run!(2 x 2),
                4 => run!(2 x 4),
                6 => run!(2 x 6),
                _ => {
                    if const { DType::ALL[DTYPE].is_integer() } {
                        run!(1 x 8)
                    } else {
                        run!(2 x 8)
                    }
                }
            }
        } else {
            match width {
                2 => run!(1 x 2),
                3 => run!(1 x 3),
                4 => run!(1 x 4),
                _ => {
                    if const { DType::ALL[DTYPE].is_integer() } {
                        run_any!()
                    } else if width == 5 {
                        run!(1 x 5)
                    } else {
                        assert_eq!(width, 6);
                        run!(1 x 6)
                    }
                }
            }
        }
    }
}
