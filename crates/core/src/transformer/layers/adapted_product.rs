//! Brings each sequence's adapter into a product that the whole batch shares.

use super::adapter::Change;
use super::linear::Linear;
use super::rows::BatchEntry;
use super::weights::Id;
use crate::tensor::{Compute, MatmulScratch};

/// Values of the narrow vector, and outputs, in a task. One token must keep many threads busy.
const TASK_RANKS: usize = 2;
const TASK_OUTPUTS: usize = 1024;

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
    /// `[changed rows, greatest rank]`.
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
    // Neighbouring tasks share a thread, so in this order an adapter is read from memory once.
    let mut rows: Vec<_> = (out.chunks_exact_mut(outputs).enumerate())
        .filter_map(|(row, out)| Some((change_of(row)?, &input[row * inputs..][..inputs], out)))
        .collect();
    rows.sort_by_key(|(change, ..)| std::ptr::from_ref(*change));
    narrow.resize(rows.len() * rank, 0.0);
    compute.for_each_chunk(narrow, TASK_RANKS, |task, values| {
        for (index, value) in (task * TASK_RANKS..).zip(values) {
            let (change, input, _) = &rows[index / rank];
            if let Some(down) = change.down.chunks_exact(inputs).nth(index % rank) {
                *value = kernels.dot(down, input);
            }
        }
    });
    let mut pieces = Vec::with_capacity(rows.len() * outputs.div_ceil(TASK_OUTPUTS));
    for (row, (change, _, out)) in rows.into_iter().enumerate() {
        let narrow = &narrow[row * rank..][..change.rank];
        pieces
            .extend((0..).step_by(TASK_OUTPUTS).zip(out.chunks_mut(TASK_OUTPUTS)).map(|piece| (change, narrow, piece)));
    }
    compute.for_each_chunk(&mut pieces, 1, |_, piece| {
        let (change, narrow, (first, out)) = &mut piece[0];
        change.complete(kernels, narrow, bias, *first, out);
    });
}
