//! Qwen2 and 2.5, with biases on queries, keys and values. Qwen3, with norms on queries and keys instead: dense, with
//! experts, and as the text model of Qwen3-VL.

use crate::transformer::layers::{AttentionSpec, ExpertsSpec, QkNorm};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::EXPERT_KEYS;
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind};
use crate::transformer::models::stack::Stack;
use crate::{Result, ensure};

pub const QWEN2: Family = Family {
    model_types: &["qwen2"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "num_key_value_heads": 32,
        "sliding_window": 4096, "max_window_layers": 28
    }"#,
    gguf_architectures: &["qwen2"],
    complete_gguf,
    describe: |config| {
        let attention = |layer| Ok(AttentionSpec { qkv_bias: true, ..sizes::attention(config, layer)? });
        describe(config, &rope::whole(config)?, attention, |_| Ok(None))
    },
    ..Family::PLAIN
};

pub const QWEN3: Family = Family {
    model_types: &["qwen3"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "num_key_value_heads": 32,
        "sliding_window": 4096, "max_window_layers": 28, "head_dim": 128
    }"#,
    gguf_architectures: &["qwen3"],
    describe: |config| describe(config, &rope::whole(config)?, |layer| normed(config, layer), |_| Ok(None)),
    ..QWEN2
};

pub const QWEN3_VL: Family = Family {
    model_types: &["qwen3_vl", "qwen3_vl_text"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 128000, "rms_norm_eps": 1e-6, "num_key_value_heads": 32,
        "head_dim": 128, "rope_theta": 5e5
    }"#,
    gguf_architectures: &["qwen3vl"],
    gguf_keys: &[&[("rope.dimension_sections", ""), ("n_deepstack_layers", "")]],
    describe: |config| {
        let config = &without(config, &["use_sliding_window"]);
        describe(config, &rope::for_text(rope::whole(config)?), |layer| normed(config, layer), |_| Ok(None))
    },
    ..QWEN2
};

pub const QWEN3_MOE: Family = Family {
    model_types: &["qwen3_moe"],
    aliases: &[("num_local_experts", "num_experts")],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "num_key_value_heads": 4,
        "sliding_window": 4096, "decoder_sparse_step": 1, "moe_intermediate_size": 768, "num_experts_per_tok": 8,
        "num_experts": 128
    }"#,
    gguf_architectures: &["qwen3moe"],
    gguf_keys: &[EXPERT_KEYS],
    complete_gguf: |config, has_tensor| {
        config.set("norm_topk_prob", true);
        complete_gguf(config, has_tensor)
    },
    describe: |config| {
        // A window is for all its layers.
        let config = &without(config, &["max_window_layers", "layer_types"]);
        let dense = config.counts("mlp_only_layers")?.unwrap_or_default();
        let experts = |layer: usize| {
            if dense.contains(&layer) || !(layer + 1).is_multiple_of(config.size("decoder_sparse_step", usize::MAX)?) {
                return Ok(None);
            }
            let expert = sizes::feed_forward(config, "moe_intermediate_size", layer, config.activation("hidden_act")?)?;
            Ok(Some(ExpertsSpec {
                renormalize: config.flag("norm_topk_prob")?.then_some(0.0),
                ..sizes::experts(config, expert)?
            }))
        };
        describe(config, &rope::whole(config)?, |layer| normed(config, layer), experts)
    },
    ..QWEN2
};

/// Drops fields of Qwen3 that `transformers` does not read for one of its kin.
fn without(config: &Config, fields: &[&str]) -> Config {
    let mut config = config.clone();
    if !config.is_from_gguf() {
        fields.iter().for_each(|field| drop(config.take(field)));
    }
    config
}

pub(super) fn normed(config: &Config, layer: usize) -> Result<AttentionSpec> {
    Ok(AttentionSpec { qk_norm: Some(QkNorm::EachHead), ..sizes::biased_attention(config, layer)? })
}

fn describe(
    config: &Config,
    rope: &Config,
    attention: impl Fn(usize) -> Result<AttentionSpec>,
    experts: impl Fn(usize) -> Result<Option<ExpertsSpec>>,
) -> Result<Stack> {
    let mut stack = Stack::new(config, "rms_norm_eps")?;
    let rope = Some(stack.rope(rope, sizes::head_dim(config)?)?);
    let mut kinds = vec![Kind::Full; stack.layers];
    if config.flag("use_sliding_window")? {
        let first_sliding = config.count("max_window_layers")?.unwrap_or(0);
        let rule = |layer| if layer >= first_sliding { Kind::Sliding } else { Kind::Full };
        kinds = sizes::kinds(config, &[Kind::Full, Kind::Sliding], rule)?;
    }
    for (layer, kind) in kinds.into_iter().enumerate() {
        let pattern = sizes::pattern(config, kind, stack.longest_context)?;
        stack.add(layer, AttentionSpec { pattern, rope, ..attention(layer)? })?;
        match experts(layer)? {
            Some(experts) => stack.add(layer, experts)?,
            None => stack.add(layer, sizes::mlp(config, layer)?)?,
        };
    }
    Ok(stack)
}

fn complete_gguf(config: &mut Config, _: HasTensor) -> Result<()> {
    let context = config.count("max_position_embeddings")?;
    let slides = config.count("sliding_window")?.is_some_and(|window| Some(window) < context);
    let placed = config.get("layer_types").or(config.get("sliding_window_pattern")).is_some();
    ensure!(placed || !slides, Unsupported, "it has a sliding window, but does not say in which layers");
    config.set("use_sliding_window", slides);
    Ok(())
}
