//! What checkpoints call their tensors.

use super::Role;

/// How one kind of checkpoint names and stores its modules. A tensor is a module's `.weight` or `.bias`.
pub(crate) struct Names {
    /// What comes before a layer's number.
    pub layers: &'static str,
    /// A module's name, within its layer if it has one. Any prefix such as `model.` is left out.
    pub of: fn(Role) -> &'static str,
    /// Whether the layers' matrices are `[inputs, outputs]`.
    pub transposed: bool,
    /// What to add to the stored weights of norms.
    pub norm_offset: f32,
}

impl Names {
    pub fn module(&self, role: Role, layer: usize) -> String {
        let name = (self.of)(role);
        if role.is_in_layer() { format!("{}.{layer}.{name}", self.layers) } else { name.to_owned() }
    }
}

/// Llama's names in `transformers`, which most families share.
pub(super) const LLAMA_NAMES: Names = Names { layers: "layers", of: llama_name, transposed: false, norm_offset: 0.0 };

pub(super) fn llama_name(role: Role) -> &'static str {
    match role {
        Role::Embedding => "embed_tokens",
        Role::Positions => "embed_positions",
        Role::FinalNorm => "norm",
        Role::Head => "lm_head",
        Role::AttentionNorm => "input_layernorm",
        Role::Query => "self_attn.q_proj",
        Role::Key => "self_attn.k_proj",
        Role::Value => "self_attn.v_proj",
        Role::QueryKeyValue => "self_attn.qkv_proj",
        Role::QueryNorm => "self_attn.q_norm",
        Role::KeyNorm => "self_attn.k_norm",
        Role::AttentionOutput => "self_attn.o_proj",
        Role::AttentionOutputNorm | Role::FeedForwardNorm => "post_attention_layernorm",
        Role::Gate => "mlp.gate_proj",
        Role::Up => "mlp.up_proj",
        Role::GateUp => "mlp.gate_up_proj",
        Role::Down => "mlp.down_proj",
        Role::FeedForwardOutputNorm => "post_feedforward_layernorm",
    }
}

/// GGUF's names, the same for every family. Its converter transposes matrices and adds any offset to norms.
pub(crate) static GGUF_NAMES: Names = Names { layers: "blk", of: gguf_name, transposed: false, norm_offset: 0.0 };

fn gguf_name(role: Role) -> &'static str {
    match role {
        Role::Embedding => "token_embd",
        Role::Positions => "position_embd",
        Role::FinalNorm => "output_norm",
        Role::Head => "output",
        Role::AttentionNorm => "attn_norm",
        Role::Query => "attn_q",
        Role::Key => "attn_k",
        Role::Value => "attn_v",
        Role::QueryKeyValue => "attn_qkv",
        Role::QueryNorm => "attn_q_norm",
        Role::KeyNorm => "attn_k_norm",
        Role::AttentionOutput => "attn_output",
        Role::AttentionOutputNorm => "post_attention_norm",
        Role::FeedForwardNorm => "ffn_norm",
        Role::Gate => "ffn_gate",
        Role::Up | Role::GateUp => "ffn_up",
        Role::Down => "ffn_down",
        Role::FeedForwardOutputNorm => "post_ffw_norm",
    }
}
