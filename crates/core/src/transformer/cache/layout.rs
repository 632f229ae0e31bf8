//! What a model needs of the cache, as sizes alone.

use crate::tensor::{AttentionPattern, KvLayout, KvType, PAGE_TOKENS, Values};

/// The keys and values that one block stores for each token.
#[derive(Clone, Copy, Debug)]
pub struct KvShape {
    /// Which of them a query sees.
    pub pattern: AttentionPattern,
    /// Heads.
    pub kv_heads: usize,
    /// The width of a head's key.
    pub key_dim: usize,
    /// A head's value.
    pub values: Values,
}

impl KvShape {
    pub(super) fn head_layout(&self, kv_type: KvType) -> KvLayout {
        KvLayout { kv_type, key_dim: self.key_dim, values: self.values }
    }
}

/// What each sequence keeps between steps.
#[derive(Clone, Debug, Default)]
pub struct CacheLayout {
    /// One for each block that stores keys.
    pub slots: Vec<KvShape>,
    /// The floats of recurrent state, over all blocks.
    pub state_len: usize,
}

impl CacheLayout {
    /// Returns the new slot's index.
    pub fn add_slot(&mut self, shape: KvShape) -> usize {
        self.slots.push(shape);
        self.slots.len() - 1
    }

    /// Returns the offset of `len` new floats of state. They begin on a cache line.
    pub fn add_state(&mut self, len: usize) -> usize {
        let offset = self.state_len;
        self.state_len += len.next_multiple_of(16);
        offset
    }

    /// The memory that one token takes in all slots.
    pub fn bytes_per_token(&self, kv_type: KvType) -> usize {
        self.slots.iter().map(|slot| slot.kv_heads * slot.head_layout(kv_type).bytes() / PAGE_TOKENS).sum()
    }

    /// The memory that one sequence's state, or one snapshot of it, takes.
    pub fn state_bytes(&self) -> usize {
        self.state_len * size_of::<f32>()
    }
}
