//! Granite 3 and 4: a Llama with four multipliers. It may have experts, and Granite 4 H has Mamba-2 in most layers.

use crate::Result;
use crate::transformer::layers::{AttentionSpec, ExpertsSpec, FeedForwardSpec};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::{EXPERT_KEYS, MAMBA_KEYS, Table};
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind, MAX_INNER};
use crate::transformer::models::stack::Stack;

const KEYS: Table = &[
    ("attention.scale", "attention_multiplier"),
    ("embedding_scale", "embedding_multiplier"),
    ("residual_scale", "residual_multiplier"),
    ("logit_scale", "logits_scaling"),
    ("rope.scaling.finetuned", "rotates"),
];

pub const DENSE: Family = Family {
    model_types: &["granite"],
    aliases: &[
        ("num_local_experts", "num_experts"),
        ("shared_intermediate_size", "shared_expert_intermediate_size"),
        ("layers_block_type", "layer_types"),
        ("mamba_n_heads", "mamba_num_heads"),
        ("mamba_n_groups", "n_groups"),
        ("mamba_d_state", "ssm_state_size"),
        ("mamba_d_conv", "conv_kernel"),
        ("mamba_conv_bias", "use_conv_bias"),
        ("mamba_proj_bias", "use_bias"),
    ],
    defaults: r#"{"hidden_act": "silu", "max_position_embeddings": 2048, "rms_norm_eps": 1e-6, "attention_multiplier": 1}"#,
    names: &[
        ("ffn_gate_up", "shared_mlp.input_linear"),
        ("ffn_down", "mlp.down_proj|shared_mlp.output_linear"),
        ("ffn_gate_up_shexp", "shared_mlp.input_linear"),
        ("ffn_down_shexp", "shared_mlp.output_linear"),
        ("ffn_gate_inp", "block_sparse_moe.router.layer|block_sparse_moe.router"),
        ("ffn_gate_up_exps", "block_sparse_moe.input_linear|block_sparse_moe.experts.gate_up_proj"),
        ("ffn_down_exps", "block_sparse_moe.output_linear|block_sparse_moe.experts.down_proj"),
    ],
    gguf_architectures: &["granite"],
    gguf_keys: &[KEYS, EXPERT_KEYS, MAMBA_KEYS],
    gguf_interleaves_rope: true,
    complete_gguf,
    describe: |config| describe(config, config.is_from_gguf()),
    ..Family::PLAIN
};

pub const MOE: Family = Family {
    model_types: &["granitemoe"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 2048, "rms_norm_eps": 1e-6, "attention_multiplier": 1,
        "num_experts": 8, "num_experts_per_tok": 2
    }"#,
    gguf_architectures: &["granitemoe"],
    ..DENSE
};

pub const HYBRID: Family = Family {
    model_types: &["granitemoehybrid"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 2048, "rms_norm_eps": 1e-6, "attention_multiplier": 1,
        "num_experts": 8, "num_experts_per_tok": 2, "shared_expert_intermediate_size": 1024, "mamba_num_heads": 128,
        "n_groups": 1, "ssm_state_size": 256, "conv_kernel": 4, "mamba_expand": 2, "use_conv_bias": true
    }"#,
    gguf_architectures: &["granitehybrid"],
    describe: |config| describe(config, true),
    ..DENSE
};

fn complete_gguf(config: &mut Config, has_tensor: HasTensor) -> Result<()> {
    let rotates = config.get("rotates").is_none() || config.flag("rotates")?;
    config.set("position_embedding_type", if rotates { "rope" } else { "nope" });
    config.set("use_conv_bias", has_tensor("ssm_conv1d.bias"));
    for field in ["attention_multiplier", "num_experts", "shared_expert_intermediate_size"] {
        let stated = config.number(field)?.filter(|value| *value != 0.0);
        config.set(field, stated);
    }
    Ok(())
}

/// Only a hybrid can have Mamba layers, a shared expert, or no positions.
fn describe(config: &Config, is_hybrid: bool) -> Result<Stack> {
    let multiplier = |key| config.optional_positive(key).map(|value| value.unwrap_or(1.0) as f32);
    let mut stack = Stack::new(config, "rms_norm_eps")?;
    stack.embedding.scale = multiplier("embedding_multiplier")?;
    stack.residual_scale = multiplier("residual_multiplier")?;
    stack.logit_scale = multiplier("logits_scaling")?.recip();
    let rotates = !is_hybrid || config.text("position_embedding_type")? == Some("rope");
    let rope = if rotates { Some(stack.rope(&rope::whole(config)?, sizes::head_dim(config)?)?) } else { None };
    let usual = if is_hybrid && !config.is_from_gguf() { Kind::Recurrent } else { Kind::Full };

    for (layer, kind) in sizes::kinds(config, &[Kind::Full, Kind::Recurrent], |_| usual)?.into_iter().enumerate() {
        if kind == Kind::Recurrent {
            sizes::ensure_silu(config, "hidden_act")?;
            let expanded = || config.size("mamba_expand", 64).map(|factor| factor * stack.hidden());
            let inner = config.optional_size("mamba_inner_size", MAX_INNER)?.map_or_else(expanded, Ok)?;
            stack.add(layer, sizes::mamba(config, inner)?)?;
        } else {
            let attention = sizes::biased_attention(config, layer)?;
            let scale = config.optional_positive("attention_multiplier")?.map_or(attention.scale, |scale| scale as f32);
            stack.add(layer, AttentionSpec { rope, scale, ..attention })?;
        }
        let mlp = sizes::mlp(config, layer)?;
        let shared = config.optional_size("shared_expert_intermediate_size", MAX_INNER)?.filter(|_| is_hybrid);
        let shared = shared.map(|inner| FeedForwardSpec { inner, ..mlp });
        match config.count("num_experts")? {
            Some(1..) => stack.add(layer, ExpertsSpec { shared, ..sizes::experts(config, mlp)? })?,
            _ => stack.add(layer, shared.unwrap_or(FeedForwardSpec { has_bias: config.flag("mlp_bias")?, ..mlp }))?,
        };
    }
    Ok(stack)
}
