//! What a model is made of, before any weight is read.

use crate::transformer::layers::NormKind;
use crate::transformer::models::ModelSpec;

/// What a module does in a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    Embedding,
    Positions,
    FinalNorm,
    Head,
    AttentionNorm,
    Query,
    Key,
    Value,
    QueryNorm,
    KeyNorm,
    AttentionOutput,
    AttentionOutputNorm,
    FeedForwardNorm,
    Gate,
    Up,
    Down,
    FeedForwardOutputNorm,
    /// Only in files: the rows of the query, the key and the value, in that order.
    QueryKeyValue,
    /// Only in files: the rows of the gate, then those of the up projection.
    GateUp,
}

impl Role {
    pub fn is_in_layer(self) -> bool {
        !matches!(self, Self::Embedding | Self::Positions | Self::FinalNorm | Self::Head)
    }
}

/// One matrix or norm of a model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part {
    pub role: Role,
    /// 0 outside the layers.
    pub layer: usize,
    /// Outputs.
    pub rows: usize,
    /// Inputs; `None` for a norm.
    pub cols: Option<usize>,
    pub has_bias: bool,
}

/// A model's maths, and which weights it has.
pub(crate) struct Blueprint {
    pub spec: ModelSpec,
    /// The most that a user may ask for. YaRN reaches past the config's context length.
    pub longest_context: usize,
    /// Layer norms have biases.
    pub norm_kind: NormKind,
    pub norm_eps: f32,
    /// Whether the output head is the embedding table.
    pub tied: bool,
    /// Whether a few of the head's inputs dwarf the rest, so that even 8 bits spoil its logits.
    pub head_sees_outliers: bool,
    /// Whether positions come from a table with `longest_context` rows.
    pub learned_positions: bool,
    /// Whether the feed-forward block has a gate.
    pub gated: bool,
    /// Whether each query and key head is normalized.
    pub qk_norms: bool,
    /// Whether the outputs of attention and of the feed-forward block are normalized.
    pub output_norms: bool,
    pub qkv_bias: bool,
    pub output_bias: bool,
    pub feed_forward_bias: bool,
}

impl Blueprint {
    pub const MAX_LAYERS: usize = 1024;

    /// Every matrix and norm, roughly in the order of the files.
    pub fn parts(&self) -> Vec<Part> {
        let ModelSpec { vocab_size, hidden_size: hidden, intermediate_size: inner, head_dim, .. } = self.spec;
        let (q_width, kv_width) = (self.spec.heads * head_dim, self.spec.kv_heads * head_dim);
        let matrix = |role, rows, cols, has_bias| Part { role, layer: 0, rows, cols: Some(cols), has_bias };
        let norm = |role, rows| Part { role, layer: 0, rows, cols: None, has_bias: self.norm_kind == NormKind::Layer };
        let outside = [
            Some(matrix(Role::Embedding, vocab_size, hidden, false)),
            self.learned_positions.then(|| matrix(Role::Positions, self.longest_context, hidden, false)),
            (!self.tied).then(|| matrix(Role::Head, vocab_size, hidden, false)),
            Some(norm(Role::FinalNorm, hidden)),
        ];
        let inside = [
            Some(norm(Role::AttentionNorm, hidden)),
            Some(matrix(Role::Query, q_width, hidden, self.qkv_bias)),
            Some(matrix(Role::Key, kv_width, hidden, self.qkv_bias)),
            Some(matrix(Role::Value, kv_width, hidden, self.qkv_bias)),
            self.qk_norms.then(|| norm(Role::QueryNorm, head_dim)),
            self.qk_norms.then(|| norm(Role::KeyNorm, head_dim)),
            Some(matrix(Role::AttentionOutput, hidden, q_width, self.output_bias)),
            self.output_norms.then(|| norm(Role::AttentionOutputNorm, hidden)),
            Some(norm(Role::FeedForwardNorm, hidden)),
            self.gated.then(|| matrix(Role::Gate, inner, hidden, self.feed_forward_bias)),
            Some(matrix(Role::Up, inner, hidden, self.feed_forward_bias)),
            Some(matrix(Role::Down, hidden, inner, self.feed_forward_bias)),
            self.output_norms.then(|| norm(Role::FeedForwardOutputNorm, hidden)),
        ];
        let in_layer = |layer| inside.into_iter().flatten().map(move |part| Part { layer, ..part });
        outside.into_iter().flatten().chain((0..self.spec.layers.len()).flat_map(in_layer)).collect()
    }

    /// The number of weights and biases.
    pub fn parameters(&self) -> u64 {
        let count = |part: &Part| part.rows as u64 * (part.cols.unwrap_or(1) as u64 + u64::from(part.has_bias));
        self.parts().iter().map(count).sum()
    }
}
