//! Rotary embeddings from a config, in the spellings of `transformers` 4 and 5.

use std::f64::consts::TAU;

use super::decoder::MAX_CONTEXT;
use super::{Blueprint, Config};
use crate::transformer::files::excerpt;
use crate::transformer::layers::{LongRope, Rope};
use crate::{Result, ensure, error};

const DEFAULT_THETA: f64 = 10_000.0;
const ORIGINAL_LENGTH: &str = "original_max_position_embeddings";
/// Any other parameter is refused, since it might change the angles.
#[rustfmt::skip]
const KNOWN_PARAMETERS: [&str; 18] = [
    "rope_type", "type", "rope_theta", "partial_rotary_factor", "factor", ORIGINAL_LENGTH, "max_position_embeddings",
    "low_freq_factor", "high_freq_factor", "attention_factor", "beta_fast", "beta_slow", "mscale", "mscale_all_dim",
    "truncate", "short_factor", "long_factor", "finetuned",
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

/// [`add`], for a family whose code in `transformers` always turns whole heads.
pub fn add_whole(blueprint: &mut Blueprint, parameters: &Config, in_layer: impl Fn(usize) -> bool) -> Result<()> {
    let whole = parameters.optional_positive("partial_rotary_factor")?.is_none_or(|factor| factor == 1.0);
    ensure!(whole, Unsupported, "partial_rotary_factor is not supported in this family");
    add(blueprint, parameters, in_layer)
}

/// Gives the layers that `in_layer` picks the rotary embedding of `parameters`.
pub fn add(blueprint: &mut Blueprint, parameters: &Config, in_layer: impl Fn(usize) -> bool) -> Result<()> {
    if let Some((key, _)) = parameters.fields().find(|(key, _)| !KNOWN_PARAMETERS.contains(key)) {
        return Err(error!(Unsupported, "the RoPE parameter {} is not supported", excerpt(key)));
    }
    let spec = &mut blueprint.spec;
    let fraction = parameters.optional_positive("partial_rotary_factor")?.unwrap_or(1.0);
    let (dim, head_dim) = ((spec.head_dim as f64 * fraction) as usize, spec.head_dim);
    let valid = dim.is_multiple_of(2) && (2..=head_dim).contains(&dim);
    ensure!(valid, CorruptFile, "RoPE turns pairs, so it cannot cover {dim} values of a head_dim of {head_dim}");
    let theta = parameters.optional_positive("rope_theta")?.unwrap_or(DEFAULT_THETA);
    let original = parameters.optional_size(ORIGINAL_LENGTH, MAX_CONTEXT)?.unwrap_or(spec.context_length);
    let factor = parameters.optional_positive("factor")?.unwrap_or(spec.context_length as f64 / original as f64);
    let scaling = Scaling { parameters, theta, original, factor };

    let mut rope = Rope::new(dim, theta);
    match kind(parameters)? {
        // Dynamic scaling only starts past `max_position_embeddings`, where sequences end.
        "default" | "dynamic" => {}
        "linear" => {
            let factor = parameters.positive("factor")? as f32;
            rope.inverse_frequencies.iter_mut().for_each(|frequency| *frequency /= factor);
        }
        "llama3" => scaling.llama3(&mut rope)?,
        "yarn" => {
            scaling.yarn(&mut rope)?;
            let reach = MAX_CONTEXT.min((original as f64 * factor) as usize);
            blueprint.longest_context = blueprint.longest_context.max(reach);
        }
        "longrope" => scaling.longrope(&mut rope)?,
        other => {
            let name = excerpt(other);
            return Err(error!(
                Unsupported,
                "the RoPE type \"{name}\" is not supported, only linear, dynamic, llama3, yarn and longrope"
            ));
        }
    }
    let finite = rope.inverse_frequencies.iter().chain([&rope.scale]).all(|value| value.is_finite());
    ensure!(finite, CorruptFile, "the RoPE parameters give angles that are not finite");
    for (_, layer) in spec.layers.iter_mut().enumerate().filter(|(index, _)| in_layer(*index)) {
        layer.rope = Some(spec.ropes.len());
    }
    spec.ropes.push(rope);
    Ok(())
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
