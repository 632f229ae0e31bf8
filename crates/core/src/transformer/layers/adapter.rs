//! What a LoRA adapter changes in a model, for the sequences that ask for it. The model's own weights stay as they are.

use std::sync::Arc;

use super::weights::{Id, Weights};
use crate::tensor::{KernelSet, PackedMatrix, RowTable};

/// A matrix `W` of `[rows, cols]` becomes `factors * (W + up^T down)`.
#[derive(Default)]
pub(crate) struct Change {
    /// Takes the place of `W`.
    pub whole: Option<Arc<PackedMatrix>>,
    pub rank: usize,
    /// `[rank, cols]`.
    pub down: Vec<f32>,
    /// `[rank, rows]`, with the adapter's scale.
    pub up: Vec<f32>,
    /// DoRA's, one for each row. Empty otherwise.
    pub factors: Vec<f32>,
}

impl Change {
    /// Row `index` of the changed table, or of the changed matrix before its factor.
    pub fn row(&self, kernels: KernelSet, weights: &Weights, table: Id<RowTable>, index: usize, out: &mut [f32]) {
        match &self.whole {
            Some(whole) => whole.row(index, out),
            None => weights.row(table, index, out),
        }
        for (rank, down) in self.down.chunks_exact(out.len()).enumerate() {
            kernels.add_scaled(out, self.up[rank * (self.up.len() / self.rank) + index], down);
        }
    }

    /// Completes the outputs from `first` on of one token, whose input `down` has mapped to `narrow`.
    pub fn complete(&self, kernels: KernelSet, narrow: &[f32], bias: Option<&[f32]>, first: usize, out: &mut [f32]) {
        if let Some(outputs) = self.up.len().checked_div(self.rank) {
            kernels.add_scaled_rows(out, narrow, &self.up[first..], outputs);
        }
        for (index, (out, factor)) in (first..).zip(out.iter_mut().zip(self.factors.iter().skip(first))) {
            let bias = bias.map_or(0.0, |bias| bias[index]);
            *out = (*out - bias) * factor + bias;
        }
    }
}

/// A loaded adapter. Sequences with different adapters share a step, and one copy of the model.
pub struct Adapter {
    /// No other adapter of this process has had it, and it is never 0.
    pub(crate) id: u64,
    /// Names the loaded model that it was fitted to.
    pub(crate) base: u64,
    /// By the place of a matrix among the weights.
    pub(crate) matrices: Vec<Option<Change>>,
    /// Of the tokens' table. A head that shares the table has a change of its own.
    pub(crate) tokens: Option<Change>,
    pub(crate) bytes: u64,
}

impl Adapter {
    /// The memory that it takes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl std::fmt::Debug for Adapter {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "Adapter({})", self.id)
    }
}
