//! What a LoRA adapter changes in a model, for the sequences that ask for it. The model's own weights stay as they are.

use std::sync::Arc;

use super::linear::Linear;
use super::rows::BatchEntry;
use super::weights::{Id, Weights};
use crate::tensor::{Compute, KernelSet, MatmulScratch, PackedMatrix, RowTable};

/// Values of the narrow vector, and outputs, in a task. One token must keep many threads busy.
const TASK_RANKS: usize = 2;
const TASK_OUTPUTS: usize = 1024;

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
    fn complete(&self, kernels: KernelSet, narrow: &[f32], bias: Option<&[f32]>, first: usize, out: &mut [f32]) {
        for (rank, value) in narrow[..self.rank].iter().enumerate() {
            kernels.add_scaled(out, *value, &self.up[rank * (self.up.len() / self.rank) + first..][..out.len()]);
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

impl<'a> BatchEntry<'a> {
    pub(super) fn change_of(&self, matrix: Id<Linear>) -> Option<&'a Change> {
        self.adapter?.matrices[matrix.0].as_ref()
    }
}

/// The buffers of [`adapt`].
#[derive(Default)]
pub(super) struct AdapterScratch {
    /// Each row's index into the batch.
    entries: Vec<usize>,
    /// `[rows, greatest rank]`.
    narrow: Vec<f32>,
}

/// Changes the rows of `out`, the product of `input` and a matrix, as their sequences' adapters say. Each row is worked
/// out alone and in f32, so its bits do not depend on the batch.
pub(super) fn adapt(
    compute: &Compute,
    batch: &[BatchEntry],
    (id, Linear { weight, bias }): (Id<Linear>, &Linear),
    (input, out): (&[f32], &mut [f32]),
    (AdapterScratch { entries, narrow }, matmul): (&mut AdapterScratch, &mut MatmulScratch),
) {
    let Some(rank) = batch.iter().filter_map(|entry| Some(entry.change_of(id)?.rank)).max() else { return };
    let (kernels, inputs, outputs, bias) = (compute.kernels(), weight.cols(), weight.rows(), bias.as_deref());
    // A product has a row for each token, or for each that the head reads.
    let is_narrowed = input.len() / inputs < batch.iter().map(|entry| entry.tokens.len()).sum();
    entries.clear();
    for (index, entry) in batch.iter().enumerate() {
        let start = entries.len();
        let end = start + if is_narrowed { entry.output_rows } else { entry.tokens.len() };
        entries.resize(end, index);
        if let Some(whole) = entry.change_of(id).and_then(|change| change.whole.as_deref()) {
            let (input, out) = (&input[start * inputs..end * inputs], &mut out[start * outputs..end * outputs]);
            compute.matmul(input, whole, bias, out, matmul);
        }
    }

    let change_of = |row: usize| batch[entries[row]].change_of(id);
    narrow.resize(entries.len() * rank, 0.0);
    compute.for_each_chunk(narrow, TASK_RANKS, |task, values| {
        for (index, value) in (task * TASK_RANKS..).zip(values) {
            let row = index / rank;
            if let Some(down) = change_of(row).and_then(|change| change.down.chunks_exact(inputs).nth(index % rank)) {
                *value = kernels.dot(down, &input[row * inputs..][..inputs]);
            }
        }
    });
    compute.for_each_chunk(out, TASK_OUTPUTS, |task, mut rest| {
        let mut index = task * TASK_OUTPUTS;
        while !rest.is_empty() {
            let (row, first, piece) = (index / outputs, index % outputs, std::mem::take(&mut rest));
            let (piece, after) = piece.split_at_mut(piece.len().min(outputs - first));
            if let Some(change) = change_of(row) {
                change.complete(kernels, &narrow[row * rank..], bias, first, piece);
            }
            (index, rest) = (index + piece.len(), after);
        }
    });
}
