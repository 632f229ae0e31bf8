//! The first half of a feed-forward block. Its results go from the tiles, through the activation, straight into the
//! records that the down projection reads, and never exist as a matrix.

use std::ops::Range;

use super::activations::InputLayout;
use super::matmul::{Plan, Sums};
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

/// One block of outputs for each token of a tile.
type Blocks = [[f32; BLOCK]; 8];

impl Expansion<'_> {
    /// Computes some pairs of bands, for all tokens.
    ///
    /// # Safety
    /// No other thread may write these pairs into `out` meanwhile.
    pub unsafe fn run(&self, pairs: Range<usize>, out: &Disjoint<u32>) {
        let (set, tiling, words) = (self.up.set, self.up.tiling, self.layout.form.record_words());
        let [mut gate_sums, mut up_sums] = [[Sums::default(); 2]; 2];
        let [mut gate, mut up] = [Blocks::default(); 2];
        for band in pairs.map(|pair| 2 * pair).take_while(|band| *band < self.up.bands()) {
            for tile in 0..tiling.tiles() {
                for (plan, sums) in self.gate.iter().zip([&mut gate_sums]).chain([(&self.up, &mut up_sums)]) {
                    plan.multiply(band, tile, &mut sums[0]);
                    plan.multiply(band + 1, tile, &mut sums[1]);
                }
                let (tokens, width) = (tiling.tokens_of(tile).len(), tiling.width(tile));
                for run in (0..tiling.tile_panels).take_while(|run| self.up.row(band, *run) < self.layout.cols) {
                    let mut values = self.gather(&self.up, (band, run), &up_sums, &mut up[..tokens]);
                    if let Some(plan) = &self.gate {
                        let gate = self.gather(plan, (band, run), &gate_sums, &mut gate[..tokens]);
                        set.activate_gated(self.activation, gate, values);
                        values = gate;
                    } else {
                        set.activate(self.activation, values);
                    }
                    let start = tile * self.layout.tile_words() + self.up.row(band, run) / BLOCK * width * words;
                    // SAFETY: this block's records come from this pair of bands alone.
                    let records = unsafe { out.part(start..start + width * words) };
                    records[tokens * tiling.parts * words..].fill(0);
                    self.layout.write_records(set, values, tiling.parts, records);
                }
            }
        }
    }

    /// Joins a run's sums from both bands, and adds the bias. Rows past the last are zero, which every activation keeps.
    fn gather<'b>(
        &self,
        plan: &Plan,
        (band, run): (usize, usize),
        sums: &[Sums; 2],
        blocks: &'b mut [[f32; BLOCK]],
    ) -> &'b mut [f32] {
        dispatch!(plan.set, isa => {
            for half in 0..2 {
                let row = plan.row(band + half, run);
                let bias = plan.bias(isa, row);
                for (index, block) in blocks.iter_mut().enumerate() {
                    let total = plan.total(isa, &sums[half].0[run], index);
                    let value = if row < self.layout.cols { isa.add(total, bias) } else { isa.splat(0.0) };
                    block.as_chunks_mut::<LANES>().0[half] = isa.store(value);
                }
            }
        });
        blocks.as_flattened_mut()
    }
}
