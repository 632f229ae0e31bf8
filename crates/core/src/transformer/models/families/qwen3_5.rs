//! Qwen3.5 and 3.6: three layers of the gated delta rule to one of gated attention, dense or with experts.

use super::qwen::normed;
use crate::Result;
use crate::transformer::layers::{AttentionSpec, DeltaRuleSpec, ExpertsSpec, Gate};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::{EXPERT_KEYS, Table};
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind, MAX_HEAD_DIM, MAX_HEADS, MAX_INNER};
use crate::transformer::models::stack::Stack;

const KEYS: Table = &[
    ("ssm.conv_kernel", "linear_conv_kernel_dim"),
    ("ssm.state_size", "linear_key_head_dim"),
    ("ssm.group_count", "linear_num_key_heads"),
    ("ssm.time_step_rank", "linear_num_value_heads"),
    ("ssm.inner_size", "linear_inner_size"),
    ("full_attention_interval", "full_attention_interval"),
    ("attention.recurrent_layers", "recurrent_layers"),
    ("rope.dimension_sections", ""),
];

pub const DENSE: Family = Family {
    model_types: &["qwen3_5", "qwen3_5_text"],
    defaults: r#"{
        "vocab_size": 248320, "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6,
        "num_attention_heads": 16, "num_key_value_heads": 4, "head_dim": 256, "partial_rotary_factor": 0.25,
        "linear_conv_kernel_dim": 4, "linear_key_head_dim": 128, "linear_value_head_dim": 128,
        "linear_num_key_heads": 16, "linear_num_value_heads": 32, "full_attention_interval": 4
    }"#,
    names: &[
        ("attn_qkv", "linear_attn.in_proj_qkv"),
        ("attn_gate", "linear_attn.in_proj_z"),
        ("ssm_alpha", "linear_attn.in_proj_a"),
        ("ssm_beta", "linear_attn.in_proj_b"),
        ("ssm_conv1d", "linear_attn.conv1d"),
        ("ssm_a", "linear_attn.A_log"),
        ("ssm_dt.bias", "linear_attn.dt_bias"),
        ("ssm_norm", "linear_attn.norm"),
        ("ssm_out", "linear_attn.out_proj"),
    ],
    offset_norms: true,
    gguf_architectures: &["qwen35"],
    gguf_names: &[("ffn_norm", "post_attention_norm")],
    gguf_keys: &[KEYS],
    complete_gguf,
    describe: |config| describe(config, false),
    ..Family::PLAIN
};

pub const MOE: Family = Family {
    model_types: &["qwen3_5_moe", "qwen3_5_moe_text"],
    aliases: &[("num_local_experts", "num_experts")],
    gguf_architectures: &["qwen35moe"],
    gguf_keys: &[KEYS, EXPERT_KEYS],
    describe: |config| describe(config, true),
    ..DENSE
};

fn complete_gguf(config: &mut Config, _: HasTensor) -> Result<()> {
    let inner = config.size("linear_inner_size", MAX_INNER)?;
    config.set("linear_value_head_dim", inner / config.size("linear_num_value_heads", MAX_HEADS)?);
    if let Some(flags) = config.counts("recurrent_layers")? {
        let kinds = flags.iter().map(|flag| if *flag == 0 { "full_attention" } else { "linear_attention" });
        config.set("layer_types", kinds.collect::<Vec<_>>());
    }
    Ok(())
}

fn delta_rule(config: &Config) -> Result<DeltaRuleSpec> {
    let [keys, values] = ["linear_num_key_heads", "linear_num_value_heads"];
    let (key_heads, value_heads) = (config.size(keys, MAX_HEADS)?, config.size(values, MAX_HEADS)?);
    sizes::ensure_multiple((values, value_heads), (keys, key_heads))?;
    sizes::ensure_silu(config, "hidden_act")?;
    Ok(DeltaRuleSpec {
        key_heads,
        value_heads,
        key_dim: config.size("linear_key_head_dim", MAX_HEAD_DIM)?,
        value_dim: config.size("linear_value_head_dim", MAX_HEAD_DIM)?,
        taps: sizes::taps(config, "linear_conv_kernel_dim")?,
        tiled_heads: config.is_from_gguf(),
    })
}

fn describe(config: &Config, has_experts: bool) -> Result<Stack> {
    let mut stack = Stack::new(config, "rms_norm_eps")?;
    let rope = Some(stack.rope(&rope::for_text(rope::parameters(config)?), sizes::head_dim(config)?)?);
    let rule = sizes::full_every(config.size("full_attention_interval", usize::MAX)?, Kind::Recurrent);
    for (layer, kind) in sizes::kinds(config, &[Kind::Full, Kind::Recurrent], rule)?.into_iter().enumerate() {
        match kind {
            Kind::Recurrent => stack.add(layer, delta_rule(config)?)?,
            _ => stack.add(layer, AttentionSpec { rope, gate: Some(Gate::EachChannel), ..normed(config, layer)? })?,
        };
        if has_experts {
            let mlp = |key| sizes::feed_forward(config, key, layer, config.activation("hidden_act")?);
            let (shared, experts) =
                (mlp("shared_expert_intermediate_size")?, sizes::experts(config, mlp("moe_intermediate_size")?)?);
            stack.add(layer, ExpertsSpec { shared: Some(shared), shared_gate: true, ..experts })?;
        } else {
            stack.add(layer, sizes::mlp(config, layer)?)?;
        }
    }
    Ok(stack)
}
