//! A whole feed-forward block in two parallel loops.

use super::scratch::{Expected, at_least};
use super::{Affine, MatmulScratch, SLAB_TOKENS, bands_per_task, store_all};
use crate::tensor::kernels::activations::InputLayout;
use crate::tensor::kernels::feed_forward::Expansion;
use crate::tensor::kernels::matmul::Plan;
use crate::tensor::kernels::tiling::Tiling;
use crate::tensor::threads::Disjoint;
use crate::tensor::{Activation, Compute, PackedMatrix};

/// `down(activation(gate(x)) * up(x))`, or `down(activation(up(x)))` without a gate.
#[derive(Clone, Copy)]
pub struct FeedForwardLayers<'a> {
    /// The shape of `up`.
    pub gate: Option<Affine<'a>>,
    /// `[inner, inputs]`.
    pub up: Affine<'a>,
    /// `[outputs, inner]`.
    pub down: Affine<'a>,
    /// The non-linear function.
    pub activation: Activation,
}

impl FeedForwardLayers<'_> {
    /// Inputs and outputs. Panics if the matrices do not fit each other.
    pub(super) fn widths(&self) -> (usize, usize) {
        let (inputs, inner) = (self.up.matrix.cols(), self.up.matrix.rows());
        assert!(self.gate.is_none_or(|gate| (gate.matrix.rows(), gate.matrix.cols()) == (inner, inputs)));
        assert_eq!(self.down.matrix.cols(), inner);
        (inputs, self.down.matrix.rows())
    }
}

/// A pair is two bands of the gate and two of `up`.
pub(super) fn pairs_per_task(tiling: Tiling, up: &PackedMatrix) -> usize {
    (bands_per_task(tiling, up) / 4).max(1)
}

impl Compute {
    /// Maps `input`, `[tokens, inputs]`, to `out`, `[tokens, outputs]`, with the bits that the separate operations give.
    /// Panics if the shapes disagree.
    pub fn feed_forward(&self, input: &[f32], layers: FeedForwardLayers, out: &mut [f32], scratch: &mut MatmulScratch) {
        let (FeedForwardLayers { gate, up, down, activation }, set) = (layers, self.kernels());
        let (inputs, outputs) = layers.widths();
        let tokens = input.len() / inputs;
        assert_eq!((input.len(), out.len()), (tokens * inputs, tokens * outputs));

        for (input, out) in input.chunks(SLAB_TOKENS * inputs).zip(out.chunks_mut(SLAB_TOKENS * outputs)) {
            let tiling = Tiling::new(set, &[gate, Some(up), Some(down)], input.len() / inputs, scratch.activation_bits);
            let [gate, Some(up)] = scratch.prepared.plan((set, Some(self)), input, tiling, [gate, Some(up)]) else {
                unreachable!("each layer has a plan")
            };
            let (gate, up) = (gate.map(Plan::in_pairs), up.in_pairs());
            let (pairs, task_pairs) = (up.bands() / 2, pairs_per_task(tiling, up.layer.matrix));
            let expansion = Expansion { gate, up, activation, layout: InputLayout::new(set, down.matrix, tiling) };
            let expanded = Disjoint::new(at_least(&mut scratch.expanded, expansion.layout.words()));
            Expected::new([down.matrix]).announce(self, tiling);
            self.for_each(pairs.div_ceil(task_pairs), |task| {
                // SAFETY: each task runs once, and the pairs of different tasks differ.
                unsafe { expansion.run(task * task_pairs..(task + 1) * task_pairs, &expanded) };
            });
            std::mem::take(&mut scratch.expected).announce(self, tiling);
            store_all(Some(self), [Some(Plan::new(set, down, tiling, &scratch.expanded))], [out]);
        }
    }
}
