//! The one way by which blocks multiply with their weights.

use super::adapted_product::{AdapterScratch, adapt};
use super::linear::Linear;
use super::rows::BatchEntry;
use super::weights::{Id, Weights};
use crate::tensor::{Activation, Compute, FeedForwardLayers, MatmulScratch, Routing};

/// The matrices that a block multiplies with first. Idle threads fetch them ahead of time.
pub(crate) type Opening = [Option<Id<Linear>>; 3];

/// `down(activation(gate(x)) * up(x))`, or `down(activation(up(x)))` without a gate.
#[derive(Clone, Copy)]
pub(crate) struct Mlp {
    pub gate: Option<Id<Linear>>,
    pub up: Id<Linear>,
    pub down: Id<Linear>,
    pub activation: Activation,
}

impl Mlp {
    fn layers(self, weights: &Weights) -> FeedForwardLayers<'_> {
        let affine = |id: Id<Linear>| weights[id].affine();
        FeedForwardLayers {
            gate: self.gate.map(affine),
            up: affine(self.up),
            down: affine(self.down),
            activation: self.activation,
        }
    }
}

#[derive(Default)]
pub(super) struct ProductScratch {
    pub matmul: MatmulScratch,
    adapters: AdapterScratch,
    /// The gate and the up projection of a feed-forward block that an adapter changes.
    inner: [Vec<f32>; 2],
}

pub(crate) struct Products<'a, 's> {
    compute: &'a Compute,
    weights: &'a Weights,
    batch: &'a [BatchEntry<'a>],
    scratch: &'s mut ProductScratch,
    /// The next block's opening.
    pub next: Opening,
}

impl<'a, 's> Products<'a, 's> {
    pub(super) fn new(
        compute: &'a Compute,
        weights: &'a Weights,
        batch: &'a [BatchEntry<'a>],
        scratch: &'s mut ProductScratch,
    ) -> Self {
        Self { compute, weights, batch, scratch, next: [None; 3] }
    }

    /// Says which matrices come after the next product.
    pub fn expect(&mut self, matrices: impl IntoIterator<Item = Id<Linear>>) -> &mut Self {
        self.scratch.matmul.expect(matrices.into_iter().map(|id| &self.weights[id].weight));
        self
    }

    /// Says that the next product is the block's last.
    pub fn closing(&mut self) -> &mut Self {
        self.expect(self.next.into_iter().flatten())
    }

    /// Multiplies `input` with up to three matrices, in one parallel loop.
    pub fn project<const N: usize>(&mut self, input: &[f32], products: [(Id<Linear>, &mut [f32]); N]) {
        let (ids, ProductScratch { matmul, adapters, .. }) =
            (products.each_ref().map(|(id, _)| *id), &mut *self.scratch);
        let mut products = products.map(|(id, out)| self.weights[id].product(out));
        self.compute.matmul_all(input, &mut products, matmul);
        for (id, product) in ids.into_iter().zip(products) {
            adapt(self.compute, self.batch, (id, &self.weights[id]), (input, product.out), (adapters, matmul));
        }
    }

    /// Multiplies each of `inputs`' equal parts with a matrix of its own, into its part of `out`.
    pub fn project_each(&mut self, inputs: &[f32], matrices: &[Id<Linear>], out: &mut [f32]) {
        thread_local!(static OWN: std::cell::RefCell<MatmulScratch> = Default::default());
        let (input_len, out_len, bits) =
            (inputs.len() / matrices.len(), out.len() / matrices.len(), self.scratch.matmul.activation_bits);
        self.compute.for_each_chunk(out, out_len, |index, out| {
            OWN.with_borrow_mut(|scratch| {
                scratch.activation_bits = bits;
                self.weights[matrices[index]].forward(
                    self.compute,
                    &inputs[index * input_len..][..input_len],
                    out,
                    scratch,
                );
            });
        });
    }

    pub fn feed_forward(&mut self, input: &[f32], mlp: Mlp, out: &mut [f32]) {
        let Mlp { gate, up, down, activation } = mlp;
        let is_changed = |id| self.batch.iter().any(|entry| entry.change_of(id).is_some());
        if !gate.into_iter().chain([up, down]).any(is_changed) {
            return self.compute.feed_forward(input, mlp.layers(self.weights), out, &mut self.scratch.matmul);
        }
        // The separate operations give the same bits, so rows without an adapter notice nothing.
        let (kernels, [mut gated, mut inner]) = (self.compute.kernels(), std::mem::take(&mut self.scratch.inner));
        let width = self.weights[up].weight.rows();
        inner.resize(input.len() / self.weights[up].weight.cols() * width, 0.0);
        if let Some(gate) = gate {
            gated.resize(inner.len(), 0.0);
            self.project(input, [(gate, &mut inner), (up, &mut gated)]);
        } else {
            self.project(input, [(up, &mut inner)]);
        }
        self.compute.for_each_row([(&mut inner, width)], |row, [values]| match gate {
            Some(_) => kernels.activate_gated(activation, values, &gated[row * width..][..width]),
            None => kernels.activate(activation, values),
        });
        self.project(&inner, [(down, out)]);
        self.scratch.inner = [gated, inner];
    }

    /// Each token's weighted sum of the experts that `routing` picks for it.
    pub fn mix(&mut self, input: &[f32], experts: &[Mlp], routing: Routing, out: &mut [f32]) {
        let weights = self.weights;
        self.compute.experts(input, routing, |expert| experts[expert].layers(weights), out, &mut self.scratch.matmul);
    }
}
