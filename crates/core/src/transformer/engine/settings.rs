//! An engine's options, and the budgets that follow from them.

use super::Limits;
use crate::tensor::{KvType, PAGE_TOKENS};
use crate::transformer::cache::KvStore;
use crate::transformer::memory::memory_limit;
use crate::transformer::models::{ModelSpec, Transformer};
use crate::{Result, ensure};

/// Prompt tokens in a step while nothing is decoding: enough to run the kernels at full speed.
const PREFILL_TOKENS: usize = 256;
/// Prompt tokens in a step beside decodes, which then take a few times longer than alone.
const PREFILL_TOKENS_BESIDE_DECODES: usize = 64;
/// The most logits of forward passes in one step, which bounds the scratch.
const SCORED_LOGITS: usize = 8 << 20;

/// How an [`Engine`](super::Engine) spends memory and shares its steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EngineSettings {
    /// The precision of cached keys and values.
    pub kv_type: KvType,
    /// The ceiling of the KV pool. Default: a full context for each sequence, within a quarter of the memory that the
    /// weights leave; or within half of it, where one context needs that.
    pub cache_bytes: Option<u64>,
    /// Sequences that run at once.
    pub max_sequences: usize,
    /// Requests that may wait.
    pub max_queue: usize,
    /// Whether requests share the pages of common prefixes.
    pub prefix_cache: bool,
}

impl Default for EngineSettings {
    fn default() -> Self {
        Self { kv_type: KvType::F16, cache_bytes: None, max_sequences: 32, max_queue: 1024, prefix_cache: true }
    }
}

impl EngineSettings {
    pub(super) fn limits(&self, spec: &ModelSpec) -> Result<Limits> {
        ensure!(self.max_sequences > 0, InvalidArgument, "max_sequences must be 1 or more");
        Ok(Limits {
            max_sequences: self.max_sequences,
            prefill_tokens: PREFILL_TOKENS,
            prefill_tokens_beside_decodes: PREFILL_TOKENS_BESIDE_DECODES,
            scored_rows: SCORED_LOGITS.div_ceil(spec.vocab_size),
            prefix_cache: self.prefix_cache,
            long_rope_after: spec.long_rope_after(),
        })
    }

    /// The size of the pool.
    pub(super) fn blocks(&self, Transformer { spec, weights, .. }: &Transformer) -> Result<usize> {
        let block_bytes = (KvStore::bytes_per_token(spec, self.kv_type) * PAGE_TOKENS).max(1) as u64;
        let bytes = self.cache_bytes.unwrap_or_else(|| {
            let spare = memory_limit().saturating_sub(weights.bytes() as u64);
            let context = block_bytes.saturating_mul(spec.context_length.div_ceil(PAGE_TOKENS) as u64);
            let all_contexts = context.saturating_mul(self.max_sequences as u64);
            all_contexts.min(spare / 4).max(context.min(spare / 2)).max(block_bytes)
        });
        let has_block = bytes >= block_bytes;
        ensure!(
            has_block,
            InvalidArgument,
            "cacheBytes is {bytes}, but a block of {PAGE_TOKENS} tokens takes {block_bytes}"
        );
        Ok(usize::try_from(bytes / block_bytes).unwrap_or(usize::MAX))
    }
}
