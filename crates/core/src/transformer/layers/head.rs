//! What a model makes of its last rows: logits for each, or one vector for each sequence.

use super::linear::Linear;
use super::step::Step;
use super::weights::Id;
use crate::Result;
use crate::tensor::KernelSet;

/// How the rows of a sequence are combined.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pooling {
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
pub(crate) enum Stage {
    Dense {
        linear: Id<Linear>,
        tanh: bool,
    },
    /// To unit length.
    Normalize,
}

pub(crate) enum Head {
    Logits {
        linear: Id<Linear>,
        /// Multiplies the logits.
        scale: f32,
        /// With `Some(cap)`, they become `cap * tanh(logit / cap)`.
        softcap: Option<f32>,
    },
    Pooled {
        /// Their results are joined in this order.
        modes: Vec<Pooling>,
        stages: Vec<Stage>,
        /// The length of the result.
        dimensions: usize,
    },
}

impl Head {
    /// The results of the whole batch, in its order.
    pub fn step<'s>(
        &self,
        Step { compute, weights, batch, rows, spare, mut products, .. }: Step<'_, 's>,
    ) -> Result<&'s mut [f32]> {
        let (kernels, width) = (compute.kernels(), rows.input.width);
        match self {
            &Self::Logits { linear, scale, softcap } => {
                let [logits] = spare.matrices(rows.len(), [weights[linear].weight.rows()])?;
                products.project(&rows.input, [(linear, logits)]);
                if scale != 1.0 {
                    compute.for_each_chunk(logits, 1 << 14, |_, logits| kernels.scale(logits, scale));
                }
                if let Some(cap) = softcap {
                    compute.for_each_chunk(logits, 1 << 14, |_, logits| kernels.softcap(logits, cap));
                }
                Ok(logits)
            }
            Self::Pooled { modes, stages, .. } => {
                let pooled = || batch.iter().filter(|entry| entry.output_rows > 0);
                let [vectors, next] = spare.matrices(pooled().count(), [modes.len() * width, 0])?;
                let mut states = &*rows.input;
                for (entry, vector) in pooled().zip(vectors.chunks_mut(modes.len() * width)) {
                    let own;
                    (own, states) = states.split_at(entry.output_rows * width);
                    let start = entry.start + entry.tokens.len() - entry.output_rows;
                    modes
                        .iter()
                        .zip(vector.chunks_mut(width))
                        .for_each(|(mode, out)| mode.apply(kernels, own, start, out));
                }
                for stage in stages {
                    if let &Stage::Dense { linear, tanh } = stage {
                        next.shaped(pooled().count(), weights[linear].weight.rows())?;
                        products.project(vectors, [(linear, next)]);
                        std::mem::swap(vectors, next);
                        vectors.iter_mut().filter(|_| tanh).for_each(|value| *value = value.tanh());
                    } else {
                        compute.for_each_row([vectors.rows()], |_, [vector]| normalize(kernels, vector));
                    }
                }
                Ok(vectors)
            }
        }
    }
}

fn normalize(kernels: KernelSet, vector: &mut [f32]) {
    kernels.scale(vector, kernels.dot(vector, vector).sqrt().max(1e-12).recip());
}

impl Pooling {
    /// Combines the rows of `states`, of which the first is at position `start`, into `out`.
    fn apply(self, kernels: KernelSet, states: &[f32], start: usize, out: &mut [f32]) {
        let rows = states.chunks(out.len());
        let count = rows.len() as f32;
        out.fill(0.0);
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
