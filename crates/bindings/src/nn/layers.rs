//! Packed weights, layers and masks.

use std::sync::Arc;

use napi::Env;
use napi::bindgen_prelude::{ObjectFinalize, PromiseRaw};
use napi_derive::napi;
use tokenloom_core::tensor::{AttentionPattern, DenseTensor, Quantize, Storage};
use tokenloom_core::transformer::layers::NormKind;
use tokenloom_core::transformer::nn::{
    AttentionMask, FeedForward, MultiHeadAttention, Normalization, RotaryEmbedding, Weight,
};
use tokenloom_core::transformer::sparse_attention::SparseMask;
use tokenloom_core::{Result, error};

use super::values::{RawTensor, ReportedBytes, compute, compute_in_background, compute_into, create};
use crate::boundary::guarded;

/// A packed weight. A layer's facade keeps these alive, so their memory stays reported for as long as it is used.
#[napi(custom_finalize)]
pub struct NativeMatrix {
    weight: Weight,
    reported: ReportedBytes,
}

impl ObjectFinalize for NativeMatrix {
    fn finalize(mut self, env: Env) -> napi::Result<()> {
        self.reported.set(&env, 0)
    }
}

#[napi]
impl NativeMatrix {
    /// The memory that it takes.
    #[napi(getter)]
    pub fn bytes(&self) -> f64 {
        self.weight.bytes() as f64
    }

    /// The values that it stands for.
    #[napi]
    pub fn dequantize(&self, env: &Env) -> napi::Result<RawTensor> {
        create(env, &self.weight.shape(), |out| {
            self.weight.dequantize().map(|values| out.copy_from_slice(values.data()))
        })
    }
}

/// Packs an `[in, out]` matrix in f32, `int8` or `int4`.
#[napi]
pub fn pack_matrix(env: &Env, tensor: RawTensor, quantize: Option<String>) -> napi::Result<NativeMatrix> {
    let quantize = quantize.map(|name| if name == "int4" { Quantize::Int4 } else { Quantize::Int8 });
    let weight = guarded(|| Weight::new(&tensor.in_place(env)?, quantize))?;
    Ok(NativeMatrix { reported: ReportedBytes::new(env, weight.bytes())?, weight })
}

/// A [`SparseMask`], of integers that the facade has checked.
#[napi(object)]
#[derive(Clone, Copy)]
pub struct NativeMask {
    /// Tokens.
    pub seq_len: f64,
    /// See [`AttentionPattern`].
    pub causal: bool,
    /// See [`AttentionPattern`].
    pub window: Option<f64>,
    /// See [`AttentionPattern`].
    pub sinks: Option<f64>,
    /// Tokens in a block.
    pub block_size: Option<f64>,
    /// Blocks that a query sees.
    pub blocks: Option<f64>,
}

impl NativeMask {
    fn build(self) -> Result<SparseMask> {
        let Self { seq_len, causal, window, sinks, block_size, blocks } = self;
        let blocks = block_size.zip(blocks).map(|(size, count)| (size as usize, count as usize));
        let (window, sinks) = (window.map(|window| window as usize), sinks.unwrap_or(0.0) as usize);
        SparseMask::new(seq_len as usize, AttentionPattern { causal, window, sinks, blocks })
    }
}

/// The number of pairs that are not masked.
#[napi]
pub fn mask_visible_pairs(mask: NativeMask) -> napi::Result<f64> {
    guarded(|| Ok(mask.build()?.visible_pairs() as f64))
}

/// The keys that a query sees, as ranges of a start and an end.
#[napi(ts_return_type = "[start: number, end: number][]")]
pub fn mask_keys(mask: NativeMask, query: u32) -> napi::Result<Vec<Vec<u32>>> {
    guarded(|| Ok(mask.build()?.keys(query as usize).map(|keys| vec![keys.start as u32, keys.end as u32]).into()))
}

/// The arguments of [`RotaryEmbedding::new`].
#[napi(object)]
#[derive(Clone, Copy)]
pub struct NativeRope {
    /// The width of a head.
    pub head_dim: f64,
    /// The first position that is refused.
    pub max_positions: f64,
    /// The base of the frequencies.
    pub theta: f64,
}

impl NativeRope {
    fn build(self) -> Result<RotaryEmbedding> {
        RotaryEmbedding::new(self.head_dim as usize, self.max_positions as usize, self.theta)
    }
}

/// What a call of a layer takes besides tensors.
#[napi(object)]
#[derive(Clone, Copy)]
pub struct LayerOptions {
    /// RoPE: the position of the first token.
    pub offset: Option<f64>,
    /// Attention without a pattern: whether later keys are hidden.
    pub causal: Option<bool>,
    /// Attention: the pattern.
    pub mask: Option<NativeMask>,
}

enum Layer {
    Linear(Weight),
    Norm(Normalization),
    Rope(RotaryEmbedding),
    FeedForward(FeedForward),
    Attention(MultiHeadAttention),
    SparseAttention(SparseMask),
}

impl Layer {
    fn forward<S: Storage>(&self, inputs: &[DenseTensor<S>], options: LayerOptions) -> Result<DenseTensor<S>> {
        let causal = options.causal.unwrap_or(true);
        match (self, inputs) {
            (Self::Linear(weight), [x]) => weight.forward(x),
            (Self::Norm(norm), [x]) => norm.forward(x),
            (Self::Rope(rope), [x]) => rope.forward(x, options.offset.unwrap_or(0.0) as usize),
            (Self::FeedForward(block), [x]) => block.forward(x),
            (Self::Attention(attention), [x]) => match options.mask {
                Some(mask) => attention.forward(x, AttentionMask::Sparse(mask.build()?)),
                None => attention.forward(x, if causal { AttentionMask::Causal } else { AttentionMask::Full }),
            },
            (Self::Attention(attention), [x, bias]) => {
                attention.forward(x, AttentionMask::Additive { bias: &bias.to_owned_tensor()?, causal })
            }
            (Self::SparseAttention(mask), [q, k, v]) => mask.attend(q, k, v),
            _ => Err(error!(InvalidArgument, "this layer does not take {} tensors", inputs.len())),
        }
    }
}

/// Any layer.
#[napi]
pub struct NativeLayer {
    layer: Arc<Layer>,
}

#[napi]
impl NativeLayer {
    fn build(layer: impl FnOnce() -> Result<Layer>) -> napi::Result<Self> {
        guarded(layer).map(|layer| Self { layer: Arc::new(layer) })
    }

    /// Runs the layer.
    #[napi]
    pub fn forward(
        &self,
        env: &Env,
        #[napi(ts_arg_type = "readonly RawTensor[]")] inputs: Vec<RawTensor>,
        options: LayerOptions,
    ) -> napi::Result<RawTensor> {
        compute(env, inputs, |inputs| self.layer.forward(inputs, options))
    }

    /// Runs the layer, and writes the result to `out`.
    #[napi]
    pub fn forward_into(
        &self,
        env: &Env,
        out: RawTensor,
        #[napi(ts_arg_type = "readonly RawTensor[]")] inputs: Vec<RawTensor>,
        options: LayerOptions,
    ) -> napi::Result<()> {
        let cleared = !matches!(*self.layer, Layer::Norm(_));
        compute_into(env, out, cleared, inputs, |inputs| self.layer.forward(inputs, options))
    }

    /// Runs the layer in the background.
    #[napi]
    pub fn forward_async<'env>(
        &self,
        env: &'env Env,
        #[napi(ts_arg_type = "readonly RawTensor[]")] inputs: Vec<RawTensor>,
        options: LayerOptions,
    ) -> napi::Result<PromiseRaw<'env, RawTensor>> {
        let layer = Arc::clone(&self.layer);
        compute_in_background(env, inputs, move |inputs| layer.forward(inputs, options))
    }
}

/// Multiplies by a packed weight.
#[napi]
pub fn linear_layer(matrix: &NativeMatrix) -> napi::Result<NativeLayer> {
    NativeLayer::build(|| Ok(Layer::Linear(matrix.weight.clone())))
}

/// LayerNorm if `centre` is set, otherwise RMSNorm.
#[napi]
pub fn norm_layer(
    env: &Env,
    centre: bool,
    weight: RawTensor,
    bias: Option<RawTensor>,
    eps: f64,
) -> napi::Result<NativeLayer> {
    NativeLayer::build(|| {
        let kind = if centre { NormKind::Layer } else { NormKind::Rms };
        let bias = bias.map(|bias| bias.in_place(env)).transpose()?;
        Normalization::new(kind, &weight.in_place(env)?, bias.as_ref(), eps as f32).map(Layer::Norm)
    })
}

/// Rotary positions.
#[napi]
pub fn rope_layer(rope: NativeRope) -> napi::Result<NativeLayer> {
    NativeLayer::build(|| rope.build().map(Layer::Rope))
}

/// A feed-forward block, with or without a gate.
#[napi]
pub fn feed_forward_layer(
    activation: String,
    up: &NativeMatrix,
    down: &NativeMatrix,
    gate: Option<&NativeMatrix>,
) -> napi::Result<NativeLayer> {
    NativeLayer::build(|| {
        let gate = gate.map(|gate| gate.weight.clone());
        FeedForward::new(activation.parse()?, gate, up.weight.clone(), down.weight.clone()).map(Layer::FeedForward)
    })
}

/// Self-attention with its projections.
#[napi]
pub fn attention_layer(
    wq: &NativeMatrix,
    wk: &NativeMatrix,
    wv: &NativeMatrix,
    wo: &NativeMatrix,
    heads: f64,
    kv_heads: f64,
    rope: Option<NativeRope>,
) -> napi::Result<NativeLayer> {
    NativeLayer::build(|| {
        let (weights, rope) = ([wq, wk, wv, wo].map(|matrix| matrix.weight.clone()), rope.map(NativeRope::build));
        MultiHeadAttention::new(weights, heads as usize, kv_heads as usize, rope.transpose()?).map(Layer::Attention)
    })
}

/// Attention under a mask, without projections.
#[napi]
pub fn sparse_attention_layer(mask: NativeMask) -> napi::Result<NativeLayer> {
    NativeLayer::build(|| mask.build().map(Layer::SparseAttention))
}
