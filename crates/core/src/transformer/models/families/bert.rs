//! BERT and its kin: bidirectional attention, learned positions, and a norm after each residual sum. MPNet adds
//! a bias by distance.

use super::gpt2::with_positions;
use crate::tensor::{Activation, AttentionPattern};
use crate::transformer::files::excerpt;
use crate::transformer::layers::{
    AttentionSpec, DISTANCE_BUCKETS, FeedForwardSpec, Map, Part, Pooling, ReadoutSpec, StageSpec,
};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::sizes::{self, MAX_VOCAB};
use crate::transformer::models::stack::{Norms, Stack};
use crate::{Result, ensure};

pub const BERT: Family = Family {
    model_types: &["bert"],
    aliases: &[("layer_norm_epsilon", "layer_norm_eps")],
    defaults: r#"{"vocab_size": 30522, "hidden_act": "gelu", "layer_norm_eps": 1e-12, "type_vocab_size": 2}"#,
    // The second spellings are RoBERTa's and MPNet's.
    names: &[
        ("blk", "encoder.layer"),
        ("token_embd", "embeddings.word_embeddings"),
        ("position_embd", "embeddings.position_embeddings"),
        ("token_types", "embeddings.token_type_embeddings"),
        ("token_embd_norm", "embeddings.LayerNorm"),
        ("attn_rel_b", "encoder.relative_attention_bias"),
        ("attn_q", "attention.self.query|attention.attn.q"),
        ("attn_k", "attention.self.key|attention.attn.k"),
        ("attn_v", "attention.self.value|attention.attn.v"),
        ("attn_output", "attention.output.dense|attention.attn.o"),
        ("post_attention_norm", "attention.output.LayerNorm|attention.LayerNorm"),
        ("ffn_up", "intermediate.dense"),
        ("ffn_down", "output.dense"),
        ("post_ffw_norm", "output.LayerNorm"),
        ("cls", "classifier.dense|pooler.dense"),
        ("cls.output", "classifier|classifier.out_proj"),
    ],
    is_encoder: true,
    // RoBERTa too, whose unused positions the converter cuts off.
    gguf_architectures: &["bert"],
    gguf_names: &[("post_attention_norm", "attn_output_norm"), ("post_ffw_norm", "layer_output_norm")],
    describe: |config| describe(config, 0, Map::Tanh),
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
        ("cls", "pre_classifier"),
        ("cls.output", "classifier"),
    ],
    gguf_architectures: &[],
    describe: |config| describe(&without_types(config), 0, Map::Activation(Activation::Relu)),
    ..BERT
};

pub const ROBERTA: Family = Family {
    model_types: &["roberta"],
    gguf_architectures: &[],
    // Positions are counted from just past the id of the padding token.
    describe: |config| describe(config, config.count("pad_token_id")?.unwrap_or(1).saturating_add(1), Map::Tanh),
    ..BERT
};

pub const XLM_ROBERTA: Family = Family { model_types: &["xlm-roberta"], ..ROBERTA };
pub const CAMEMBERT: Family = Family { model_types: &["camembert"], ..ROBERTA };

pub const MPNET: Family = Family {
    model_types: &["mpnet"],
    defaults: r#"{
        "vocab_size": 30527, "hidden_act": "gelu", "layer_norm_eps": 1e-12, "relative_attention_num_buckets": 32
    }"#,
    describe: |config| describe(&without_types(config), 2, Map::Tanh),
    ..ROBERTA
};

fn without_types(config: &Config) -> Config {
    let mut config = config.clone();
    config.take("type_vocab_size");
    config
}

/// Makes `stack` bidirectional, with token types, and with norms on the embeddings and after each residual sum.
pub(super) fn encoder(config: &Config, stack: &mut Stack) -> Result<()> {
    (stack.is_causal, stack.norms) = (false, Norms::Stream);
    let (hidden, inventory) = (stack.hidden(), &mut stack.inventory);
    let table = |types| (inventory.table(Part::new("token_types", types, hidden).exact()), usize::from(types > 1));
    stack.embedding.types = config.optional_size("type_vocab_size", MAX_VOCAB)?.map(table);
    stack.embedding.norm = Some(inventory.norm("token_embd_norm", hidden));
    Ok(())
}

/// `in_classifier` stands between the classifier's two matrices.
fn describe(config: &Config, first_position: usize, in_classifier: Map) -> Result<Stack> {
    let positions = config.text("position_embedding_type")?.unwrap_or("absolute");
    ensure!(positions == "absolute", Unsupported, "position_embedding_type {} is not supported", excerpt(positions));
    ensure!(!config.flag("is_decoder")?, Unsupported, "is_decoder is not supported");
    let (mut stack, mut attention) = with_positions(config, "layer_norm_eps", first_position)?;
    ensure!(stack.context_length > first_position, CorruptFile, "pad_token_id leaves no positions");
    stack.context_length -= first_position;
    stack.longest_context = stack.context_length;
    encoder(config, &mut stack)?;

    if config.text("model_type")? == Some("mpnet") {
        let is_usual = config.count("relative_attention_num_buckets")? == Some(DISTANCE_BUCKETS);
        ensure!(is_usual, Unsupported, "relative_attention_num_buckets must be {DISTANCE_BUCKETS}");
        attention.distance_bias = Some(stack.inventory.values("attn_rel_b", DISTANCE_BUCKETS, attention.heads));
    }
    for layer in 0..stack.layers {
        stack.add(layer, AttentionSpec { pattern: AttentionPattern::FULL, ..attention })?;
        stack.add(layer, FeedForwardSpec { gated: false, has_bias: true, ..sizes::mlp(config, layer)? })?;
    }
    let (pooler, output) = (StageSpec::dense("cls", stack.hidden(), true), StageSpec::dense("cls.output", 1, true));
    stack.classifier = Some(ReadoutSpec::new(Pooling::First, [pooler, StageSpec::Map(in_classifier), output]));
    Ok(stack)
}
