//! Rotary embeddings from a config, in the spellings of `transformers` 4 and 5.

use std::f64::consts::TAU;

use super::config::Config;
use super::sizes::MAX_CONTEXT;
use crate::transformer::files::excerpt;
use crate::transformer::layers::{LongRope, Rope};
use crate::{Result, ensure, error};

const DEFAULT_THETA: f64 = 10_000.0;
const ORIGINAL_LENGTH: &str = "original_max_position_embeddings";
/// Any other parameter is refused, since it might change the angles. Both references ignore the last two.
#[rustfmt::skip]
const KNOWN_PARAMETERS: [&str; 19] = [
    "rope_type", "type", "rope_theta", "partial_rotary_factor", "factor", ORIGINAL_LENGTH, "max_position_embeddings",
    "low_freq_factor", "high_freq_factor", "attention_factor", "beta_fast", "beta_slow", "mscale", "mscale_all_dim",
    "truncate", "short_factor", "long_factor", "finetuned", "attn_factor",
];

/// Gathers what version 5 calls `rope_parameters`. Version 4 has `rope_scaling`, and the rest at the top of the config.
pub fn parameters(config: &Config) -> Result<Config> {
    let current = config.object("rope_parameters")?.unwrap_or_default();
    let legacy = config.object("rope_scaling")?.filter(|scaling| scaling.fields().next().is_some());
    let mut parameters = legacy.unwrap_or_else(|| current.clone());
    for key in ["rope_theta", "partial_rotary_factor"] {
        if let (None, Some(value)) = (parameters.get(key), config.get(key)) {
            parameters.set(key, value.clone());
        }
        // `transformers` would drop the value without a word, which nobody who wrote the config meant.
        let lost = parameters.get(key).is_none() && current.get(key).is_some();
        ensure!(!lost, Unsupported, "rope_scaling hides the {key} in rope_parameters; move its fields there");
    }
    if let Some(length) = config.get(ORIGINAL_LENGTH) {
        parameters.set(ORIGINAL_LENGTH, length.clone());
    }
    Ok(parameters)
}

/// The kind of scaling.
pub fn kind(parameters: &Config) -> Result<&str> {
    Ok(parameters.text("rope_type")?.or(parameters.text("type")?).unwrap_or("default"))
}

/// [`parameters`], for a family whose code in `transformers` always turns whole heads.
pub fn whole(config: &Config) -> Result<Config> {
    ensure_whole(parameters(config)?)
}

fn ensure_whole(parameters: Config) -> Result<Config> {
    let whole = parameters.optional_positive("partial_rotary_factor")?.is_none_or(|factor| factor == 1.0);
    ensure!(
        whole || kind(&parameters)? == "proportional",
        Unsupported,
        "partial_rotary_factor is not supported in this family"
    );
    Ok(parameters)
}

/// Drops the parameters of M-RoPE. Its three axes all hold the same position for text, which makes it plain RoPE.
pub fn for_text(mut parameters: Config) -> Config {
    parameters.take("mrope_section");
    parameters.take("mrope_interleaved");
    parameters
}

/// The parameters of sliding layers and of full ones, over whole heads. Version 5 has an object for each. In version
/// 4, `rope_scaling` is for full layers alone.
pub fn by_kind(config: &Config) -> Result<[Config; 2]> {
    let by_kind = config.object("rope_parameters")?.unwrap_or_default();
    let nested = by_kind.fields().all(|(kind, _)| matches!(kind, "full_attention" | "sliding_attention"));
    ensure!(nested, Unsupported, "rope_parameters must hold full_attention and sliding_attention, and nothing else");
    let of_kind = |kind, theta, scaling: Option<Config>| {
        let mut parameters = by_kind.object(kind)?.unwrap_or_default();
        scaling.iter().flat_map(Config::fields).for_each(|(key, value)| parameters.set(key, value.clone()));
        parameters.set_default("rope_theta", config.positive(theta)?);
        parameters.set_default("partial_rotary_factor", config.optional_positive("partial_rotary_factor")?);
        ensure_whole(parameters)
    };
    let scaling = config.object("rope_scaling")?;
    Ok([of_kind("sliding_attention", "rope_local_base_freq", None)?, of_kind("full_attention", "rope_theta", scaling)?])
}

/// The rotary embedding for heads of `head_dim` in a `context` of that many tokens, and how far its scaling reaches.
pub fn build(parameters: &Config, head_dim: usize, context: usize) -> Result<(Rope, usize)> {
    if let Some((key, _)) = parameters.fields().find(|(key, _)| !KNOWN_PARAMETERS.contains(key)) {
        return Err(error!(Unsupported, "the RoPE parameter {} is not supported", excerpt(key)));
    }
    let fraction = parameters.optional_positive("partial_rotary_factor")?.unwrap_or(1.0);
    let turning = (head_dim as f64 * fraction) as usize;
    let dim = if kind(parameters)? == "proportional" { head_dim } else { turning };
    let valid = dim.is_multiple_of(2) && (2..=head_dim).contains(&dim);
    ensure!(valid, CorruptFile, "RoPE turns pairs, so it cannot cover {dim} values of a head_dim of {head_dim}");
    let theta = parameters.optional_positive("rope_theta")?.unwrap_or(DEFAULT_THETA);
    let original = parameters.optional_size(ORIGINAL_LENGTH, MAX_CONTEXT)?.unwrap_or(context);
    let factor = parameters.optional_positive("factor")?.unwrap_or(context as f64 / original as f64);
    let scaling = Scaling { parameters, theta, original, factor };

    let (mut rope, mut reach) = (Rope::new(dim, theta), context);
    match kind(parameters)? {
        // Dynamic scaling only starts past `max_position_embeddings`, where sequences end.
        "default" | "dynamic" => {}
        "linear" => {
            let factor = parameters.positive("factor")? as f32;
            rope.inverse_frequencies.iter_mut().for_each(|frequency| *frequency /= factor);
        }
        // The pairs and frequencies of the whole head, of which the slowest stand still.
        "proportional" => {
            let factor = parameters.optional_positive("factor")?.unwrap_or(1.0) as f32;
            for (pair, frequency) in rope.inverse_frequencies.iter_mut().enumerate() {
                *frequency = if pair < turning / 2 { *frequency / factor } else { 0.0 };
            }
        }
        "llama3" => scaling.llama3(&mut rope)?,
        "yarn" => {
            scaling.yarn(&mut rope)?;
            reach = MAX_CONTEXT.min((original as f64 * factor) as usize);
        }
        "longrope" => scaling.longrope(&mut rope)?,
        other => {
            let name = excerpt(other);
            return Err(error!(
                Unsupported,
                "the RoPE type \"{name}\" is not supported, only linear, dynamic, proportional, llama3, yarn and longrope"
            ));
        }
    }
    let finite = rope.inverse_frequencies.iter().chain([&rope.scale]).all(|value| value.is_finite());
    ensure!(finite, CorruptFile, "the RoPE parameters give angles that are not finite");
    Ok((rope, reach))
}

/// What the ways to stretch a context have in common.
struct Scaling<'a> {
    parameters: &'a Config,
    theta: f64,
    /// The context length of pretraining.
    original: usize,
    factor: f64,
}

/// Divides each frequency by `factor` to the extent, from 0 to 1, that `share` gives for its index and value.
fn interpolate(rope: &mut Rope, factor: f64, share: impl Fn(f64, f64) -> f64) {
    for (pair, frequency) in rope.inverse_frequencies.iter_mut().enumerate() {
        let plain = f64::from(*frequency);
        let share = share(pair as f64, plain).clamp(0.0, 1.0);
        *frequency = (plain / factor * share + plain * (1.0 - share)) as f32;
    }
}

impl Scaling<'_> {
    /// Slows the pairs that turn fewer than `low` times in the original context, and keeps those above `high`.
    fn llama3(&self, rope: &mut Rope) -> Result<()> {
        let (low, high) = (self.parameters.positive("low_freq_factor")?, self.parameters.positive("high_freq_factor")?);
        ensure!(low <= high, CorruptFile, "low_freq_factor ({low}) is above high_freq_factor ({high})");
        interpolate(rope, self.parameters.positive("factor")?, |_, frequency| {
            (high - self.original as f64 * frequency / TAU) / (high - low)
        });
        Ok(())
    }

    /// The same idea with a ramp over the pairs' indexes, and a factor on attention.
    fn yarn(&self, rope: &mut Rope) -> Result<()> {
        let nonzero = |key| self.parameters.number(key).map(|value| value.filter(|value| *value != 0.0));
        let dim = 2.0 * rope.pairs() as f64;
        let pair_with_turns = |turns: f64| dim * (self.original as f64 / (turns * TAU)).ln() / (2.0 * self.theta.ln());
        let mut low = pair_with_turns(nonzero("beta_fast")?.unwrap_or(32.0));
        let mut high = pair_with_turns(nonzero("beta_slow")?.unwrap_or(1.0));
        if self.parameters.get("truncate").is_none() || self.parameters.flag("truncate")? {
            (low, high) = (low.floor(), high.ceil());
        }
        let (low, high) = (low.max(0.0), high.min(dim - 1.0));
        let width = if low == high { 0.001 } else { high - low };
        interpolate(rope, self.factor, |pair, _| (pair - low) / width);

        let magnitude = |weight: f64| 0.1 * weight * self.factor.max(1.0).ln() + 1.0;
        let implied = match (nonzero("mscale")?, nonzero("mscale_all_dim")?) {
            (Some(above), Some(below)) => magnitude(above) / magnitude(below),
            _ => magnitude(1.0),
        };
        rope.scale = self.parameters.optional_positive("attention_factor")?.unwrap_or(implied) as f32;
        Ok(())
    }

    /// A divisor for each pair: one list for sequences within the original context, and one for longer ones.
    fn longrope(&self, rope: &mut Rope) -> Result<()> {
        let divided = |key| -> Result<Vec<f32>> {
            let divisors = self.parameters.positives(key, rope.pairs())?;
            Ok(rope
                .inverse_frequencies
                .iter()
                .zip(divisors)
                .map(|(plain, by)| (f64::from(*plain) / by) as f32)
                .collect())
        };
        let (short, long) = (divided("short_factor")?, divided("long_factor")?);
        let implied = (1.0 + self.factor.max(1.0).ln() / (self.original as f64).ln()).sqrt();
        *rope = Rope {
            inverse_frequencies: short,
            scale: self.parameters.optional_positive("attention_factor")?.unwrap_or(implied) as f32,
            long: Some(LongRope { after: self.original, inverse_frequencies: long }),
        };
        Ok(())
    }
}
