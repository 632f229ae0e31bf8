//! The maths of a decoder-only model, apart from its weights. Every family is a value of [`ModelSpec`].

use crate::tensor::{Activation, AttentionPattern};
use crate::transformer::layers::Rope;

/// What differs from layer to layer.
#[derive(Clone, Debug, PartialEq)]
pub struct LayerSpec {
    /// The keys that each query sees. Always causal.
    pub pattern: AttentionPattern,
    /// An index into [`ModelSpec::ropes`], or `None` for a layer without rotary positions.
    pub rope: Option<usize>,
    /// Multiplies each query-key product; usually `1 / sqrt(head_dim)`.
    pub attention_scale: f32,
}

/// Sizes and constants of a model. Which norms, biases and gates exist is told by its weights.
#[derive(Clone, Debug, PartialEq)]
pub struct ModelSpec {
    /// The family's name, such as `llama`.
    pub architecture: String,
    /// Rows of the embedding table, and logits at each position.
    pub vocab_size: usize,
    /// Width of the residual stream.
    pub hidden_size: usize,
    /// Width inside the feed-forward block.
    pub intermediate_size: usize,
    /// Query heads.
    pub heads: usize,
    /// Key and value heads; divides `heads`.
    pub kv_heads: usize,
    /// Width of one head.
    pub head_dim: usize,
    /// The longest sequence, in tokens.
    pub context_length: usize,
    /// The feed-forward block's activation.
    pub activation: Activation,
    /// Multiplies token embeddings; Gemma uses `sqrt(hidden_size)`.
    pub embedding_scale: f32,
    /// With `Some(cap)`, attention scores become `cap * tanh(score / cap)`.
    pub attention_softcap: Option<f32>,
    /// The same for logits.
    pub logit_softcap: Option<f32>,
    /// The rotary embeddings that layers refer to.
    pub ropes: Vec<Rope>,
    /// One entry for each layer.
    pub layers: Vec<LayerSpec>,
}

impl ModelSpec {
    /// The length past which a sequence takes LongRoPE's long factors, at all of its positions.
    pub fn long_rope_after(&self) -> Option<usize> {
        self.ropes.iter().find_map(|rope| rope.long.as_ref().map(|long| long.after))
    }
}
