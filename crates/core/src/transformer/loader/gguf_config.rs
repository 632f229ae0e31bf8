//! Spells a GGUF file's metadata as a `config.json`, so that each family is described once for both formats.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::TensorFiles;
use crate::transformer::files::excerpt;
use crate::transformer::files::gguf::GgufFile;
use crate::transformer::models::families::{Blueprint, Config, Family};
use crate::{Result, ensure, error};

/// Divisors of the rotary frequencies, which is how GGUF stores llama3 scaling.
const FREQUENCY_DIVISORS: &str = "rope_freqs.weight";
const LONG_FACTORS: &str = "rope_factors_long.weight";
const SHORT_FACTORS: &str = "rope_factors_short.weight";
/// Tensors that are part of the config.
pub(super) const CONFIG_TENSORS: [&str; 3] = [FREQUENCY_DIVISORS, LONG_FACTORS, SHORT_FACTORS];

/// Keys, or beginnings of keys, that have no effect on the logits of text.
const HARMLESS_KEYS: [&str; 6] =
    ["vocab_size", "pooling_type", "tensor_data_layout", "rope.scaling.finetuned", "vision.", "mm."];

/// The keys under the architecture's name. It notes which were read, since any other might change the maths.
struct Keys<'a> {
    gguf: &'a GgufFile,
    prefix: String,
    read: HashSet<String>,
}

impl<'a> Keys<'a> {
    fn note(&mut self, key: &str) -> String {
        self.read.insert(key.to_owned());
        format!("{}{key}", self.prefix)
    }

    fn integer(&mut self, key: &str) -> Result<Option<i64>> {
        let key = self.note(key);
        let Ok(Some(per_layer)) = self.gguf.integers(&key) else { return self.gguf.integer(&key) };
        let uniform = per_layer.windows(2).all(|pair| pair[0] == pair[1]);
        ensure!(uniform, Unsupported, "{key} differs from layer to layer, which is not supported");
        Ok(per_layer.first().map(|value| i64::from(*value)))
    }

    fn required(&mut self, key: &str) -> Result<i64> {
        self.integer(key)?.ok_or_else(|| error!(CorruptFile, "the key {}{key} is missing", self.prefix))
    }

    fn float(&mut self, key: &str) -> Result<Option<f64>> {
        let key = self.note(key);
        let value = self.gguf.float(&key)?;
        ensure!(value.is_none_or(f64::is_finite), CorruptFile, "{key} is not a finite number");
        Ok(value)
    }

    /// GGUF writes 0 for a feature that is off.
    fn nonzero(&mut self, key: &str) -> Result<Option<f64>> {
        Ok(self.float(key)?.filter(|value| *value != 0.0))
    }

    fn string(&mut self, key: &str) -> Result<Option<&'a str>> {
        self.gguf.string(&self.note(key))
    }

    fn expect(&mut self, key: &str, expected: f64) -> Result<()> {
        let value = self.float(key)?.unwrap_or(expected);
        ensure!(value == expected, Unsupported, "{}{key} is {value}, but only {expected} is supported", self.prefix);
        Ok(())
    }

    fn refuse_unread(&self) -> Result<()> {
        let known = |key: &str| self.read.contains(key) || HARMLESS_KEYS.iter().any(|start| key.starts_with(start));
        match self.gguf.keys().find(|key| key.strip_prefix(&self.prefix).is_some_and(|key| !known(key))) {
            Some(key) => {
                Err(error!(Unsupported, "the key {} may change the maths, and is not supported", excerpt(key)))
            }
            None => Ok(()),
        }
    }
}

/// The model in a GGUF file. With `headers_only`, the values of rotary tensors are neither read nor right.
pub(super) fn describe(
    gguf: &GgufFile,
    files: &TensorFiles,
    headers_only: bool,
) -> Result<(&'static Family, Blueprint)> {
    ensure!(gguf.string("general.type")? != Some("adapter"), Unsupported, "this is a LoRA adapter, not a model");
    let architecture = gguf.string("general.architecture")?;
    let family = Family::for_gguf(architecture.ok_or_else(|| error!(CorruptFile, "general.architecture is missing"))?)?;
    ensure!(files.names().next().is_some(), Unsupported, "it holds a vocabulary but no weights; use loadTokenizer");
    let mut keys = Keys { gguf, prefix: format!("{}.", family.gguf_architecture), read: HashSet::new() };
    let factors = |name: &str| -> Result<Option<Vec<f32>>> {
        const MAX_FACTORS: usize = 4096;
        if !files.contains(name) {
            return Ok(None);
        }
        let len = files.shape(name)?.first().map_or(0, |len| MAX_FACTORS.min(*len));
        Ok(Some(if headers_only { vec![1.0; len] } else { files.vector(name, len)? }))
    };

    let mut fields = sizes(&mut keys, files)?;
    let scaling = rope_scaling(&mut keys, factors(SHORT_FACTORS)?, factors(LONG_FACTORS)?)?;
    fields.insert("original_max_position_embeddings".into(), scaling["original_max_position_embeddings"].clone());
    fields.insert("rope_scaling".into(), scaling);
    windows(&mut keys, &mut fields)?;
    // Absent, these take the family's defaults.
    for (key, field) in [
        ("rope.freq_base", "rope_theta"),
        ("rope.freq_base_swa", "rope_local_base_freq"),
        ("attention.layer_norm_rms_epsilon", "rms_norm_eps"),
        ("attention.layer_norm_epsilon", "layer_norm_epsilon"),
    ] {
        fields.extend(keys.float(key)?.map(|value| (field.to_owned(), value.into())));
    }
    for key in ["attn_logit_softcapping", "final_logit_softcapping"] {
        fields.extend(keys.float(key)?.map(|cap| (key.to_owned(), json!((cap != 0.0).then_some(cap)))));
    }
    let rope_scale = keys.nonzero("rope.scaling.attn_factor")?.unwrap_or(1.0) as f32;
    for (key, expected) in [("attention.causal", 1.0), ("expert_count", 0.0), ("expert_used_count", 0.0)] {
        keys.expect(key, expected)?;
    }
    keys.refuse_unread()?;

    let mut config = Config::new(fields);
    (family.complete_gguf)(&mut config)?;
    let mut blueprint = family.blueprint(config)?;
    let divisors = factors(FREQUENCY_DIVISORS)?;
    for rope in &mut blueprint.spec.ropes {
        rope.scale *= rope_scale;
        let Some(divisors) = &divisors else { continue };
        let valid = divisors.len() == rope.pairs() && divisors.iter().all(|divisor| *divisor > 0.0);
        ensure!(valid, CorruptFile, "tensor {FREQUENCY_DIVISORS} must hold {} positive numbers", rope.pairs());
        ensure!(rope.long.is_none(), Unsupported, "tensor {FREQUENCY_DIVISORS} is not supported with LongRoPE");
        rope.inverse_frequencies.iter_mut().zip(divisors).for_each(|(frequency, divisor)| *frequency /= divisor);
    }
    // No key tells of biases: a layer has one where the file does.
    blueprint.qkv_bias |= files.contains("blk.0.attn_q.bias") || files.contains("blk.0.attn_qkv.bias");
    blueprint.output_bias |= files.contains("blk.0.attn_output.bias");
    blueprint.feed_forward_bias |= files.contains("blk.0.ffn_down.bias");
    Ok((family, blueprint))
}

fn sizes(keys: &mut Keys, files: &TensorFiles) -> Result<Map<String, Value>> {
    let (hidden, heads) = (keys.required("embedding_length")?, keys.required("attention.head_count")?);
    let head_dim = keys.integer("attention.key_length")?.unwrap_or(hidden / heads.max(1));
    keys.expect("attention.value_length", head_dim as f64)?;
    let rotary_dim = keys.integer("rope.dimension_count")?.unwrap_or(head_dim);
    // The half keeps `int(head_dim * factor)` from rounding down.
    let partial = (rotary_dim != head_dim).then(|| (rotary_dim as f64 + 0.5) / head_dim as f64);
    let fields = [
        ("vocab_size", json!(files.shape("token_embd.weight")?.first().unwrap_or(&0))),
        ("hidden_size", json!(hidden)),
        ("intermediate_size", json!(keys.required("feed_forward_length")?)),
        ("num_hidden_layers", json!(keys.required("block_count")?)),
        ("num_attention_heads", json!(heads)),
        ("num_key_value_heads", json!(keys.integer("attention.head_count_kv")?.unwrap_or(heads))),
        ("head_dim", json!(head_dim)),
        ("partial_rotary_factor", json!(partial)),
        ("max_position_embeddings", json!(keys.required("context_length")?)),
        ("tie_word_embeddings", json!(!files.contains("output.weight"))),
    ];
    Ok(fields.into_iter().map(|(field, value)| (field.to_owned(), value)).collect())
}

fn rope_scaling(keys: &mut Keys, short: Option<Vec<f32>>, long: Option<Vec<f32>>) -> Result<Value> {
    let factor = keys.nonzero("rope.scaling.factor")?.or(keys.nonzero("rope.scale_linear")?);
    let has_factors = short.is_some() || long.is_some();
    let kind = match keys.string("rope.scaling.type")? {
        None | Some("none") if has_factors => "longrope",
        None | Some("linear") if factor.is_some() => "linear",
        None | Some("none" | "linear") => "default",
        Some(kind) => kind,
    };
    ensure!(kind == "longrope" || !has_factors, Unsupported, "LongRoPE factors are not supported with other scaling");
    keys.expect("rope.scaling.yarn_ext_factor", 1.0)?;
    let attention_factor = keys.float("rope.scaling.yarn_attn_factor")?;
    Ok(json!({
        "rope_type": kind,
        "factor": factor,
        "original_max_position_embeddings": keys.integer("rope.scaling.original_context_length")?,
        // LongRoPE's own factor is `rope.scaling.attn_factor`, which applies to every kind.
        "attention_factor": if kind == "longrope" { Some(1.0) } else { attention_factor },
        "beta_fast": keys.float("rope.scaling.yarn_beta_fast")?,
        "beta_slow": keys.float("rope.scaling.yarn_beta_slow")?,
        "short_factor": short,
        "long_factor": long,
    }))
}

fn windows(keys: &mut Keys, fields: &mut Map<String, Value>) -> Result<()> {
    if let Some(window) = keys.integer("attention.sliding_window")? {
        fields.insert("sliding_window".into(), json!((window != 0).then_some(window)));
    }
    // The pattern is a flag for each layer, or the distance between global layers.
    let key = keys.note("attention.sliding_window_pattern");
    if let Ok(Some(flags)) = keys.gguf.integers(&key) {
        let kind = |flag: &i32| if *flag == 0 { "full_attention" } else { "sliding_attention" };
        fields.insert("layer_types".into(), flags.iter().take(Blueprint::MAX_LAYERS + 1).map(kind).collect());
    } else if let Some(period) = keys.gguf.integer(&key)? {
        fields.insert("sliding_window_pattern".into(), period.into());
    }
    Ok(())
}
