//! gpt-oss: attention with sinks, sliding in every other layer, and experts with biases and a clamped gate.

use crate::Result;
use crate::tensor::Activation;
use crate::transformer::layers::{AttentionSpec, ExpertsSpec, FeedForwardSpec};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::names::EXPERT_KEYS;
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind};
use crate::transformer::models::stack::Stack;

pub const GPT_OSS: Family = Family {
    model_types: &["gpt_oss"],
    aliases: &[("num_local_experts", "num_experts")],
    defaults: r#"{
        "head_dim": 64, "num_key_value_heads": 8, "sliding_window": 128, "max_position_embeddings": 131072,
        "rms_norm_eps": 1e-5, "num_experts": 128, "num_experts_per_tok": 4, "swiglu_alpha": 1.702, "swiglu_limit": 7,
        "attention_bias": true, "rope_theta": 150000,
        "rope_parameters": {"rope_type": "yarn", "factor": 32, "truncate": false, "original_max_position_embeddings": 4096}
    }"#,
    names: &[
        ("attn_sinks", "self_attn.sinks"),
        ("ffn_gate_inp", "mlp.router"),
        ("ffn_gate_up_exps", "mlp.experts.gate_up_proj^T"),
        ("ffn_down_exps", "mlp.experts.down_proj^T"),
    ],
    gguf_architectures: &["gpt-oss"],
    gguf_names: &[("ffn_norm", "post_attention_norm")],
    gguf_keys: &[EXPERT_KEYS],
    complete_gguf: |config, _| {
        // The published files are older than the key that says so.
        config.set_default_in("rope_scaling", "truncate", false);
        Ok(())
    },
    describe,
    ..Family::PLAIN
};

fn describe(config: &Config) -> Result<Stack> {
    let mut stack = Stack::new(config, "rms_norm_eps")?;
    let rope = Some(stack.rope(&rope::whole(config)?, sizes::head_dim(config)?)?);
    let (limit, alpha) = (config.positive("swiglu_limit")? as f32, config.positive("swiglu_alpha")? as f32);
    let kinds = sizes::kinds(config, &[Kind::Full, Kind::Sliding], sizes::full_every(2, Kind::Sliding))?;
    for (layer, kind) in kinds.into_iter().enumerate() {
        let pattern = sizes::pattern(config, kind, stack.longest_context)?;
        stack
            .add(layer, AttentionSpec { pattern, rope, has_sinks: true, ..sizes::biased_attention(config, layer)? })?;
        let expert =
            sizes::feed_forward(config, "intermediate_size", layer, Activation::ClampedSwiglu { limit, alpha })?;
        let expert = FeedForwardSpec { has_bias: true, alternating: true, ..expert };
        stack.add(layer, ExpertsSpec { router_bias: true, ..sizes::experts(config, expert)? })?;
    }
    Ok(stack)
}
