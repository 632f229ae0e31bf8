//! How blocks use the cache: attention writes and reads pages, and recurrences advance a state.

use std::collections::BTreeMap;
use std::ops::Range;

use super::recurrence::{Inputs, Recurrence};
use super::rows::{BatchEntry, Matrix, TokenRows};
use super::weights::Weights;
use crate::Result;
use crate::tensor::{AttentionScratch, Buffer, Columns, Compute, PAGE_TOKENS, PagedAttention, Parts, Queries, Run};
use crate::transformer::cache::{KvStore, PageId};

#[derive(Default)]
pub(crate) struct MemoryScratch {
    attention: AttentionScratch,
    runs: Vec<Run>,
    /// Copies of one region of state, on which drafted tokens run.
    trial_states: [Option<Buffer>; 1],
    /// The inputs of the last step's drafted tokens, by the offset of their recurrence's region.
    drafted_inputs: BTreeMap<usize, [Vec<f32>; 3]>,
}

/// How queries weigh keys.
pub(crate) struct Scores<'a> {
    pub heads: usize,
    pub scale: f32,
    pub softcap: Option<f32>,
    /// One more logit in each head's softmax.
    pub sinks: Option<&'a [f32]>,
}

pub(crate) struct Memory<'a, 's> {
    pub compute: &'a Compute,
    pub weights: &'a Weights,
    pub batch: &'a [BatchEntry<'a>],
    pub store: &'a mut KvStore,
    pub scratch: &'s mut MemoryScratch,
}

fn page(entry: &BatchEntry, group: usize, number: usize) -> PageId {
    entry.pages[group][number].expect("a sequence has every page that its tokens see")
}

fn state(entry: &BatchEntry) -> PageId {
    entry.state.expect("a sequence of a recurrent model has a state")
}

/// Each entry with the row of its first token.
fn first_rows<'a>(batch: &'a [BatchEntry<'a>]) -> impl Iterator<Item = (&'a BatchEntry<'a>, usize)> {
    batch.iter().scan(0, |next, entry| Some((entry, std::mem::replace(next, *next + entry.tokens.len()))))
}

fn floats(page: &mut Option<Buffer>) -> &mut [f32] {
    bytemuck::cast_slice_mut(KvStore::contents(page))
}

impl Memory<'_, '_> {
    /// Stores each token's keys and values, `[KV head, width]`, in a slot of the cache.
    pub fn write(&mut self, slot: usize, rows: &TokenRows, keys: &Matrix, values: &Matrix) {
        let (place, runs, kernels) = (self.store.slot(slot), &mut self.scratch.runs, self.compute.kernels());
        runs.clear();
        for (entry, first_row) in first_rows(self.batch) {
            let (start, end) = (entry.start, entry.start + entry.tokens.len());
            runs.extend((start / PAGE_TOKENS..end.div_ceil(PAGE_TOKENS)).map(|number| {
                let row = |position: usize| first_row + position.clamp(start, end) - start;
                let rows = row(number * PAGE_TOKENS)..row((number + 1) * PAGE_TOKENS);
                Run { holder: page(entry, place.group, number).0 as usize, offset: place.offset, rows }
            }));
        }
        let heads = Parts { count: place.shape.kv_heads, len: place.layout.bytes() };
        let (key_dim, value_dim) = (keys.width / heads.count, values.width / heads.count);
        self.compute.for_each_part(self.store.pages(), KvStore::contents, runs, heads, None, |run, head, page, _| {
            for row in runs[run].rows.clone() {
                let (key, value) =
                    (&keys.row(row)[head * key_dim..][..key_dim], &values.row(row)[head * value_dim..][..value_dim]);
                kernels.write_kv(place.layout, page, rows.places[row].position % PAGE_TOKENS, key, value);
            }
        });
    }

    /// Lets each row's `queries` attend to what a slot holds.
    pub fn attend(&mut self, slot: usize, scores: Scores, rows: &TokenRows, queries: &[f32], out: &mut [f32]) {
        let (store, batch) = (&*self.store, self.batch);
        let (place, Scores { heads, scale, softcap, sinks }) = (store.slot(slot), scores);
        let attention = PagedAttention {
            heads,
            kv_heads: place.shape.kv_heads,
            layout: place.layout,
            scale,
            softcap,
            pattern: place.shape.pattern,
            page: &|sequence, number, kv_head| store.head(page(&batch[sequence], place.group, number), &place, kv_head),
            sink_logits: sinks,
            bias: None,
        };
        let sequences =
            batch.iter().map(|entry| Queries { count: rows.count(entry), keys: entry.start + entry.tokens.len() });
        attention.run(self.compute, sequences, queries, out, &mut self.scratch.attention);
    }

    /// Runs every token through a recurrence. Snapshots are taken on the way, and drafted tokens leave no trace.
    pub fn scan(&mut self, recurrence: &dyn Recurrence, inputs: Inputs, out: &mut Matrix) -> Result<()> {
        let (region, batch) = (recurrence.region(), self.batch);
        let own = region.offset..region.offset + region.len();
        for entry in batch.iter().filter(|entry| entry.start == 0) {
            floats(&mut self.store.pages()[state(entry).0 as usize])[own.clone()].fill(0.0);
        }
        // Round `n` takes each sequence up to its snapshot `n`, or else to its last certain token.
        for round in 0..=batch.iter().map(|entry| entry.snapshots.len()).max().unwrap_or(0) {
            let runs =
                first_rows(batch).filter(|(entry, _)| round <= entry.snapshots.len()).map(|(entry, first_row)| {
                    let stop = |index: usize| entry.snapshots.get(index).map(|(position, _)| position - entry.start);
                    let start = round.checked_sub(1).and_then(stop).unwrap_or(0);
                    (
                        state(entry),
                        first_row + start..first_row + stop(round).unwrap_or(entry.tokens.len() - entry.drafted),
                    )
                });
            self.advance_states(recurrence, runs, inputs, Some(out));
            for entry in batch {
                if let Some(&(_, snapshot)) = entry.snapshots.get(round) {
                    self.store.copy_part(state(entry), snapshot, 4 * own.start..4 * own.end);
                }
            }
        }
        if batch.iter().any(|entry| entry.drafted > 0) { self.try_drafts(recurrence, inputs, out) } else { Ok(()) }
    }

    /// Runs drafted tokens on copies of their states, and saves their inputs for [`Self::accept`].
    fn try_drafts(&mut self, recurrence: &dyn Recurrence, inputs: Inputs, out: &mut Matrix) -> Result<()> {
        let (region, MemoryScratch { runs, trial_states, drafted_inputs, .. }) =
            (recurrence.region(), &mut *self.scratch);
        let drafting = || first_rows(self.batch).filter(|(entry, _)| entry.drafted > 0);
        let (len, saved) = (region.len(), drafted_inputs.entry(region.offset).or_default());
        let bytes = drafting().count() * len * size_of::<f32>();
        if trial_states[0].as_ref().is_none_or(|states| states.len() < bytes) {
            trial_states[0] = Some(Buffer::zeroed(bytes)?);
        }
        runs.clear();
        saved.iter_mut().for_each(Vec::clear);
        for (index, (entry, first_row)) in drafting().enumerate() {
            let certain = &floats(&mut self.store.pages()[state(entry).0 as usize])[region.offset..][..len];
            floats(&mut trial_states[0])[index * len..][..len].copy_from_slice(certain);
            let rows = first_row + entry.tokens.len() - entry.drafted..first_row + entry.tokens.len();
            saved
                .iter_mut()
                .zip(rows_of(recurrence, inputs, &rows))
                .for_each(|(saved, rows)| saved.extend_from_slice(rows));
            runs.push(Run { holder: 0, offset: index * len, rows });
        }
        advance((self.compute, self.weights), recurrence, trial_states, runs, inputs, Some(out));
        Ok(())
    }

    /// Takes the first `accepted[i]` drafted tokens of each entry `i` of the last step into its state.
    pub fn accept(&mut self, recurrence: &dyn Recurrence, accepted: &[usize]) {
        let offset = recurrence.region().offset;
        let Some(saved) = self.scratch.drafted_inputs.remove(&offset) else { return };
        let runs = self.batch.iter().zip(accepted).scan(0, |next, (entry, accepted)| {
            let first_row = std::mem::replace(next, *next + entry.drafted);
            Some((state(entry), first_row..first_row + accepted))
        });
        self.advance_states(recurrence, runs, saved.each_ref().map(Vec::as_slice), None);
        self.scratch.drafted_inputs.insert(offset, saved);
    }

    fn advance_states(
        &mut self,
        recurrence: &dyn Recurrence,
        runs: impl Iterator<Item = (PageId, Range<usize>)>,
        inputs: Inputs,
        out: Option<&mut Matrix>,
    ) {
        let offset = recurrence.region().offset;
        let runs =
            runs.filter(|(_, rows)| !rows.is_empty()).map(|(page, rows)| Run { holder: page.0 as usize, offset, rows });
        self.scratch.runs.clear();
        self.scratch.runs.extend(runs);
        advance((self.compute, self.weights), recurrence, self.store.pages(), &self.scratch.runs, inputs, out);
    }
}

fn rows_of<'a>(recurrence: &dyn Recurrence, inputs: Inputs<'a>, rows: &Range<usize>) -> Inputs<'a> {
    let widths = recurrence.region().input_widths;
    std::array::from_fn(|index| &inputs[index][rows.start * widths[index]..rows.end * widths[index]])
}

/// A task takes all of a run's tokens through one part, whose state stays in its core's cache meanwhile.
fn advance(
    (compute, weights): (&Compute, &Weights),
    recurrence: &dyn Recurrence,
    states: &mut [Option<Buffer>],
    runs: &[Run],
    inputs: Inputs,
    out: Option<&mut Matrix>,
) {
    let region = recurrence.region();
    let out = out.map(|out| Columns { stride: out.width, data: out, part_width: region.part_width });
    compute.for_each_part(states, floats, runs, region.parts, out, |run, part, state, out| {
        recurrence.advance(
            (compute.kernels(), weights),
            part,
            state,
            rows_of(recurrence, inputs, &runs[run].rows),
            out,
        );
    });
}
