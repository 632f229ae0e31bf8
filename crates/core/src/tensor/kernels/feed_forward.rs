//! The first half of a feed-forward block. Its results go from the tiles, through the activation, straight into the
//! records that the down projection reads, and never exist as a matrix.

use std::cell::RefCell;
use std::ops::Range;

use super::activations::InputLayout;
use super::matmul::{Plan, SUMS};
use super::tiling::STAGED_SLOTS;
use super::{Activation, Isa, LANES, dispatch};
use crate::tensor::formats::BLOCK;
use crate::tensor::threads::Disjoint;

/// `activation(gate) * up`, or `activation(up)` without a gate. The plans are alike, and [`Plan::in_pairs`].
pub(crate) struct Expansion<'a> {
    pub gate: Option<Plan<'a>>,
    pub up: Plan<'a>,
    pub activation: Activation,
    /// Of the down projection's inputs.
    pub layout: InputLayout,
}

/// The outputs of one pair of bands and one tile, a block for each run and token: `[run][token]`.
type Blocks = [[f32; BLOCK]; STAGED_SLOTS];

impl Expansion<'_> {
    /// Computes some pairs of bands, for all tokens.
    ///
    /// # Safety
    /// No other thread may write these pairs into `out` meanwhile.
    pub unsafe fn run(&self, pairs: Range<usize>, out: &Disjoint<u32>) {
        thread_local!(static BLOCKS: RefCell<[Blocks; 2]> = const { RefCell::new([[[0.0; BLOCK]; STAGED_SLOTS]; 2]) });
        let (set, tiling, words) = (self.up.set, self.up.tiling, self.layout.form.record_words());
        BLOCKS.with_borrow_mut(|[gate, up]| {
            for band in pairs.map(|pair| 2 * pair).take_while(|band| *band < self.up.bands()) {
                for tile in 0..tiling.tiles() {
                    let gate = self.gate.as_ref().map(|plan| self.project(plan, band, tile, gate));
                    let mut values = self.project(&self.up, band, tile, up);
                    if let Some(gate) = gate {
                        set.activate_gated(self.activation, gate, values);
                        values = gate;
                    } else {
                        set.activate(self.activation, values);
                    }
                    let (tokens, width) = (tiling.tokens_of(tile).len(), tiling.width(tile));
                    for (run, values) in values.chunks_exact(tokens * BLOCK).enumerate() {
                        let block = self.up.row(band, run) / BLOCK;
                        if block < self.layout.blocks() {
                            let start = tile * self.layout.tile_words() + block * width * words;
                            // SAFETY: this block's records come from this pair of bands alone.
                            let records = unsafe { out.part(start..start + width * words) };
                            if tokens * tiling.parts < width {
                                records.fill(0);
                            }
                            self.layout.write_records(set, values, tiling.parts, records);
                        }
                    }
                }
            }
        });
    }

    /// Computes a pair of bands with their bias. Rows past the last are zero, which every activation keeps.
    fn project<'b>(&self, plan: &Plan, band: usize, tile: usize, blocks: &'b mut Blocks) -> &'b mut [f32] {
        let tokens = plan.tiling.tokens_of(tile).len();
        let blocks = &mut blocks[..plan.tiling.tile_panels * tokens];
        SUMS.with_borrow_mut(|sums| {
            dispatch!(plan.set, isa => {
                for half in 0..2 {
                    plan.multiply(band + half, tile, sums);
                    for run in 0..plan.tiling.tile_panels {
                        let row = plan.row(band + half, run);
                        let bias = plan.bias(isa, row);
                        for index in 0..tokens {
                            let total = isa.add(plan.total(isa, sums.of_run(run), index), bias);
                            let value = if row < self.layout.cols { total } else { isa.splat(0.0) };
                            blocks[run * tokens + index].as_chunks_mut::<LANES>().0[half] = isa.store(value);
                        }
                    }
                }
            })
        });
        blocks.as_flattened_mut()
    }
}
