//! GPT-2: learned positions, layer norms, biases everywhere and no gate.

use crate::Result;
use crate::transformer::layers::{AttentionSpec, FeedForwardSpec, NormKind, Part};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::sizes::{self, MAX_INNER};
use crate::transformer::models::stack::Stack;

pub const GPT2: Family = Family {
    model_types: &["gpt2"],
    aliases: &[
        ("n_embd", "hidden_size"),
        ("n_positions", "max_position_embeddings"),
        ("n_head", "num_attention_heads"),
        ("n_layer", "num_hidden_layers"),
    ],
    defaults: r#"{
        "vocab_size": 50257, "max_position_embeddings": 1024, "hidden_size": 768, "num_hidden_layers": 12,
        "num_attention_heads": 12, "activation_function": "gelu_new", "layer_norm_epsilon": 1e-5,
        "scale_attn_weights": true, "tie_word_embeddings": true
    }"#,
    names: &[
        ("blk", "h"),
        ("token_embd", "wte"),
        ("position_embd", "wpe"),
        ("output_norm", "ln_f"),
        ("attn_norm", "ln_1"),
        ("attn_qkv", "attn.c_attn^T"),
        ("attn_output", "attn.c_proj^T"),
        ("ffn_norm", "ln_2"),
        ("ffn_up", "mlp.c_fc^T"),
        ("ffn_down", "mlp.c_proj^T"),
    ],
    gguf_architectures: &["gpt2"],
    complete_gguf: |config, _| {
        config.set("n_inner", config.count("intermediate_size")?);
        Ok(())
    },
    describe,
    ..Family::PLAIN
};

/// A stack with layer norms and learned positions from row `first` on, and its attention: all heads alike, with biases.
pub(super) fn with_positions(config: &Config, eps_key: &str, first: usize) -> Result<(Stack, AttentionSpec)> {
    let mut config = config.clone();
    config.take("num_key_value_heads");
    config.take("head_dim");
    let mut stack = Stack::new(&config, eps_key)?;
    (stack.inventory.norm_kind, stack.inventory.norm_has_bias) = (NormKind::Layer, true);
    let table = Part::new("position_embd", stack.context_length, stack.hidden()).exact();
    stack.embedding.positions = Some((stack.inventory.table(table), first));
    Ok((stack, AttentionSpec { qkv_bias: true, output_bias: true, ..sizes::attention(&config, 0)? }))
}

fn describe(config: &Config) -> Result<Stack> {
    let (mut stack, attention) = with_positions(config, "layer_norm_epsilon", 0)?;
    stack.head_sees_outliers = true;
    let inner = config.optional_size("n_inner", MAX_INNER)?.unwrap_or(4 * stack.hidden());
    let mlp = FeedForwardSpec::new(inner, config.activation("activation_function")?);
    let scale = if config.flag("scale_attn_weights")? { attention.scale } else { 1.0 };
    for layer in 0..stack.layers {
        let scale = if config.flag("scale_attn_by_inverse_layer_idx")? { scale / (layer + 1) as f32 } else { scale };
        stack.add(layer, AttentionSpec { scale, ..attention })?;
        stack.add(layer, FeedForwardSpec { gated: false, has_bias: true, ..mlp })?;
    }
    Ok(stack)
}
