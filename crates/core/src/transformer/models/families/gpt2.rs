//! GPT-2: learned positions, layer norms, biases everywhere and no gate.

use serde_json::Value;

use super::names::llama_name;
use super::{Blueprint, Config, Family, Names, Role, decoder};
use crate::Result;
use crate::transformer::layers::NormKind;

pub const GPT2: Family = Family {
    model_types: &["gpt2"],
    gguf_architecture: "gpt2",
    gguf_interleaves_rope: false,
    names: &Names { layers: "h", of: name, transposed: true, norm_offset: 0.0 },
    defaults: r#"{
        "vocab_size": 50257, "n_positions": 1024, "n_embd": 768, "n_layer": 12, "n_head": 12,
        "activation_function": "gelu_new", "layer_norm_epsilon": 1e-5, "scale_attn_weights": true,
        "tie_word_embeddings": true
    }"#,
    complete_gguf: |config| {
        config.set("n_inner", config.count("intermediate_size")?);
        Ok(())
    },
    describe,
};

/// GPT-2's names for sizes. `transformers` takes the common ones too, and prefers them.
const SIZE_NAMES: [(&str, &str); 4] = [
    ("hidden_size", "n_embd"),
    ("max_position_embeddings", "n_positions"),
    ("num_attention_heads", "n_head"),
    ("num_hidden_layers", "n_layer"),
];

fn name(role: Role) -> &'static str {
    match role {
        Role::Embedding => "wte",
        Role::Positions => "wpe",
        Role::FinalNorm => "ln_f",
        Role::AttentionNorm => "ln_1",
        Role::Query | Role::Key | Role::Value | Role::QueryKeyValue => "attn.c_attn",
        Role::AttentionOutput => "attn.c_proj",
        Role::FeedForwardNorm => "ln_2",
        Role::Up => "mlp.c_fc",
        Role::Down => "mlp.c_proj",
        other => llama_name(other),
    }
}

fn describe(config: &Config) -> Result<Blueprint> {
    let mut config = config.clone();
    for (common, own) in SIZE_NAMES {
        config.set_default(common, config.count(own)?);
    }
    let hidden = config.size("hidden_size", decoder::MAX_HIDDEN)?;
    config.set("intermediate_size", config.count("n_inner")?.unwrap_or(4 * hidden));
    config.set("num_key_value_heads", Value::Null);
    config.set("head_dim", Value::Null);

    let mut blueprint = decoder::sized(&config, config.activation("activation_function")?, "layer_norm_epsilon")?;
    let (by_width, by_depth) = (config.flag("scale_attn_weights")?, config.flag("scale_attn_by_inverse_layer_idx")?);
    for (index, layer) in blueprint.spec.layers.iter_mut().enumerate() {
        let scale = if by_width { layer.attention_scale } else { 1.0 };
        layer.attention_scale = if by_depth { scale / (index + 1) as f32 } else { scale };
    }
    Ok(Blueprint {
        norm_kind: NormKind::Layer,
        head_sees_outliers: true,
        learned_positions: true,
        gated: false,
        qkv_bias: true,
        output_bias: true,
        feed_forward_bias: true,
        ..blueprint
    })
}
