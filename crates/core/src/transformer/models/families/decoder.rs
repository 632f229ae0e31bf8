//! What families share: sizes, rotary positions and sliding windows.

use super::{Blueprint, Config, rope};
use crate::tensor::{Activation, AttentionPattern};
use crate::transformer::files::excerpt;
use crate::transformer::layers::NormKind;
use crate::transformer::models::{LayerSpec, ModelSpec};
use crate::{Result, ensure, error};

// Far above any published model, and low enough that no count of bytes overflows.
const MAX_VOCAB: usize = 1 << 24;
pub const MAX_HIDDEN: usize = 1 << 17;
const MAX_INTERMEDIATE: usize = 1 << 20;
const MAX_HEADS: usize = 1 << 12;
const MAX_HEAD_DIM: usize = 1 << 12;
/// Positions are exact in f32 up to here.
pub const MAX_CONTEXT: usize = 1 << 24;

/// A gated, RMS-normalized decoder of the config's sizes, with full attention, no positions and no biases.
pub fn sized(config: &Config, activation: Activation, eps_key: &str) -> Result<Blueprint> {
    let (hidden_size, heads) =
        (config.size("hidden_size", MAX_HIDDEN)?, config.size("num_attention_heads", MAX_HEADS)?);
    let kv_heads = config.optional_size("num_key_value_heads", MAX_HEADS)?.unwrap_or(heads);
    let grouped = heads.is_multiple_of(kv_heads);
    ensure!(
        grouped,
        CorruptFile,
        "num_attention_heads ({heads}) must be a multiple of num_key_value_heads ({kv_heads})"
    );
    let explicit_head_dim = config.optional_size("head_dim", MAX_HEAD_DIM)?;
    let whole = explicit_head_dim.is_some() || hidden_size.is_multiple_of(heads);
    ensure!(whole, CorruptFile, "hidden_size ({hidden_size}) must be a multiple of num_attention_heads ({heads})");
    let head_dim = explicit_head_dim.unwrap_or(hidden_size / heads);
    ensure!(head_dim <= MAX_HEAD_DIM, Unsupported, "head_dim is {head_dim}, and the limit is {MAX_HEAD_DIM}");

    let context_length = config.size("max_position_embeddings", usize::MAX)?.min(MAX_CONTEXT);
    let attention_scale = (head_dim as f64).powf(-0.5) as f32;
    let layer = LayerSpec { pattern: AttentionPattern::CAUSAL, rope: None, attention_scale };
    let spec = ModelSpec {
        architecture: String::new(),
        vocab_size: config.size("vocab_size", MAX_VOCAB)?,
        hidden_size,
        intermediate_size: config.size("intermediate_size", MAX_INTERMEDIATE)?,
        heads,
        kv_heads,
        head_dim,
        context_length,
        activation,
        embedding_scale: 1.0,
        attention_softcap: None,
        logit_softcap: None,
        ropes: Vec::new(),
        layers: vec![layer; config.size("num_hidden_layers", Blueprint::MAX_LAYERS)?],
    };
    Ok(Blueprint {
        spec,
        longest_context: context_length,
        norm_kind: NormKind::Rms,
        norm_eps: config.number(eps_key)?.ok_or_else(|| error!(CorruptFile, "{eps_key} is missing"))? as f32,
        tied: config.flag("tie_word_embeddings")?,
        head_sees_outliers: false,
        learned_positions: false,
        gated: true,
        qk_norms: false,
        output_norms: false,
        qkv_bias: false,
        output_bias: false,
        feed_forward_bias: false,
    })
}

/// Llama without biases: [`sized`], with one rotary embedding over whole heads in all layers.
pub fn rotary(config: &Config) -> Result<Blueprint> {
    let mut blueprint = sized(config, config.activation("hidden_act")?, "rms_norm_eps")?;
    rope::add_whole(&mut blueprint, &rope::parameters(config)?, |_| true)?;
    Ok(blueprint)
}

/// Which layers slide: as `layer_types` says, or else as `sliding_window_pattern` says, or else by the family's `rule`.
pub fn sliding_layers(config: &Config, layers: usize, rule: impl Fn(usize) -> bool) -> Result<Vec<bool>> {
    let Some(kinds) = config.texts("layer_types", layers)? else {
        let period = config.optional_size("sliding_window_pattern", usize::MAX)?;
        return Ok((0..layers).map(|layer| period.map_or(rule(layer), |period| (layer + 1) % period != 0)).collect());
    };
    let slides = |kind| match kind {
        "sliding_attention" => Ok(true),
        "full_attention" => Ok(false),
        other => Err(error!(Unsupported, "the layer type \"{}\" is not supported", excerpt(other))),
    };
    kinds.into_iter().map(slides).collect()
}

/// Gives the config's `sliding_window`, if it has one, to the layers that [`sliding_layers`] picks.
pub fn add_windows(blueprint: &mut Blueprint, config: &Config, rule: impl Fn(usize) -> bool) -> Result<()> {
    let sliding = sliding_layers(config, blueprint.spec.layers.len(), rule)?;
    // A window that spans the whole context is no window, and such layers then share the others' pages.
    let window =
        config.optional_size("sliding_window", usize::MAX)?.filter(|window| *window < blueprint.longest_context);
    for (layer, slides) in blueprint.spec.layers.iter_mut().zip(sliding) {
        layer.pattern.window = window.filter(|_| slides);
    }
    Ok(())
}
