//! Nemotron-H: each layer is one block, of Mamba-2, attention without positions, an ungated MLP, or experts.

use crate::transformer::layers::{ExpertsSpec, FeedForwardSpec};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::{EXPERT_KEYS, MAMBA_KEYS, ROUTING_KEYS};
use crate::transformer::models::sizes::{self, Kind, MAX_HEAD_DIM, MAX_HEADS, MAX_INNER, MAX_LAYERS};
use crate::transformer::models::stack::Stack;
use crate::{Result, ensure, error};

pub const NEMOTRON_H: Family = Family {
    model_types: &["nemotron_h"],
    aliases: &[
        ("layers_block_type", "layer_types"),
        ("n_routed_experts", "num_experts"),
        ("num_local_experts", "num_experts"),
        ("moe_shared_expert_intermediate_size", "shared_expert_intermediate_size"),
        ("mamba_n_groups", "n_groups"),
        ("mamba_d_conv", "conv_kernel"),
        ("mamba_dt_limit", "time_step_limit"),
        ("mamba_conv_bias", "use_conv_bias"),
    ],
    defaults: r#"{
        "num_key_value_heads": 8, "head_dim": 128, "max_position_embeddings": 4096, "mlp_hidden_act": "relu2",
        "ssm_state_size": 128, "mamba_num_heads": 128, "mamba_head_dim": 64, "mamba_hidden_act": "silu", "n_groups": 8,
        "conv_kernel": 4, "use_conv_bias": true, "num_experts_per_tok": 2, "routed_scaling_factor": 1, "n_group": 1,
        "topk_group": 1, "norm_topk_prob": true, "layer_norm_epsilon": 1e-5
    }"#,
    names: &[
        ("token_embd", "embeddings|embed_tokens"),
        ("output_norm", "norm_f"),
        ("attn_norm", "norm"),
        ("ffn_norm", "norm"),
        ("attn_q", "mixer.q_proj"),
        ("attn_k", "mixer.k_proj"),
        ("attn_v", "mixer.v_proj"),
        ("attn_output", "mixer.o_proj"),
        ("ffn_up", "mixer.up_proj"),
        ("ffn_down", "mixer.down_proj"),
        ("ffn_gate_inp", "mixer.gate"),
        ("exp_probs_b.bias", "mixer.gate.e_score_correction_bias"),
        ("ffn_up_exps", "mixer.experts.{}.up_proj|mixer.experts.up_proj"),
        ("ffn_down_exps", "mixer.experts.{}.down_proj|mixer.experts.down_proj"),
        ("ffn_up_shexp", "mixer.shared_experts.up_proj"),
        ("ffn_down_shexp", "mixer.shared_experts.down_proj"),
    ],
    gguf_architectures: &["nemotron_h", "nemotron_h_moe"],
    gguf_names: &[("ffn_norm", "attn_norm")],
    gguf_keys: &[EXPERT_KEYS, ROUTING_KEYS, MAMBA_KEYS],
    complete_gguf,
    describe,
    ..Family::PLAIN
};

fn complete_gguf(config: &mut Config, has_tensor: HasTensor) -> Result<()> {
    ensure!(
        config.count("expert_gating_func")?.is_none_or(|function| function == 2),
        Unsupported,
        "only sigmoid routing is supported"
    );
    let kind = |layer| {
        let has = |key| config.layer_count(key, layer).map(|count| count.unwrap_or(0) > 0);
        Ok(match (has("num_key_value_heads")?, has("intermediate_size")?) {
            (_, true) if has_tensor(&format!("blk.{layer}.ffn_gate_inp.weight")) => "moe",
            (_, true) => "mlp",
            (true, false) => "attention",
            (false, false) => "mamba",
        })
    };
    let kinds = (0..config.size("num_hidden_layers", MAX_LAYERS)?).map(kind).collect::<Result<Vec<_>>>()?;
    config.set("layer_types", kinds);
    config.set("use_conv_bias", has_tensor("ssm_conv1d.bias"));
    config.set_default("norm_topk_prob", false);
    if let Some(eps) = config.take("rms_norm_eps") {
        config.set("layer_norm_epsilon", eps);
    }
    Ok(())
}

/// The config with `layer_types`, which also gives the number of layers.
fn with_layer_types(config: &Config) -> Result<Config> {
    let mut config = config.clone();
    if let (None, Some(pattern)) = (config.get("layer_types"), config.text("hybrid_override_pattern")?) {
        let name = |letter| match letter {
            'M' => Ok("mamba"),
            '*' => Ok("attention"),
            '-' => Ok("mlp"),
            'E' => Ok("moe"),
            other => Err(error!(Unsupported, "the letter {other:?} of hybrid_override_pattern is not supported")),
        };
        let names = pattern.chars().take(MAX_LAYERS + 1).map(name).collect::<Result<Vec<_>>>()?;
        config.set("layer_types", names);
    }
    let layers = config.get("layer_types").and_then(|names| names.as_array()).map(Vec::len);
    config.set("num_hidden_layers", layers.ok_or_else(|| error!(CorruptFile, "hybrid_override_pattern is missing"))?);
    Ok(config)
}

fn describe(config: &Config) -> Result<Stack> {
    let config = &with_layer_types(config)?;
    let mut stack = Stack::new(config, "layer_norm_epsilon")?;
    let known = [Kind::Full, Kind::Recurrent, Kind::FeedForward, Kind::Experts];
    for (layer, kind) in sizes::kinds(config, &known, |_| Kind::Full)?.into_iter().enumerate() {
        let mlp = |key| -> Result<_> {
            let mlp = sizes::feed_forward(config, key, layer, config.activation("mlp_hidden_act")?)?;
            Ok(FeedForwardSpec { gated: false, has_bias: config.flag("mlp_bias")?, ..mlp })
        };
        match kind {
            Kind::Recurrent => {
                sizes::ensure_silu(config, "mamba_hidden_act")?;
                let by_heads =
                    config.size("mamba_num_heads", MAX_HEADS)? * config.size("mamba_head_dim", MAX_HEAD_DIM)?;
                stack.add(
                    layer,
                    sizes::mamba(config, config.optional_size("mamba_inner_size", MAX_INNER)?.unwrap_or(by_heads))?,
                )?
            }
            Kind::FeedForward => stack.add(layer, mlp("intermediate_size")?)?,
            Kind::Experts => {
                ensure!(config.get("moe_latent_size").is_none(), Unsupported, "moe_latent_size is not supported");
                let experts = sizes::grouped_experts(
                    config,
                    FeedForwardSpec { has_bias: false, ..mlp("moe_intermediate_size")? },
                )?;
                stack.add(layer, ExpertsSpec { shared: Some(mlp("shared_expert_intermediate_size")?), ..experts })?
            }
            _ => stack.add(layer, sizes::attention(config, layer)?)?,
        };
    }
    Ok(stack)
}
