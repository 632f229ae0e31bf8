//! A mixture of experts. A step's rows are grouped by expert, and each stage of all groups is one parallel loop.

use std::ops::Range;

use super::feed_forward::pairs_per_task;
use super::scratch::at_least;
use super::{FeedForwardLayers, MatmulScratch, bands_per_task};
use crate::tensor::kernels::activations::InputLayout;
use crate::tensor::kernels::feed_forward::Expansion;
use crate::tensor::kernels::matmul::Plan;
use crate::tensor::kernels::tiling::Tiling;
use crate::tensor::threads::Disjoint;
use crate::tensor::{ActivationBits, Compute, KernelSet};

/// Tokens that are grouped together. Each slab reads the experts' weights again, and the scratch grows with it.
const SLAB_TOKENS: usize = 576;
/// Outputs that one task adds up.
const MIX_COLS: usize = 512;

/// The experts that each token goes through.
#[derive(Clone, Copy)]
pub struct Routing<'a> {
    /// Experts for each token.
    pub top_k: usize,
    /// `[tokens, top_k]`: an expert's index, and the weight of its result.
    pub choices: &'a [(u32, f32)],
}

#[derive(Default)]
pub(super) struct ExpertScratch {
    /// For each row, the choice that it serves. Rows are sorted by expert.
    choice_of_row: Vec<usize>,
    row_of_choice: Vec<usize>,
    groups: Vec<Group>,
    /// The records of the groups' inputs.
    prepared: Vec<u32>,
    /// `[rows, outputs]`.
    results: Vec<f32>,
}

#[derive(Clone, Copy)]
enum Stage {
    Prepare,
    Expand,
    Contract,
}

/// The rows of one expert.
struct Group {
    expert: usize,
    rows: Range<usize>,
    /// Of the inputs of the gate, up and down projections.
    layouts: [InputLayout; 3],
    /// Where the records of each begin. The gate shares those of `up` if it can.
    starts: [usize; 3],
    /// Its tasks in each [`Stage`], and the pieces, pairs of bands or bands in one.
    tasks: [(Range<usize>, usize); 3],
}

/// What the groups so far take up.
#[derive(Default)]
struct Totals {
    prepared_words: usize,
    expanded_words: usize,
    tasks: [usize; 3],
}

fn take(total: &mut usize, len: usize) -> Range<usize> {
    *total += len;
    *total - len..*total
}

impl Group {
    fn new(
        (set, bits): (KernelSet, ActivationBits),
        (expert, FeedForwardLayers { gate, up, down, .. }): (usize, FeedForwardLayers),
        rows: Range<usize>,
        totals: &mut Totals,
    ) -> Self {
        let tiling = Tiling::new(set, &[gate, Some(up), Some(down)], rows.len(), bits);
        let layouts = [gate.unwrap_or(up), up, down].map(|layer| InputLayout::new(set, layer.matrix, tiling));
        let up_start = take(&mut totals.prepared_words, layouts[1].words()).start;
        let gate_start = if layouts[0] == layouts[1] {
            up_start
        } else {
            take(&mut totals.prepared_words, layouts[0].words()).start
        };
        let starts = [gate_start, up_start, take(&mut totals.expanded_words, layouts[2].words()).start];
        let units = [
            (layouts[1].pieces(), 1),
            (tiling.bands(up.matrix).div_ceil(2), pairs_per_task(tiling, up.matrix)),
            (tiling.bands(down.matrix), bands_per_task(tiling, down.matrix)),
        ];
        let tasks = std::array::from_fn(|stage| {
            let (units, per_task) = units[stage];
            (take(&mut totals.tasks[stage], units.div_ceil(per_task)), per_task)
        });
        Self { expert, rows, layouts, starts, tasks }
    }
}

impl Compute {
    /// Sends each row of `input`, `[tokens, inputs]`, through its experts, and writes the weighted sum of their results
    /// to `out`, `[tokens, outputs]`. Each result has the bits of [`Self::feed_forward`], and they are added in the
    /// order of the token's choices. Panics if the shapes disagree.
    pub fn experts<'a>(
        &self,
        input: &[f32],
        routing: Routing,
        expert: impl Fn(usize) -> FeedForwardLayers<'a> + Sync,
        out: &mut [f32],
        scratch: &mut MatmulScratch,
    ) {
        let Routing { top_k, choices } = routing;
        let Some(&(first, _)) = choices.first() else { return assert!(input.is_empty() && out.is_empty()) };
        let (tokens, (inputs, outputs)) = (choices.len() / top_k, expert(first as usize).widths());
        assert_eq!((choices.len(), input.len(), out.len()), (tokens * top_k, tokens * inputs, tokens * outputs));
        let slabs = input.chunks(SLAB_TOKENS * inputs).zip(out.chunks_mut(SLAB_TOKENS * outputs));
        for ((input, out), choices) in slabs.zip(choices.chunks(SLAB_TOKENS * top_k)) {
            let slab =
                Slab { compute: self, input, routing: Routing { top_k, choices }, expert: &expert, inputs, outputs };
            slab.run(scratch);
            slab.mix(&scratch.experts, out);
        }
    }
}

struct Slab<'a, 'w> {
    compute: &'a Compute,
    input: &'a [f32],
    routing: Routing<'a>,
    expert: &'a (dyn Fn(usize) -> FeedForwardLayers<'w> + Sync),
    inputs: usize,
    outputs: usize,
}

impl Slab<'_, '_> {
    fn group(&self, bits: ActivationBits, scratch: &mut ExpertScratch) -> Totals {
        let (ExpertScratch { choice_of_row, row_of_choice, groups, .. }, choices) = (scratch, self.routing.choices);
        choice_of_row.clear();
        choice_of_row.extend(0..choices.len());
        choice_of_row.sort_unstable_by_key(|&choice| (choices[choice].0, choice));
        row_of_choice.resize(choices.len(), 0);
        choice_of_row.iter().enumerate().for_each(|(row, &choice)| row_of_choice[choice] = row);

        let (mut totals, mut rows) = (Totals::default(), 0);
        groups.clear();
        // Room for the worst routing, so that no later step of this size allocates.
        groups.reserve(choices.len());
        for own in choice_of_row.chunk_by(|&a, &b| choices[a].0 == choices[b].0) {
            let expert = choices[own[0]].0 as usize;
            let layers = (self.expert)(expert);
            assert_eq!(layers.widths(), (self.inputs, self.outputs));
            let rows = take(&mut rows, own.len());
            groups.push(Group::new((self.compute.kernels(), bits), (expert, layers), rows, &mut totals));
        }
        totals
    }

    /// Computes the result of every row.
    fn run(&self, scratch: &mut MatmulScratch) {
        let (set, totals) = (self.compute.kernels(), self.group(scratch.activation_bits, &mut scratch.experts));
        let MatmulScratch { experts: ExpertScratch { choice_of_row, groups, prepared, results, .. }, expanded, .. } =
            scratch;
        let for_each_task = |stage: Stage, task: &(dyn Fn(&Group, Range<usize>) + Sync)| {
            self.compute.for_each(totals.tasks[stage as usize], |index| {
                let group = &groups[groups.partition_point(|group| group.tasks[stage as usize].0.end <= index)];
                let (tasks, units) = &group.tasks[stage as usize];
                task(group, (index - tasks.start) * units..(index - tasks.start + 1) * units);
            });
        };

        let records = Disjoint::new(at_least(prepared, totals.prepared_words));
        for_each_task(Stage::Prepare, &|group, pieces| {
            let row = |index: usize| {
                &self.input[choice_of_row[group.rows.start + index] / self.routing.top_k * self.inputs..][..self.inputs]
            };
            for layer in usize::from(group.starts[0] == group.starts[1])..2 {
                let (layout, start) = (group.layouts[layer], group.starts[layer]);
                // SAFETY: groups have records of their own, and each piece has one task.
                unsafe { layout.prepare(set, &row, pieces.start, &records.section(start..start + layout.words())) };
            }
        });

        let records = Disjoint::new(at_least(expanded, totals.expanded_words));
        for_each_task(Stage::Expand, &|group, pairs| {
            let (FeedForwardLayers { gate, up, activation, .. }, layout) =
                ((self.expert)(group.expert), group.layouts[2]);
            let plan = |layer, start: usize| Plan::new(set, layer, layout.tiling, &prepared[start..]).in_pairs();
            let (gate, up) = (gate.map(|gate| plan(gate, group.starts[0])), plan(up, group.starts[1]));
            let records = records.section(group.starts[2]..group.starts[2] + layout.words());
            // SAFETY: groups have records of their own, and the pairs of a group's tasks differ.
            unsafe { Expansion { gate, up, activation, layout }.run(pairs, &records) };
        });

        let results = Disjoint::new(at_least(results, choice_of_row.len() * self.outputs));
        for_each_task(Stage::Contract, &|group, bands| {
            let down = (self.expert)(group.expert).down;
            let plan = Plan::new(set, down, group.layouts[2].tiling, &expanded[group.starts[2]..]);
            // SAFETY: groups have rows of their own, and the bands of a group's tasks differ.
            unsafe {
                plan.store(bands, &results.section(group.rows.start * self.outputs..group.rows.end * self.outputs))
            };
        });
    }

    /// Adds up each token's results.
    fn mix(&self, scratch: &ExpertScratch, out: &mut [f32]) {
        let (Routing { top_k, choices }, pieces) = (self.routing, self.outputs.div_ceil(MIX_COLS));
        let out = Disjoint::new(out);
        self.compute.for_each(choices.len() / top_k * pieces, |task| {
            let (token, first) = (task / pieces, task % pieces * MIX_COLS);
            let (start, len) = (token * self.outputs + first, MIX_COLS.min(self.outputs - first));
            // SAFETY: each piece of each token has one task.
            let out = unsafe { out.part(start..start + len) };
            out.fill(0.0);
            for (&(_, weight), row) in choices.iter().zip(&scratch.row_of_choice).skip(token * top_k).take(top_k) {
                self.compute.kernels().add_scaled(out, weight, &scratch.results[row * self.outputs + first..][..len]);
            }
        });
    }
}
