//! Gemma 2 and the text model of Gemma 3: scaled embeddings, four norms in a layer, and sliding and full layers.
//! EmbeddingGemma is a Gemma 3 whose attention goes both ways.

use crate::transformer::layers::{AttentionSpec, QkNorm};
use crate::transformer::models::config::{Config, GGUF_MARK};
use crate::transformer::models::family::Family;
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind, MAX_HIDDEN};
use crate::transformer::models::stack::{Norms, Stack};
use crate::{Result, ensure};

pub const GEMMA2: Family = Family {
    model_types: &["gemma2"],
    defaults: r#"{
        "vocab_size": 256000, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26,
        "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "hidden_activation": "gelu_pytorch_tanh",
        "max_position_embeddings": 8192, "rms_norm_eps": 1e-6, "tie_word_embeddings": true, "sliding_window": 4096,
        "query_pre_attn_scalar": 256, "final_logit_softcapping": 30, "attn_logit_softcapping": 50
    }"#,
    names: &[("ffn_norm", "pre_feedforward_layernorm")],
    offset_norms: true,
    gguf_architectures: &["gemma2"],
    complete_gguf: |config, _| set_query_scalar(config, 46),
    describe: |config| describe(config, &[rope::whole(config)?], 2, None),
    ..Family::PLAIN
};

pub const GEMMA3: Family = Family {
    model_types: &["gemma3", "gemma3_text"],
    defaults: r#"{
        "vocab_size": 262208, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26,
        "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "hidden_activation": "gelu_pytorch_tanh",
        "max_position_embeddings": 131072, "rms_norm_eps": 1e-6, "tie_word_embeddings": true, "sliding_window": 4096,
        "query_pre_attn_scalar": 256, "rope_theta": 1e6, "rope_local_base_freq": 1e4, "sliding_window_pattern": 6,
        "use_bidirectional_attention": false
    }"#,
    gguf_architectures: &["gemma3", "gemma-embedding"],
    complete_gguf: |config, _| {
        config.set("use_bidirectional_attention", config.text(GGUF_MARK)? == Some("gemma-embedding"));
        if config.get("sliding_window").is_none() {
            config.set("sliding_window_pattern", 1);
        }
        set_query_scalar(config, 62)
    },
    describe: |config| {
        // `transformers` reads this field and then ignores it, so there is no telling what such a model was trained with.
        let is_capped = config.get("attn_logit_softcapping").is_some();
        ensure!(!is_capped, Unsupported, "attn_logit_softcapping is not supported in Gemma 3");
        describe(config, &rope::by_kind(config)?, 6, Some(QkNorm::EachHead))
    },
    ..GEMMA2
};

/// GGUF has no key for it. As llama.cpp does, tell the 27B model, the one exception, by its number of layers.
fn set_query_scalar(config: &mut Config, layers_of_27b: usize) -> Result<()> {
    let size = |key| config.size(key, MAX_HIDDEN);
    let is_27b = size("num_hidden_layers")? == layers_of_27b;
    let scalar = if is_27b { size("hidden_size")? / size("num_attention_heads")? } else { size("head_dim")? };
    config.set("query_pre_attn_scalar", scalar);
    Ok(())
}

/// What every Gemma has outside its blocks.
pub(super) fn frame(config: &Config) -> Result<Stack> {
    let mut stack = Stack { norms: Norms::InputAndOutput, ..Stack::new(config, "rms_norm_eps")? };
    stack.embedding.scale = (stack.hidden() as f32).sqrt();
    stack.logit_softcap = config.optional_positive("final_logit_softcapping")?.map(|cap| cap as f32);
    Ok(stack)
}

/// The first of `ropes` is for sliding layers and the last for full ones, which end every `period` layers.
fn describe(config: &Config, ropes: &[Config], period: usize, qk_norm: Option<QkNorm>) -> Result<Stack> {
    let mut stack = Stack { is_causal: !config.flag("use_bidirectional_attention")?, ..frame(config)? };
    let ropes = ropes.iter().map(|rope| stack.rope(rope, sizes::head_dim(config)?)).collect::<Result<Vec<_>>>()?;
    let scale = config.positive("query_pre_attn_scalar")?.powf(-0.5) as f32;
    let softcap = config.optional_positive("attn_logit_softcapping")?.map(|cap| cap as f32);
    let kinds = sizes::kinds(config, &[Kind::Full, Kind::Sliding], sizes::full_every(period, Kind::Sliding))?;
    for (layer, kind) in kinds.into_iter().enumerate() {
        let pattern = match stack.is_causal {
            true => sizes::pattern(config, kind, stack.longest_context)?,
            false => sizes::both_ways(config, kind, "sliding_window")?,
        };
        let rope = if kind == Kind::Sliding { ropes.first() } else { ropes.last() }.copied();
        stack.add(
            layer,
            AttentionSpec { pattern, rope, scale, softcap, qk_norm, ..sizes::biased_attention(config, layer)? },
        )?;
        stack.add(
            layer,
            sizes::feed_forward(config, "intermediate_size", layer, config.activation("hidden_activation")?)?,
        )?;
    }
    Ok(stack)
}
