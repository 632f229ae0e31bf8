//! The one way by which blocks multiply with their weights.

use super::linear::Linear;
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

pub(crate) struct Products<'a, 's> {
    compute: &'a Compute,
    weights: &'a Weights,
    scratch: &'s mut MatmulScratch,
    /// The next block's opening.
    pub next: Opening,
}

impl<'a, 's> Products<'a, 's> {
    pub fn new(compute: &'a Compute, weights: &'a Weights, scratch: &'s mut MatmulScratch) -> Self {
        Self { compute, weights, scratch, next: [None; 3] }
    }

    /// Says which matrices come after the next product.
    pub fn expect(&mut self, matrices: impl IntoIterator<Item = Id<Linear>>) -> &mut Self {
        self.scratch.expect(matrices.into_iter().map(|id| &self.weights[id].weight));
        self
    }

    /// Says that the next product is the block's last.
    pub fn closing(&mut self) -> &mut Self {
        self.expect(self.next.into_iter().flatten())
    }

    /// Multiplies `input` with up to three matrices, in one parallel loop.
    pub fn project<const N: usize>(&mut self, input: &[f32], products: [(Id<Linear>, &mut [f32]); N]) {
        let mut products = products.map(|(id, out)| self.weights[id].product(out));
        self.compute.matmul_all(input, &mut products, self.scratch);
    }

    /// Multiplies each of `inputs`' equal parts with a matrix of its own, into its part of `out`.
    pub fn project_each(&mut self, inputs: &[f32], matrices: &[Id<Linear>], out: &mut [f32]) {
        thread_local!(static OWN: std::cell::RefCell<MatmulScratch> = Default::default());
        let (input_len, out_len, bits) =
            (inputs.len() / matrices.len(), out.len() / matrices.len(), self.scratch.activation_bits);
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
        self.compute.feed_forward(input, mlp.layers(self.weights), out, self.scratch);
    }

    /// Each token's weighted sum of the experts that `routing` picks for it.
    pub fn mix(&mut self, input: &[f32], experts: &[Mlp], routing: Routing, out: &mut [f32]) {
        let weights = self.weights;
        self.compute.experts(input, routing, |expert| experts[expert].layers(weights), out, self.scratch);
    }
}
