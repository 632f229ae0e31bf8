//! OLMo 3: norms on outputs only, norms across all heads of queries and keys, and YaRN in its full layers alone.

use crate::Result;
use crate::transformer::layers::{AttentionSpec, QkNorm};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind};
use crate::transformer::models::stack::{Norms, Stack};

pub const OLMO3: Family = Family {
    model_types: &["olmo3"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 2048, "rms_norm_eps": 1e-5, "sliding_window": 4096,
        "rope_theta": 5e5, "rope_local_base_freq": 5e5
    }"#,
    gguf_architectures: &["olmo2"],
    complete_gguf: |config, _| {
        // Without a window it is an OLMo 2, which differs in nothing else.
        if config.get("sliding_window").is_none() {
            config.set("sliding_window_pattern", 1);
        }
        config.set_default("rope_local_base_freq", config.optional_positive("rope_theta")?.unwrap_or(5e5));
        Ok(())
    },
    describe,
    ..Family::PLAIN
};

fn describe(config: &Config) -> Result<Stack> {
    let mut stack = Stack { norms: Norms::Output, ..Stack::new(config, "rms_norm_eps")? };
    let ([sliding, full], head_dim) = (rope::by_kind(config)?, sizes::head_dim(config)?);
    let (sliding, full) = (stack.rope(&sliding, head_dim)?, stack.rope(&full, head_dim)?);
    let kinds = sizes::kinds(config, &[Kind::Full, Kind::Sliding], sizes::full_every(4, Kind::Sliding))?;
    for (layer, kind) in kinds.into_iter().enumerate() {
        let attention = AttentionSpec {
            pattern: sizes::pattern(config, kind, stack.longest_context)?,
            rope: Some(if kind == Kind::Sliding { sliding } else { full }),
            qk_norm: Some(QkNorm::AllHeads),
            ..sizes::biased_attention(config, layer)?
        };
        stack.add(layer, attention)?;
        stack.add(layer, sizes::mlp(config, layer)?)?;
    }
    Ok(stack)
}
