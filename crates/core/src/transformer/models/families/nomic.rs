//! nomic-embed: a BERT with rotary positions and a gated feed-forward block.

use serde_json::Value;

use super::bert::{BERT, encoder};
use crate::tensor::{Activation, AttentionPattern};
use crate::transformer::files::excerpt;
use crate::transformer::layers::{AttentionSpec, FeedForwardSpec, NormKind};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::stack::Stack;
use crate::transformer::models::{rope, sizes};
use crate::{Result, ensure, error};

/// Switches of the code that the checkpoints come with. The published embedders leave them off.
#[rustfmt::skip]
const UNIMPLEMENTED: [&str; 8] = [
    "causal", "prenorm", "parallel_block", "use_rms_norm", "moe_every_n_layers", "rotary_emb_interleaved",
    "rotary_emb_scale_base", "scale_attn_by_inverse_layer_idx",
];

pub const NOMIC_BERT: Family = Family {
    model_types: &["nomic_bert"],
    aliases: &[
        ("n_embd", "hidden_size"),
        ("n_inner", "intermediate_size"),
        ("n_layer", "num_hidden_layers"),
        ("n_head", "num_attention_heads"),
        ("n_positions", "max_position_embeddings"),
        ("layer_norm_epsilon", "layer_norm_eps"),
        ("rotary_emb_base", "rope_theta"),
        ("rotary_emb_fraction", "partial_rotary_factor"),
    ],
    defaults: r#"{
        "vocab_size": 30528, "hidden_size": 768, "num_hidden_layers": 12, "num_attention_heads": 12,
        "intermediate_size": 3072, "hidden_act": "silu", "max_position_embeddings": 2048, "type_vocab_size": 2,
        "layer_norm_eps": 1e-12, "rope_theta": 1000, "scale_attn_weights": true
    }"#,
    names: &[
        ("blk", "encoder.layers"),
        ("token_embd", "embeddings.word_embeddings"),
        ("token_types", "embeddings.token_type_embeddings"),
        ("token_embd_norm", "emb_ln"),
        ("attn_qkv", "attn.Wqkv"),
        ("attn_output", "attn.out_proj"),
        ("post_attention_norm", "norm1"),
        ("ffn_up", "mlp.fc11"),
        ("ffn_gate", "mlp.fc12"),
        ("ffn_down", "mlp.fc2"),
        ("post_ffw_norm", "norm2"),
    ],
    gguf_architectures: &["nomic-bert"],
    describe,
    ..BERT
};

fn describe(config: &Config) -> Result<Stack> {
    let is_on = |value: &Value| *value != false && *value != 0;
    if let Some(key) = UNIMPLEMENTED.iter().find(|key| config.get(key).is_some_and(is_on)) {
        return Err(error!(Unsupported, "{key} is not supported in this family"));
    }
    ensure!(config.flag("scale_attn_weights")?, Unsupported, "scale_attn_weights: false is not supported");
    let activation = match config.text("activation_function")? {
        None => config.activation("hidden_act")?,
        Some("swiglu") => Activation::Silu,
        Some("geglu") => Activation::GeluErf,
        Some(other) => return Err(error!(Unsupported, "activation_function {} is not supported", excerpt(other))),
    };
    let mut stack = Stack::new(config, "layer_norm_eps")?;
    if config.get("rotary_scaling_factor").is_some() {
        // The angles of longer texts depend on their length.
        let trained = config.optional_size("max_trained_positions", usize::MAX)?.unwrap_or(2048);
        stack.context_length = stack.context_length.min(trained);
        stack.longest_context = stack.context_length;
    }
    (stack.inventory.norm_kind, stack.inventory.norm_has_bias) = (NormKind::Layer, true);
    encoder(config, &mut stack)?;
    let rope = Some(stack.rope(&rope::whole(config)?, sizes::head_dim(config)?)?);
    let (bias, has_bias) = (config.flag("qkv_proj_bias")?, config.flag("mlp_fc1_bias")?);
    ensure!(has_bias == config.flag("mlp_fc2_bias")?, Unsupported, "mlp_fc1_bias and mlp_fc2_bias must agree");
    for layer in 0..stack.layers {
        let (pattern, plain) = (AttentionPattern::FULL, sizes::attention(config, layer)?);
        stack.add(layer, AttentionSpec { pattern, rope, qkv_bias: bias, output_bias: bias, ..plain })?;
        let mlp = sizes::feed_forward(config, "intermediate_size", layer, activation)?;
        stack.add(layer, FeedForwardSpec { has_bias, ..mlp })?;
    }
    Ok(stack)
}
