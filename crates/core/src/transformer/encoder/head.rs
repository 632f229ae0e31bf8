//! From the states of a text's tokens to its one vector.

use crate::tensor::{Compute, KernelSet, MatmulScratch};
use crate::transformer::layers::Linear;

/// How the tokens' states are combined.
#[derive(Clone, Copy)]
pub enum Pooling {
    First,
    Max,
    Mean,
    /// The sum, divided by the root of the number of tokens.
    MeanSqrt,
    /// The mean, with each token weighted by its position from 1.
    WeightedMean,
    Last,
}

/// A module that follows the pooling.
pub enum Stage {
    Dense { linear: Linear, tanh: bool },
    Normalize,
}

#[derive(Default)]
pub struct Head {
    /// Their results are joined in this order.
    pub pooling: Vec<Pooling>,
    /// The first tokens, those of a prompt, that pooling leaves out.
    pub skipped_tokens: usize,
    pub stages: Vec<Stage>,
}

impl Head {
    pub fn dimensions(&self, width: usize) -> usize {
        self.stages.iter().fold(width * self.pooling.len(), |inputs, stage| match stage {
            Stage::Dense { linear, .. } => linear.weight.rows(),
            Stage::Normalize => inputs,
        })
    }

    /// Maps `hidden`, `[tokens, width]`, to `[sequences, dimensions]`.
    pub fn forward(&self, compute: &Compute, mut hidden: &[f32], width: usize, sequences: &[Vec<u32>]) -> Vec<f32> {
        let kernels = compute.kernels();
        let mut vectors = vec![0.0; sequences.len() * self.pooling.len() * width];
        for (ids, vector) in sequences.iter().zip(vectors.chunks_mut(self.pooling.len() * width)) {
            let states;
            (states, hidden) = hidden.split_at(ids.len() * width);
            let skipped = self.skipped_tokens.min(ids.len() - 1);
            for (pooling, out) in self.pooling.iter().zip(vector.chunks_mut(width)) {
                pooling.apply(kernels, &states[skipped * width..], skipped, out);
            }
        }
        for stage in &self.stages {
            match stage {
                Stage::Dense { linear, tanh } => {
                    let mut out = vec![0.0; sequences.len() * linear.weight.rows()];
                    linear.forward(compute, &vectors, &mut out, &mut MatmulScratch::default());
                    vectors = if *tanh { out.into_iter().map(f32::tanh).collect() } else { out };
                }
                Stage::Normalize => {
                    let dimensions = vectors.len() / sequences.len();
                    for vector in vectors.chunks_mut(dimensions) {
                        kernels.scale(vector, kernels.dot(vector, vector).sqrt().max(1e-12).recip());
                    }
                }
            }
        }
        vectors
    }
}

impl Pooling {
    /// Combines the rows of `states`, of which the first is at position `start`, into `out`, which holds zeros.
    fn apply(self, kernels: KernelSet, states: &[f32], start: usize, out: &mut [f32]) {
        let rows = states.chunks(out.len());
        let count = rows.len() as f32;
        match self {
            Self::First => out.copy_from_slice(&states[..out.len()]),
            Self::Last => out.copy_from_slice(&states[states.len() - out.len()..]),
            Self::Max => {
                out.fill(f32::NEG_INFINITY);
                rows.for_each(|row| out.iter_mut().zip(row).for_each(|(max, value)| *max = max.max(*value)));
            }
            Self::Mean => rows.for_each(|row| kernels.add_scaled(out, count.recip(), row)),
            Self::MeanSqrt => rows.for_each(|row| kernels.add_scaled(out, count.sqrt().recip(), row)),
            Self::WeightedMean => {
                let total = count * (start as f32 + (count + 1.0) / 2.0);
                (start + 1..).zip(rows).for_each(|(weight, row)| kernels.add_scaled(out, weight as f32 / total, row));
            }
        }
    }
}
