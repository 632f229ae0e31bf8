//! Reads the specs of mechanisms from the config fields that most families share.

use super::config::Config;
use crate::tensor::{Activation, AttentionPattern};
use crate::transformer::files::excerpt;
use crate::transformer::layers::{AttentionSpec, ExpertsSpec, FeedForwardSpec, MambaSpec, Scoring};
use crate::{Result, ensure, error};

// Far above any published model, and low enough that no count of bytes overflows.
pub const MAX_VOCAB: usize = 1 << 24;
pub const MAX_HIDDEN: usize = 1 << 17;
pub const MAX_INNER: usize = 1 << 20;
pub const MAX_LAYERS: usize = 1024;
pub const MAX_HEADS: usize = 1 << 12;
pub const MAX_HEAD_DIM: usize = 1 << 12;
const MAX_EXPERTS: usize = 1 << 12;
const MAX_TAPS: usize = 64;
/// Positions are exact in f32 up to here.
pub const MAX_CONTEXT: usize = 1 << 24;

/// What a layer is, as `layer_types` names it.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Full,
    Sliding,
    Recurrent,
    FeedForward,
    Experts,
}

/// The kinds of the layers, each one of `known`: as `layer_types` says, or else as `sliding_window_pattern` says, or
/// else by the family's `rule`.
pub fn kinds(config: &Config, known: &[Kind], rule: impl Fn(usize) -> Kind) -> Result<Vec<Kind>> {
    let layers = config.size("num_hidden_layers", MAX_LAYERS)?;
    let Some(names) = config.texts("layer_types", layers)? else {
        let period =
            config.optional_size("sliding_window_pattern", usize::MAX)?.filter(|_| known.contains(&Kind::Sliding));
        return Ok((0..layers)
            .map(|layer| period.map_or(rule(layer), |period| full_every(period, Kind::Sliding)(layer)))
            .collect());
    };
    let kind = |name| {
        let kind = match name {
            "full_attention" | "attention" => Some(Kind::Full),
            "sliding_attention" => Some(Kind::Sliding),
            "linear_attention" | "mamba" | "conv" => Some(Kind::Recurrent),
            "mlp" => Some(Kind::FeedForward),
            "moe" => Some(Kind::Experts),
            _ => None,
        };
        let unsupported =
            || error!(Unsupported, "the layer type \"{}\" is not supported in this family", excerpt(name));
        kind.filter(|kind| known.contains(kind)).ok_or_else(unsupported)
    };
    names.into_iter().map(kind).collect()
}

/// The rule that the last of every `period` layers has full attention.
pub fn full_every(period: usize, others: Kind) -> impl Fn(usize) -> Kind {
    move |layer| if (layer + 1).is_multiple_of(period) { Kind::Full } else { others }
}

/// What a layer of this kind sees. A window that spans the whole `context` is no window, and such layers then share
/// the others' pages.
pub fn pattern(config: &Config, kind: Kind, context: usize) -> Result<AttentionPattern> {
    let window = if kind == Kind::Sliding { config.optional_size("sliding_window", usize::MAX)? } else { None };
    Ok(AttentionPattern { window: window.filter(|window| *window < context), ..AttentionPattern::CAUSAL })
}

/// What a bidirectional layer of this kind sees. A sliding one has half of the field `key` on each side.
pub fn both_ways(config: &Config, kind: Kind, key: &str) -> Result<AttentionPattern> {
    let span = if kind == Kind::Sliding { config.optional_size(key, usize::MAX)? } else { None };
    Ok(AttentionPattern { window: span.map(|span| span / 2 + 1), ..AttentionPattern::FULL })
}

pub fn head_dim(config: &Config) -> Result<usize> {
    let (hidden, heads) = (config.size("hidden_size", MAX_HIDDEN)?, config.size("num_attention_heads", MAX_HEADS)?);
    let stated = config.optional_size("head_dim", MAX_HEAD_DIM)?;
    ensure!(
        stated.is_some() || hidden.is_multiple_of(heads),
        CorruptFile,
        "hidden_size ({hidden}) cannot be split into {heads} heads: it must be a multiple of num_attention_heads"
    );
    let head_dim = stated.unwrap_or(hidden / heads);
    ensure!(head_dim <= MAX_HEAD_DIM, Unsupported, "head_dim is {head_dim}, and the limit is {MAX_HEAD_DIM}");
    Ok(head_dim)
}

/// Plain causal attention, without positions or biases.
pub fn attention(config: &Config, layer: usize) -> Result<AttentionSpec> {
    let heads = config.size("num_attention_heads", MAX_HEADS)?;
    let kv_heads = config.layer_size("num_key_value_heads", layer, MAX_HEADS)?.unwrap_or(heads);
    ensure_multiple(("num_attention_heads", heads), ("num_key_value_heads", kv_heads))?;
    Ok(AttentionSpec::new(heads, kv_heads, head_dim(config)?))
}

/// [`attention`], with biases on all four projections if `attention_bias` says so.
pub fn biased_attention(config: &Config, layer: usize) -> Result<AttentionSpec> {
    let bias = config.flag("attention_bias")?;
    Ok(AttentionSpec { qkv_bias: bias, output_bias: bias, ..attention(config, layer)? })
}

pub fn ensure_multiple((whole, many): (&str, usize), (part, few): (&str, usize)) -> Result<()> {
    ensure!(many.is_multiple_of(few), CorruptFile, "{whole} ({many}) must be a multiple of {part} ({few})");
    Ok(())
}

/// A gated block whose inner width is in the field `key`.
pub fn feed_forward(config: &Config, key: &str, layer: usize, activation: Activation) -> Result<FeedForwardSpec> {
    let inner = config.layer_size(key, layer, MAX_INNER)?.ok_or_else(|| error!(CorruptFile, "{key} is missing"))?;
    Ok(FeedForwardSpec::new(inner, activation))
}

/// Llama's feed-forward block.
pub fn mlp(config: &Config, layer: usize) -> Result<FeedForwardSpec> {
    feed_forward(config, "intermediate_size", layer, config.activation("hidden_act")?)
}

/// Experts under a softmax over the chosen ones.
pub fn experts(config: &Config, expert: FeedForwardSpec) -> Result<ExpertsSpec> {
    let (count, chosen) = (config.size("num_experts", MAX_EXPERTS)?, config.size("num_experts_per_tok", MAX_EXPERTS)?);
    ensure!(chosen <= count, CorruptFile, "num_experts_per_tok is {chosen}, but there are {count} experts");
    Ok(ExpertsSpec::new(count, chosen, expert))
}

/// Experts as DeepSeek-V3 routes them: by sigmoids, with a bias for choosing, in groups.
pub fn grouped_experts(config: &Config, expert: FeedForwardSpec) -> Result<ExpertsSpec> {
    let experts = experts(config, expert)?;
    let (groups, chosen) = (config.size("n_group", MAX_EXPERTS)?, config.size("topk_group", MAX_EXPERTS)?);
    ensure_multiple(("the number of experts", experts.count), ("n_group", groups))?;
    let size = experts.count / groups;
    let is_possible = chosen == groups || chosen < groups && size >= 2 && chosen * size >= experts.chosen;
    ensure!(is_possible, CorruptFile, "topk_group ({chosen}) does not fit {groups} groups of {size} experts");
    Ok(ExpertsSpec {
        scoring: Scoring::Sigmoid { choice_bias: true },
        groups: (chosen < groups).then_some((groups, chosen)),
        renormalize: config.flag("norm_topk_prob")?.then_some(1e-20),
        scale: config.positive("routed_scaling_factor")? as f32,
        ..experts
    })
}

/// The length of a convolution's filter.
pub fn taps(config: &Config, key: &str) -> Result<usize> {
    let taps = config.size(key, MAX_TAPS)?;
    ensure!(taps > 1, Unsupported, "{key} must be 2 or more");
    Ok(taps)
}

/// Recurrences have SiLU built in.
pub fn ensure_silu(config: &Config, key: &str) -> Result<()> {
    ensure!(config.activation(key)? == Activation::Silu, Unsupported, "{key} must be silu in recurrent layers");
    Ok(())
}

/// Mamba-2 with `inner` channels, in Nemotron's spelling.
pub fn mamba(config: &Config, inner: usize) -> Result<MambaSpec> {
    let (heads, groups) = (config.size("mamba_num_heads", MAX_HEADS)?, config.size("n_groups", MAX_HEADS)?);
    ensure!(inner <= MAX_INNER, Unsupported, "the Mamba layers have {inner} channels, and the limit is {MAX_INNER}");
    ensure_multiple(("the width of the Mamba layers", inner), ("their heads", heads))?;
    ensure_multiple(("the Mamba heads", heads), ("their groups", groups))?;
    Ok(MambaSpec {
        heads,
        head_dim: inner / heads,
        groups,
        state_size: config.size("ssm_state_size", MAX_HEAD_DIM)?,
        taps: taps(config, "conv_kernel")?,
        convolution_bias: config.flag("use_conv_bias")?,
        projection_bias: config.flag("use_bias")?,
        time_step_limit: config.interval("time_step_limit")?.unwrap_or([0.0, f32::INFINITY]),
    })
}
