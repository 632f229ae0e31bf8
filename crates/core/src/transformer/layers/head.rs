//! What a model makes of its last rows: logits for each, or a vector and a score for each sequence.

use super::inventory::{Form, Inventory, Part};
use super::linear::Linear;
use super::norm::{Norm, NormKind};
use super::rows::Matrix;
use super::step::Step;
use super::weights::Id;
use crate::Result;
use crate::tensor::{Activation, KernelSet};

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

/// What follows the pooling, with the roles of its weights.
#[derive(Clone)]
pub(crate) enum StageSpec {
    Dense { role: String, outputs: usize, has_bias: bool },
    LayerNorm { role: String, eps: f32, has_bias: bool },
    Map(Map),
}

/// A stage without weights.
#[derive(Clone, Copy)]
pub(crate) enum Map {
    Tanh,
    Activation(Activation),
    /// To unit length.
    Normalize,
}

enum Stage {
    Dense(Id<Linear>),
    Norm(Id<Norm>),
    Map(Map),
}

/// One way from the rows of a sequence to a few values.
#[derive(Clone)]
pub(crate) struct ReadoutSpec {
    /// Their results are joined in this order.
    pub modes: Vec<Pooling>,
    pub stages: Vec<StageSpec>,
}

pub(crate) struct Readout {
    pub modes: Vec<Pooling>,
    stages: Vec<Stage>,
    /// The length of the result.
    pub len: usize,
}

impl StageSpec {
    pub fn dense(role: &str, outputs: usize, has_bias: bool) -> Self {
        Self::Dense { role: role.into(), outputs, has_bias }
    }
}

impl ReadoutSpec {
    pub fn new(mode: Pooling, stages: impl IntoIterator<Item = StageSpec>) -> Self {
        Self { modes: vec![mode], stages: stages.into_iter().collect() }
    }

    pub fn declare(self, inventory: &mut Inventory) -> Readout {
        let mut len = self.modes.len() * inventory.hidden;
        let declare = |stage| match stage {
            StageSpec::Dense { role, outputs, has_bias } => {
                let part = Part::new(role, outputs, std::mem::replace(&mut len, outputs));
                Stage::Dense(inventory.linear(part.bias(has_bias).exact()))
            }
            StageSpec::LayerNorm { role, eps, has_bias } => {
                let form = Form::Norm { kind: NormKind::Layer, eps };
                inventory.parts.push(Part { form, ..Part::new(role, len, 1).bias(has_bias) });
                Stage::Norm(Id::new(inventory.parts.len() - 1))
            }
            StageSpec::Map(map) => Stage::Map(map),
        };
        let stages = self.stages.into_iter().map(declare).collect();
        Readout { modes: self.modes, stages, len }
    }
}

pub(crate) enum Head {
    Logits {
        linear: Id<Linear>,
        /// Multiplies the logits.
        scale: f32,
        /// With `Some(cap)`, they become `cap * tanh(logit / cap)`.
        softcap: Option<f32>,
    },
    /// The vector's readout, and then any classifier's. Their results are joined.
    Pooled(Vec<Readout>),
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
            Self::Pooled(readouts) => {
                let pooled = || batch.iter().filter(|entry| entry.output_rows > 0);
                let (count, total) = (pooled().count(), readouts.iter().map(|readout| readout.len).sum());
                let ([results, vectors, next], mut offset) = (spare.matrices(count, [total, 0, 0])?, 0);
                for Readout { modes, stages, len } in readouts {
                    let mut states = &*rows.input;
                    vectors.shaped(count, modes.len() * width)?;
                    for (entry, vector) in pooled().zip(vectors.chunks_mut(modes.len() * width)) {
                        let own;
                        (own, states) = states.split_at(entry.output_rows * width);
                        let start = entry.start + entry.tokens.len() - entry.output_rows;
                        for (mode, out) in modes.iter().zip(vector.chunks_mut(width)) {
                            mode.apply(kernels, own, start, out);
                        }
                    }
                    for stage in stages {
                        match *stage {
                            Stage::Dense(linear) => {
                                next.shaped(count, weights[linear].weight.rows())?;
                                products.project(vectors, [(linear, next)]);
                                std::mem::swap(vectors, next);
                            }
                            Stage::Norm(norm) => each_row(vectors, |row| weights[norm].apply_in_place(kernels, row)),
                            Stage::Map(map) => each_row(vectors, |row| map.apply(kernels, row)),
                        }
                    }
                    for (result, vector) in results.chunks_mut(total).zip(vectors.chunks(*len)) {
                        result[offset..][..*len].copy_from_slice(vector);
                    }
                    offset += len;
                }
                Ok(results)
            }
        }
    }
}

fn each_row(matrix: &mut Matrix, change: impl FnMut(&mut [f32])) {
    let (values, width) = matrix.rows();
    values.chunks_mut(width).for_each(change);
}

impl Map {
    pub fn apply(self, kernels: KernelSet, vector: &mut [f32]) {
        match self {
            Self::Tanh => vector.iter_mut().for_each(|value| *value = value.tanh()),
            Self::Activation(activation) => kernels.activate(activation, vector),
            Self::Normalize => kernels.scale(vector, kernels.dot(vector, vector).sqrt().max(1e-12).recip()),
        }
    }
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
