//! The maths of a model, apart from the values of its weights.

use crate::transformer::cache::CacheLayout;
use crate::transformer::layers::{Block, Embedding, Head, Id, Norm, Pooling, Rope};

/// What a family makes of a config.
pub struct ModelSpec {
    /// The family's name, such as `llama`.
    pub architecture: String,
    /// Rows of the embedding table.
    pub vocab_size: usize,
    /// The longest sequence, in tokens.
    pub context_length: usize,
    /// Whether a token sees only those before it. If not, a sequence must be run whole, in one step.
    pub is_causal: bool,
    /// Whether it scores how well a document answers a query.
    pub reranks: bool,
    /// The rotary embeddings that blocks refer to.
    pub ropes: Vec<Rope>,
    /// What a sequence keeps between steps.
    pub cache: CacheLayout,
    pub(crate) embedding: Embedding,
    pub(crate) blocks: Vec<Block>,
    /// Before the head.
    pub(crate) norm: Option<Id<Norm>>,
    pub(crate) head: Head,
}

impl ModelSpec {
    /// The length past which a sequence takes LongRoPE's long factors, at all of its positions.
    pub fn long_rope_after(&self) -> Option<usize> {
        self.ropes.iter().find_map(|rope| rope.long.as_ref().map(|long| long.after))
    }

    /// The length of a sequence's vector, if the head pools rather than giving logits.
    pub fn dimensions(&self) -> Option<usize> {
        if let Head::Pooled(readouts) = &self.head { readouts.first().map(|vector| vector.len) } else { None }
    }

    /// Whether the head pools more than a sequence's last row, so that it must get them all in one step.
    pub fn pools_all_rows(&self) -> bool {
        let Head::Pooled(readouts) = &self.head else { return false };
        !self.is_causal || readouts.iter().any(|readout| readout.modes != [Pooling::Last])
    }

    /// Whether the vector, and whether the score, needs only the first row of a bidirectional model.
    pub fn pools_first_row(&self) -> [bool; 2] {
        let Head::Pooled(readouts) = &self.head else { return [false; 2] };
        [readouts.first(), readouts.last()]
            .map(|readout| !self.is_causal && readout.is_some_and(|readout| readout.modes == [Pooling::First]))
    }

    /// How many values the head gives for a sequence of which it reads `rows` rows.
    pub fn output_len(&self, rows: usize) -> usize {
        match &self.head {
            Head::Logits { .. } => rows * self.vocab_size,
            Head::Pooled(readouts) => rows.min(1) * readouts.iter().map(|readout| readout.len).sum::<usize>(),
        }
    }
}
