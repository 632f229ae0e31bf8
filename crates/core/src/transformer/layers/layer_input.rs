//! Gemma 4's per-layer embeddings. Each layer gets a short vector for the token itself, gated by the stream.

use super::inventory::{Inventory, Part};
use super::linear::Linear;
use super::norm::Norm;
use super::products::Opening;
use super::step::Step;
use super::weights::Id;
use crate::Result;
use crate::tensor::Activation;
use crate::transformer::files::Cut;

#[derive(Clone, Copy)]
pub(crate) struct LayerInputSpec {
    /// The vector's length.
    pub width: usize,
    /// The table and the projection have a piece for each of this many layers.
    pub layers: usize,
    pub activation: Activation,
    /// Of the projection. All layers share it.
    pub norm: Id<Norm>,
}

pub(crate) struct LayerInput {
    spec: LayerInputSpec,
    /// Where this layer's piece begins.
    first: usize,
    /// Of the token's embedding.
    projection: Id<Linear>,
    gate: Id<Linear>,
    output: Id<Linear>,
}

impl LayerInputSpec {
    pub fn declare(self, inventory: &mut Inventory) -> LayerInput {
        let (width, hidden) = (self.width, inventory.hidden);
        let first = inventory.layer.unwrap_or(0) * width;
        let piece =
            Part::within("per_layer_model_proj", [self.layers * width, hidden], Cut::from_row(first), width, hidden);
        LayerInput {
            spec: self,
            first,
            projection: inventory.outside(|inventory| inventory.linear(piece)),
            gate: inventory.linear(Part::new("inp_gate", width, hidden)),
            output: inventory.linear(Part::new("proj", hidden, width)),
        }
    }
}

impl LayerInput {
    pub fn opening(&self) -> Opening {
        [Some(self.projection), None, None]
    }

    pub fn step(&self, Step { compute, weights, rows, spare, products, .. }: &mut Step) -> Result<()> {
        let (LayerInputSpec { width, activation, norm, .. }, kernels) = (self.spec, compute.kernels());
        let [own, gate] = spare.matrices(rows.len(), [width; 2])?;
        products.expect([self.gate]).project(&rows.embedded, [(self.projection, own)]);
        products.expect([self.output]).project(&rows.input, [(self.gate, gate)]);
        compute.for_each_row([own.rows()], |row, [own]| {
            kernels.scale(own, (rows.input.width as f32).sqrt().recip());
            weights[norm].apply_in_place(kernels, own);
            kernels.add_scaled(own, (width as f32).sqrt(), &rows.looked_up.row(row)[self.first..][..width]);
            kernels.scale(own, std::f32::consts::FRAC_1_SQRT_2);
            kernels.gate(activation, own, gate.row(row));
        });
        products.closing().project(own, [(self.output, &mut rows.output)]);
        Ok(())
    }
}
