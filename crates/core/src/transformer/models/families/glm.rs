//! GLM-4.7-Flash: latent attention, and experts in all but the first layer.

use crate::transformer::layers::{ExpertsSpec, FeedForwardSpec, LatentAttentionSpec};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::{EXPERT_KEYS, ROUTING_KEYS};
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, MAX_HEAD_DIM, MAX_HEADS, MAX_HIDDEN};
use crate::transformer::models::stack::Stack;
use crate::{Result, ensure};

pub const GLM4_MOE_LITE: Family = Family {
    model_types: &["glm4_moe_lite"],
    aliases: &[("n_routed_experts", "num_experts"), ("num_local_experts", "num_experts")],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 202752, "rms_norm_eps": 1e-5, "n_shared_experts": 1,
        "num_experts": 64, "num_experts_per_tok": 4, "routed_scaling_factor": 1.8, "n_group": 1, "topk_group": 1,
        "norm_topk_prob": true, "kv_lora_rank": 512, "q_lora_rank": 768, "qk_rope_head_dim": 64, "qk_nope_head_dim": 192,
        "v_head_dim": 256, "rope_interleave": true, "first_k_dense_replace": 1
    }"#,
    names: &[
        ("attn_q_a", "self_attn.q_a_proj"),
        ("attn_q_a_norm", "self_attn.q_a_layernorm"),
        ("attn_q_b", "self_attn.q_b_proj"),
        ("attn_kv_a_mqa", "self_attn.kv_a_proj_with_mqa"),
        ("attn_kv_a_norm", "self_attn.kv_a_layernorm"),
        ("attn_kv_b", "self_attn.kv_b_proj"),
    ],
    gguf_architectures: &["deepseek2"],
    gguf_keys: &[
        EXPERT_KEYS,
        ROUTING_KEYS,
        &[
            ("attention.q_lora_rank", "q_lora_rank"),
            ("attention.kv_lora_rank", "kv_lora_rank"),
            ("attention.key_length_mla", "qk_head_dim"),
            ("attention.value_length_mla", "v_head_dim"),
            ("attention.value_length", ""),
            ("rope.dimension_count", "qk_rope_head_dim"),
        ],
    ],
    complete_gguf,
    describe,
    ..Family::PLAIN
};

/// DeepSeek's models have the same architecture in GGUF. Those that route or scale otherwise are refused.
fn complete_gguf(config: &mut Config, has_tensor: HasTensor) -> Result<()> {
    let is_sigmoid =
        config.count("expert_gating_func")?.map_or(has_tensor("exp_probs_b.bias"), |function| function == 2);
    ensure!(is_sigmoid, Unsupported, "deepseek2 is supported with sigmoid routing only, as in GLM-4.7-Flash");
    ensure!(config.get("qk_head_dim").is_some(), Unsupported, "it has no attention.key_length_mla; convert it again");
    let whole = config.size("qk_head_dim", MAX_HEAD_DIM)?;
    config.set("qk_nope_head_dim", whole.saturating_sub(config.size("qk_rope_head_dim", MAX_HEAD_DIM)?));
    config.set("q_lora_rank", config.count("q_lora_rank")?.filter(|rank| *rank > 0));
    config.set_default("norm_topk_prob", false);
    config.set_default("routed_scaling_factor", 1);
    config.set_default("first_k_dense_replace", 0);
    Ok(())
}

fn describe(config: &Config) -> Result<Stack> {
    let (mut stack, parameters) = (Stack::new(config, "rms_norm_eps")?, rope::whole(config)?);
    ensure!(
        parameters.get("mscale_all_dim").is_none(),
        Unsupported,
        "mscale_all_dim is not supported in latent attention"
    );
    let (rotary_dim, plain_dim) =
        (config.size("qk_rope_head_dim", MAX_HEAD_DIM)?, config.size("qk_nope_head_dim", MAX_HEAD_DIM)?);
    let attention = LatentAttentionSpec {
        heads: config.size("num_attention_heads", MAX_HEADS)?,
        query_rank: config.optional_size("q_lora_rank", MAX_HIDDEN)?,
        latent_dim: config.size("kv_lora_rank", MAX_HEAD_DIM)?,
        plain_dim,
        value_dim: config.size("v_head_dim", MAX_HEAD_DIM)?,
        rope: stack.rope(&parameters, rotary_dim)?,
        interleaved: config.flag("rope_interleave")?,
        scale: ((plain_dim + rotary_dim) as f64).powf(-0.5) as f32,
        has_bias: config.flag("attention_bias")?,
    };
    let (kinds, first_sparse) =
        (config.texts("mlp_layer_types", stack.layers)?, config.count("first_k_dense_replace")?);
    for layer in 0..stack.layers {
        stack.add(layer, attention)?;
        if kinds.as_ref().map_or(Some(layer) >= first_sparse, |kinds| kinds[layer] == "sparse") {
            let expert = sizes::feed_forward(config, "moe_intermediate_size", layer, config.activation("hidden_act")?)?;
            let shared = FeedForwardSpec { inner: expert.inner * config.size("n_shared_experts", 64)?, ..expert };
            stack.add(layer, ExpertsSpec { shared: Some(shared), ..sizes::grouped_experts(config, expert)? })?;
        } else {
            stack.add(layer, sizes::mlp(config, layer)?)?;
        }
    }
    Ok(stack)
}
