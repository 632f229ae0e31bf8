//! A model's weights, packed for the kernels. They never change after loading.

use crate::tensor::PackedMatrix;
use crate::transformer::layers::{Linear, Norm};

/// The weights of one decoder layer.
pub struct LayerWeights {
    /// Before attention.
    pub attention_norm: Norm,
    /// `[heads * head_dim, hidden]`. Rotary pairs are `(i, i + half)`, as in `transformers`.
    pub q_proj: Linear,
    /// `[kv_heads * head_dim, hidden]`.
    pub k_proj: Linear,
    /// `[kv_heads * head_dim, hidden]`.
    pub v_proj: Linear,
    /// Over each query head, before the rotation (Qwen3, Gemma 3).
    pub q_norm: Option<Norm>,
    /// Over each key head, before the rotation.
    pub k_norm: Option<Norm>,
    /// `[hidden, heads * head_dim]`.
    pub o_proj: Linear,
    /// On attention's output, before it joins the residual stream (Gemma).
    pub attention_output_norm: Option<Norm>,
    /// Before the feed-forward block.
    pub feed_forward_norm: Norm,
    /// `[intermediate, hidden]`. Without a gate, the activation applies to `up_proj` (GPT-2).
    pub gate_proj: Option<Linear>,
    /// `[intermediate, hidden]`.
    pub up_proj: Linear,
    /// `[hidden, intermediate]`.
    pub down_proj: Linear,
    /// On the feed-forward output, before it joins the residual stream (Gemma).
    pub feed_forward_output_norm: Option<Norm>,
}

/// The weights of a whole model.
pub struct Weights {
    /// `[vocab, hidden]`.
    pub embed_tokens: PackedMatrix,
    /// Learned positions, `[context or more, hidden]` (GPT-2).
    pub embed_positions: Option<PackedMatrix>,
    /// The decoder layers.
    pub layers: Vec<LayerWeights>,
    /// After the last layer.
    pub norm: Norm,
    /// `[vocab, hidden]`, or `None` where it is tied to `embed_tokens`.
    pub lm_head: Option<Linear>,
}

impl LayerWeights {
    fn bytes(&self) -> usize {
        let linears = [&self.q_proj, &self.k_proj, &self.v_proj, &self.o_proj, &self.up_proj, &self.down_proj];
        let optional_norms = [&self.q_norm, &self.k_norm, &self.attention_output_norm, &self.feed_forward_output_norm];
        let norms = optional_norms.into_iter().flatten().chain([&self.attention_norm, &self.feed_forward_norm]);
        linears.into_iter().chain(&self.gate_proj).map(Linear::bytes).chain(norms.map(Norm::bytes)).sum()
    }
}

impl Weights {
    /// The memory that the weights take.
    pub fn bytes(&self) -> usize {
        self.embed_tokens.bytes()
            + self.embed_positions.as_ref().map_or(0, PackedMatrix::bytes)
            + self.layers.iter().map(LayerWeights::bytes).sum::<usize>()
            + self.norm.bytes()
            + self.lm_head.as_ref().map_or(0, Linear::bytes)
    }
}
