//! Builds a model's weights part by part, and says beforehand how much memory they take.

use std::collections::HashMap;

use super::ensure_fits;
use crate::tensor::{Compute, DType, MatrixShape, PackedMatrix, Quantize};
use crate::transformer::layers::{Linear, Norm};
use crate::transformer::models::families::{Blueprint, Part, Role};
use crate::transformer::models::{LayerWeights, Weights};
use crate::{Result, ensure, error};

/// With more weights than this, an 8-bit head would be much of a 4-bit model, and of the time for each token.
const LARGE_HEAD: usize = 200_000_000;

/// Where the values of weights come from.
pub(super) trait WeightSource {
    fn dtype(&self, part: &Part) -> Result<DType>;
    fn matrix(&self, part: &Part, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix>;
    fn norm_weight(&self, part: &Part) -> Result<Vec<f32>>;
    fn bias(&self, part: &Part) -> Result<Vec<f32>>;
}

/// The precision of one matrix. An error in the head goes straight into the logits, so it stays wider.
fn precision(blueprint: &Blueprint, part: &Part, cols: usize, asked: Option<Quantize>) -> Option<Quantize> {
    let is_head = part.role == if blueprint.tied { Role::Embedding } else { Role::Head };
    match asked? {
        _ if part.role == Role::Positions => None,
        _ if is_head && blueprint.head_sees_outliers => Some(Quantize::Half),
        Quantize::Int4 if is_head && part.rows * cols <= LARGE_HEAD => Some(Quantize::Int8),
        Quantize::Int4 if is_head && cols.is_multiple_of(DType::Q6K.block_len()) => Some(Quantize::Int6),
        Quantize::Int4 if is_head => Some(Quantize::Int5),
        asked => Some(asked),
    }
}

fn part_bytes(blueprint: &Blueprint, part: &Part, dtype: DType, quantize: Option<Quantize>) -> u64 {
    let vector = part.rows * size_of::<f32>();
    let weight = part.cols.map_or(vector, |cols| {
        let shape = MatrixShape { dtype, rows: part.rows, cols };
        PackedMatrix::packed_bytes(shape, precision(blueprint, part, cols, quantize))
    });
    (weight + if part.has_bias { vector } else { 0 }) as u64
}

/// What [`Weights::bytes`] will say once the model is loaded.
pub(super) fn weight_bytes(
    blueprint: &Blueprint,
    quantize: Option<Quantize>,
    dtype: &dyn Fn(&Part) -> Result<DType>,
) -> Result<u64> {
    blueprint.parts().iter().map(|part| Ok(part_bytes(blueprint, part, dtype(part)?, quantize))).sum()
}

/// The memory that the weights need, once it is known that they fit.
pub(super) fn check_memory(
    blueprint: &Blueprint,
    source: &dyn WeightSource,
    quantize: Option<Quantize>,
) -> Result<u64> {
    let bytes = weight_bytes(blueprint, quantize, &|part| source.dtype(part))?;
    ensure_fits(bytes, "the model").map_err(|mut failure| {
        let smallest = weight_bytes(blueprint, Some(Quantize::Int4), &|part| source.dtype(part)).unwrap_or(bytes);
        if smallest < bytes {
            failure.message += &format!("; with quantize: 'int4' it needs {} MB", smallest.div_ceil(1_000_000));
        }
        failure
    })?;
    Ok(bytes)
}

/// Reads and packs every part. `progress` gets the bytes packed so far, and cancels by returning false.
pub(super) fn assemble(
    blueprint: &Blueprint,
    source: &dyn WeightSource,
    quantize: Option<Quantize>,
    compute: &Compute,
    progress: &dyn Fn(u64) -> bool,
) -> Result<Weights> {
    let (mut parts, mut done) = (Parts::default(), 0);
    ensure!(progress(done), Disposed, "loading was cancelled");
    for part in blueprint.parts() {
        let (key, bias) = ((part.role, part.layer), part.has_bias.then(|| source.bias(&part)).transpose()?);
        if let Some(cols) = part.cols {
            let weight = source.matrix(&part, compute, precision(blueprint, &part, cols, quantize))?;
            parts.linears.insert(key, Linear { weight, bias });
        } else {
            let (kind, eps) = (blueprint.norm_kind, blueprint.norm_eps);
            parts.norms.insert(key, Norm { kind, weight: source.norm_weight(&part)?, bias, eps });
        }
        done += part_bytes(blueprint, &part, source.dtype(&part)?, quantize);
        ensure!(progress(done), Disposed, "loading was cancelled");
    }
    parts.into_weights(blueprint.spec.layers.len()).ok_or_else(|| error!(Internal, "a family leaves out a weight"))
}

/// Finished parts by role and layer.
#[derive(Default)]
struct Parts {
    linears: HashMap<(Role, usize), Linear>,
    norms: HashMap<(Role, usize), Norm>,
}

impl Parts {
    fn into_weights(mut self, layers: usize) -> Option<Weights> {
        Some(Weights {
            layers: (0..layers).map(|layer| self.take_layer(layer)).collect::<Option<_>>()?,
            embed_tokens: self.linears.remove(&(Role::Embedding, 0))?.weight,
            embed_positions: self.linears.remove(&(Role::Positions, 0)).map(|table| table.weight),
            norm: self.norms.remove(&(Role::FinalNorm, 0))?,
            lm_head: self.linears.remove(&(Role::Head, 0)),
        })
    }

    fn take_layer(&mut self, layer: usize) -> Option<LayerWeights> {
        let mut linear = |role| self.linears.remove(&(role, layer));
        let mut norm = |role| self.norms.remove(&(role, layer));
        Some(LayerWeights {
            attention_norm: norm(Role::AttentionNorm)?,
            q_proj: linear(Role::Query)?,
            k_proj: linear(Role::Key)?,
            v_proj: linear(Role::Value)?,
            q_norm: norm(Role::QueryNorm),
            k_norm: norm(Role::KeyNorm),
            o_proj: linear(Role::AttentionOutput)?,
            attention_output_norm: norm(Role::AttentionOutputNorm),
            feed_forward_norm: norm(Role::FeedForwardNorm)?,
            gate_proj: linear(Role::Gate),
            up_proj: linear(Role::Up)?,
            down_proj: linear(Role::Down)?,
            feed_forward_output_norm: norm(Role::FeedForwardOutputNorm),
        })
    }
}
