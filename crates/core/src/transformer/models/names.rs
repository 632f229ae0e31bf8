//! What checkpoints call their tensors, and GGUF its keys.

/// Pairs of a name and what it stands for.
pub(crate) type Table = &'static [(&'static str, &'static str)];

/// The names of tensors in `transformers`, by role, unless a family has its own. A role is GGUF's name.
///
/// Any prefix such as `model.` is left out, and so is `.weight`. `|` parts spellings, `{}` stands for an expert's
/// number, and `^T` marks a matrix that is stored as `[inputs, outputs]`.
pub(crate) const COMMON_NAMES: Table = &[
    ("blk", "layers"),
    ("token_embd", "embed_tokens"),
    ("output_norm", "norm"),
    ("output", "lm_head"),
    ("attn_norm", "input_layernorm"),
    ("attn_q", "self_attn.q_proj"),
    ("attn_k", "self_attn.k_proj"),
    ("attn_v", "self_attn.v_proj"),
    ("attn_qkv", "self_attn.qkv_proj"),
    ("attn_q_norm", "self_attn.q_norm"),
    ("attn_k_norm", "self_attn.k_norm"),
    ("attn_output", "self_attn.o_proj"),
    ("post_attention_norm", "post_attention_layernorm"),
    ("ffn_norm", "post_attention_layernorm"),
    ("ffn_gate", "mlp.gate_proj"),
    ("ffn_up", "mlp.up_proj"),
    ("ffn_gate_up", "mlp.gate_up_proj"),
    ("ffn_down", "mlp.down_proj"),
    ("post_ffw_norm", "post_feedforward_layernorm"),
    ("ffn_gate_inp", "mlp.gate"),
    ("exp_probs_b.bias", "mlp.gate.e_score_correction_bias"),
    ("ffn_gate_exps", "mlp.experts.{}.gate_proj"),
    ("ffn_up_exps", "mlp.experts.{}.up_proj"),
    ("ffn_gate_up_exps", "mlp.experts.gate_up_proj"),
    ("ffn_down_exps", "mlp.experts.{}.down_proj|mlp.experts.down_proj"),
    ("ffn_gate_shexp", "mlp.shared_expert.gate_proj|mlp.shared_experts.gate_proj"),
    ("ffn_up_shexp", "mlp.shared_expert.up_proj|mlp.shared_experts.up_proj"),
    ("ffn_down_shexp", "mlp.shared_expert.down_proj|mlp.shared_experts.down_proj"),
    ("ffn_gate_inp_shexp", "mlp.shared_expert_gate"),
    ("ssm_in", "mamba.in_proj|mixer.in_proj"),
    ("ssm_conv1d", "mamba.conv1d|mixer.conv1d"),
    ("ssm_conv1d.bias", "mamba.conv1d.bias|mixer.conv1d.bias"),
    ("ssm_a", "mamba.A_log|mixer.A_log"),
    ("ssm_d", "mamba.D|mixer.D"),
    ("ssm_dt.bias", "mamba.dt_bias|mixer.dt_bias"),
    ("ssm_norm", "mamba.norm|mixer.norm"),
    ("ssm_out", "mamba.out_proj|mixer.out_proj"),
];

/// Where GGUF departs from the roles. It calls a fused gate and up projection by the latter's name.
pub(crate) const COMMON_GGUF_NAMES: Table = &[("ffn_gate_up", "ffn_up")];

/// GGUF's keys for experts, and their fields in a config.
pub(super) const EXPERT_KEYS: Table = &[
    ("expert_count", "num_experts"),
    ("expert_used_count", "num_experts_per_tok"),
    ("expert_feed_forward_length", "moe_intermediate_size"),
    ("expert_shared_feed_forward_length", "shared_expert_intermediate_size"),
];

/// The same for the routing of [`super::sizes::grouped_experts`].
pub(super) const ROUTING_KEYS: Table = &[
    ("expert_group_count", "n_group"),
    ("expert_group_used_count", "topk_group"),
    ("expert_weights_norm", "norm_topk_prob"),
    ("expert_weights_scale", "routed_scaling_factor"),
    ("expert_shared_count", "n_shared_experts"),
    ("expert_gating_func", "expert_gating_func"),
    ("leading_dense_block_count", "first_k_dense_replace"),
];

pub(super) const MAMBA_KEYS: Table = &[
    ("ssm.conv_kernel", "conv_kernel"),
    ("ssm.state_size", "ssm_state_size"),
    ("ssm.group_count", "n_groups"),
    ("ssm.time_step_rank", "mamba_num_heads"),
    ("ssm.inner_size", "mamba_inner_size"),
];

pub(crate) fn look_up(table: Table, name: &str) -> Option<&'static str> {
    table.iter().find(|(known, _)| *known == name).map(|(_, meaning)| *meaning)
}
