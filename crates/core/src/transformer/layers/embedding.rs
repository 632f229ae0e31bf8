//! From token ids to the first rows of the residual stream.

use super::norm::{Norm, normalize_into};
use super::rope::Rope;
use super::rows::{Place, TokenRows};
use super::step::Step;
use super::weights::Id;
use crate::Result;
use crate::tensor::RowTable;

pub(crate) struct Embedding {
    pub tokens: Id<RowTable>,
    pub width: usize,
    /// Multiplies the tokens' rows.
    pub scale: f32,
    /// Learned positions, and the row of the first.
    pub positions: Option<(Id<RowTable>, usize)>,
    /// Token types, and the row for the second text of a pair.
    pub types: Option<(Id<RowTable>, usize)>,
    /// On the sum.
    pub norm: Option<Id<Norm>>,
    /// A second table with a piece for each layer, and its width.
    pub per_layer: Option<(Id<RowTable>, usize)>,
}

impl Embedding {
    /// Also works out each token's angles for all layers, and normalizes the stream for the first block.
    pub fn step(
        &self,
        Step { compute, weights, batch, rows, .. }: &mut Step,
        ropes: &[Rope],
        next_norm: Option<Id<Norm>>,
    ) -> Result<()> {
        let TokenRows { places, stream, input, output, angles, embedded, looked_up, .. } = &mut **rows;
        let (kernels, tokens, width) = (compute.kernels(), places.len(), self.width);
        output.shaped(tokens, width)?;
        let matrices = [
            stream.shaped(tokens, width)?.rows(),
            input.shaped(tokens, width)?.rows(),
            angles.shaped(tokens, ropes.iter().map(|rope| 2 * rope.pairs()).sum())?.rows(),
            embedded.shaped(tokens, self.per_layer.map_or(0, |_| width))?.rows(),
            looked_up.shaped(tokens, self.per_layer.map_or(0, |(_, width)| width))?.rows(),
        ];
        compute.for_each_row(matrices, |row, [stream, input, mut angles, embedded, looked_up]| {
            let Place { entry, position } = places[row];
            let (entry, token) = (&batch[entry], batch[entry].tokens[position - batch[entry].start] as usize);
            match entry.adapter.and_then(|adapter| adapter.tokens.as_ref()) {
                Some(change) => change.row(kernels, weights, self.tokens, token, stream),
                None => weights.row(self.tokens, token, stream),
            }
            kernels.scale(stream, self.scale);
            let is_second = entry.second_text.is_some_and(|start| position >= start);
            let added = [
                self.types.map(|(table, second)| (table, if is_second { second } else { 0 })),
                self.positions.map(|(table, first)| (table, first + position)),
            ];
            for (table, index) in added.into_iter().flatten() {
                weights.row(table, index, input);
                kernels.add_scaled(stream, 1.0, input);
            }
            if let Some(norm) = self.norm {
                weights[norm].apply_in_place(kernels, stream);
            }
            if let Some((table, _)) = self.per_layer {
                embedded.copy_from_slice(stream);
                weights.row(table, token, looked_up);
            }
            normalize_into(kernels, next_norm.map(|norm| &weights[norm]), stream, input);
            for rope in ropes {
                let own;
                (own, angles) = angles.split_at_mut(2 * rope.pairs());
                let (cos, sin) = own.split_at_mut(rope.pairs());
                rope.angles(position, entry.long_rope, cos, sin);
            }
        });
        Ok(())
    }
}
