//! BERT and its kin: bidirectional attention, learned positions, and a norm after each residual sum.

use super::gpt2::with_positions;
use crate::tensor::AttentionPattern;
use crate::transformer::files::excerpt;
use crate::transformer::layers::{AttentionSpec, FeedForwardSpec, Part};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::sizes::{self, MAX_VOCAB};
use crate::transformer::models::stack::{Norms, Stack};
use crate::{Result, ensure};

pub const BERT: Family = Family {
    model_types: &["bert"],
    defaults: r#"{"vocab_size": 30522, "hidden_act": "gelu", "layer_norm_eps": 1e-12, "type_vocab_size": 2}"#,
    names: &[
        ("blk", "encoder.layer"),
        ("token_embd", "embeddings.word_embeddings"),
        ("position_embd", "embeddings.position_embeddings"),
        ("token_types", "embeddings.token_type_embeddings"),
        ("token_embd_norm", "embeddings.LayerNorm"),
        ("attn_q", "attention.self.query"),
        ("attn_k", "attention.self.key"),
        ("attn_v", "attention.self.value"),
        ("attn_output", "attention.output.dense"),
        ("post_attention_norm", "attention.output.LayerNorm"),
        ("ffn_up", "intermediate.dense"),
        ("ffn_down", "output.dense"),
        ("post_ffw_norm", "output.LayerNorm"),
    ],
    is_encoder: true,
    describe: |config| describe(config, 0),
    ..Family::PLAIN
};

pub const DISTILBERT: Family = Family {
    model_types: &["distilbert"],
    aliases: &[
        ("dim", "hidden_size"),
        ("hidden_dim", "intermediate_size"),
        ("n_layers", "num_hidden_layers"),
        ("n_heads", "num_attention_heads"),
        ("activation", "hidden_act"),
    ],
    defaults: r#"{"vocab_size": 30522, "hidden_act": "gelu", "layer_norm_eps": 1e-12}"#,
    names: &[
        ("blk", "transformer.layer"),
        ("token_embd", "embeddings.word_embeddings"),
        ("position_embd", "embeddings.position_embeddings"),
        ("token_embd_norm", "embeddings.LayerNorm"),
        ("attn_q", "attention.q_lin"),
        ("attn_k", "attention.k_lin"),
        ("attn_v", "attention.v_lin"),
        ("attn_output", "attention.out_lin"),
        ("post_attention_norm", "sa_layer_norm"),
        ("ffn_up", "ffn.lin1"),
        ("ffn_down", "ffn.lin2"),
        ("post_ffw_norm", "output_layer_norm"),
    ],
    describe: |config| {
        let mut config = config.clone();
        config.take("type_vocab_size");
        describe(&config, 0)
    },
    ..BERT
};

pub const ROBERTA: Family = Family {
    model_types: &["roberta"],
    // Positions are counted from just past the id of the padding token.
    describe: |config| describe(config, config.count("pad_token_id")?.unwrap_or(1).saturating_add(1)),
    ..BERT
};

pub const XLM_ROBERTA: Family = Family { model_types: &["xlm-roberta"], ..ROBERTA };
pub const CAMEMBERT: Family = Family { model_types: &["camembert"], ..ROBERTA };

fn describe(config: &Config, first_position: usize) -> Result<Stack> {
    let positions = config.text("position_embedding_type")?.unwrap_or("absolute");
    ensure!(positions == "absolute", Unsupported, "position_embedding_type {} is not supported", excerpt(positions));
    ensure!(!config.flag("is_decoder")?, Unsupported, "is_decoder is not supported");
    let (mut stack, attention) = with_positions(config, "layer_norm_eps", first_position)?;
    ensure!(stack.context_length > first_position, CorruptFile, "pad_token_id leaves no positions");
    stack.context_length -= first_position;
    (stack.longest_context, stack.is_causal, stack.norms) = (stack.context_length, false, Norms::Stream);

    let (hidden, inventory) = (stack.hidden(), &mut stack.inventory);
    let types = config.optional_size("type_vocab_size", MAX_VOCAB)?;
    stack.embedding.types = types.map(|types| inventory.table(Part::new("token_types", types, hidden).exact()));
    stack.embedding.norm = Some(inventory.norm("token_embd_norm", hidden));
    for layer in 0..stack.layers {
        stack.add(layer, AttentionSpec { pattern: AttentionPattern::FULL, ..attention })?;
        stack.add(layer, FeedForwardSpec { gated: false, has_bias: true, ..sizes::mlp(config, layer)? })?;
    }
    Ok(stack)
}
