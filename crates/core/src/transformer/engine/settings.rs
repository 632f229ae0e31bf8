//! An engine's options, and the budgets that follow from them.

use super::Limits;
use crate::tensor::{KvType, PAGE_TOKENS};
use crate::transformer::memory::memory_limit;
use crate::transformer::models::{ModelSpec, Transformer};
use crate::{Result, ensure};

/// Prompt tokens in a step while nothing is decoding: enough to run the kernels at full speed.
const PREFILL_TOKENS: usize = 256;
/// Prompt tokens in a step beside decodes, which then take a few times longer than alone.
const PREFILL_TOKENS_BESIDE_DECODES: usize = 64;
/// Tokens in a step of a bidirectional model, unless one text has more. It keeps activations in the cache.
const WHOLE_PROMPT_TOKENS: usize = 512;
/// The texts of all calls that such a step may choose from.
const WHOLE_PROMPTS: usize = 128;
/// The default pool has room for this many recurrent states for each sequence: its own, and snapshots.
const STATES_PER_SEQUENCE: u64 = 4;
/// The most logits of forward passes in one step, which bounds the scratch.
const SCORED_LOGITS: usize = 8 << 20;

/// How an [`Engine`](super::Engine) spends memory and shares its steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EngineSettings {
    /// The precision of cached keys and values.
    pub kv_type: KvType,
    /// The ceiling of the pool of keys, values, recurrent states and their snapshots. Default: a full context for each sequence, within a quarter of the memory that the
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
        // Snapshots then take about four times what the keys and values between them do.
        let tokens_in_state = spec.cache.state_bytes() / spec.cache.bytes_per_token(self.kv_type).max(1);
        Ok(Limits {
            max_sequences: if spec.is_causal { self.max_sequences } else { WHOLE_PROMPTS },
            prefill_tokens: if spec.is_causal { PREFILL_TOKENS } else { WHOLE_PROMPT_TOKENS },
            whole_prompts: !spec.is_causal,
            snapshot_interval: (tokens_in_state.next_power_of_two() / 4).clamp(2 * PAGE_TOKENS, 1024),
            prefill_tokens_beside_decodes: PREFILL_TOKENS_BESIDE_DECODES,
            scored_rows: SCORED_LOGITS.div_ceil(spec.output_len(1)),
            prefix_cache: self.prefix_cache,
            long_rope_after: spec.long_rope_after(),
        })
    }

    /// The sizes of the model's pool and of its draft's, in bytes. They share `cache_bytes` so as to fill up together.
    pub(super) fn budgets(&self, model: &Transformer, draft: Option<&Transformer>) -> Result<[usize; 2]> {
        let Some(draft) = draft else { return Ok([self.budget(model)?, 0]) };
        let typical = |model: &Transformer| {
            (model.spec.cache.bytes_per_token(self.kv_type) * 1024 + model.spec.cache.state_bytes()) as f64
        };
        let (whole, least) = (self.budget(model)?, self.least(&model.spec));
        let share = (whole as f64 * typical(draft) / (typical(model) + typical(draft))) as usize;
        let share = share.min(whole - least);
        Ok([if self.cache_bytes.is_some() { whole - share } else { whole }, share])
    }

    /// One block and one state.
    fn least(&self, spec: &ModelSpec) -> usize {
        spec.cache.bytes_per_token(self.kv_type) * PAGE_TOKENS + spec.cache.state_bytes()
    }

    fn budget(&self, Transformer { spec, weights, .. }: &Transformer) -> Result<usize> {
        let (block, state) =
            ((spec.cache.bytes_per_token(self.kv_type) * PAGE_TOKENS) as u64, spec.cache.state_bytes() as u64);
        let bytes = self.cache_bytes.unwrap_or_else(|| {
            let spare = memory_limit().saturating_sub(weights.bytes() as u64);
            let context = block
                .saturating_mul(spec.context_length.div_ceil(PAGE_TOKENS) as u64)
                .saturating_add(STATES_PER_SEQUENCE * state);
            let all_contexts = context.saturating_mul(self.max_sequences as u64);
            all_contexts.min(spare / 4).max(context.min(spare / 2)).max(block + state)
        });
        let with_state = if state > 0 { format!(", and a sequence's state {state}") } else { String::new() };
        let has_block = bytes >= block + state;
        ensure!(
            has_block,
            InvalidArgument,
            "cacheBytes is {bytes}, but a block of {PAGE_TOKENS} tokens takes {block}{with_state}"
        );
        let usable = if state > 0 { bytes } else { bytes.checked_div(block).unwrap_or(0) * block };
        Ok(usize::try_from(usable).unwrap_or(usize::MAX))
    }
}
