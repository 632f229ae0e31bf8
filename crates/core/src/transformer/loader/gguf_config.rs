//! Spells a GGUF file's metadata as a `config.json`, so that each family is described once for both formats.

use serde_json::{Map, Value, json};

use crate::transformer::files::gguf::GgufFile;
use crate::transformer::files::{TensorFiles, excerpt};
use crate::transformer::models::config::{Config, GGUF_MARK};
use crate::transformer::models::families;
use crate::transformer::models::family::Family;
use crate::transformer::models::names::Table;
use crate::transformer::models::stack::Stack;
use crate::{Result, ensure, error};

/// Divisors of the rotary frequencies, which is how GGUF stores llama3 scaling and proportional RoPE.
const FREQUENCY_DIVISORS: &str = "rope_freqs.weight";
const LONG_FACTORS: &str = "rope_factors_long.weight";
const SHORT_FACTORS: &str = "rope_factors_short.weight";
/// Tensors that are part of the config.
pub(super) const CONFIG_TENSORS: [&str; 3] = [FREQUENCY_DIVISORS, LONG_FACTORS, SHORT_FACTORS];

/// Keys that every family may have, and their fields. Absent, these take the family's defaults.
const COMMON_KEYS: Table = &[
    ("feed_forward_length", "intermediate_size"),
    ("nextn_predict_layers", "num_nextn_predict_layers"),
    ("rope.freq_base", "rope_theta"),
    ("rope.freq_base_swa", "rope_local_base_freq"),
    ("attention.layer_norm_rms_epsilon", "rms_norm_eps"),
    ("attention.layer_norm_epsilon", "layer_norm_epsilon"),
];
/// The same for keys in which 0 turns a feature off.
const SWITCHED_KEYS: Table = &[
    ("attention.sliding_window", "sliding_window"),
    ("attn_logit_softcapping", "attn_logit_softcapping"),
    ("final_logit_softcapping", "final_logit_softcapping"),
];
/// Keys, or beginnings of keys, that have no effect on the blocks.
#[rustfmt::skip]
const HARMLESS_KEYS: [&str; 9] = [
    "vocab_size", "tensor_data_layout", "rope.scaling.finetuned", "vision.", "mm.",
    "pooling_type", "classifier.output_labels", "dense_2_feat_", "dense_3_feat_",
];

/// The keys under the architecture's name that have not been read yet. Any that is left might change the maths.
struct Keys {
    prefix: String,
    unread: Config,
}

impl Keys {
    fn new(gguf: &GgufFile, architecture: &str) -> Result<Self> {
        let (prefix, mut unread) = (format!("{architecture}."), Map::new());
        for key in gguf.keys().filter(|key| key.starts_with(&prefix)) {
            let is_harmless = HARMLESS_KEYS.iter().any(|start| key[prefix.len()..].starts_with(start));
            unread.extend(
                if is_harmless { gguf.json(key).ok().flatten() } else { gguf.json(key)? }
                    .map(|value| (key.to_owned(), value)),
            );
        }
        Ok(Self { prefix, unread: Config::new(unread) })
    }

    /// Reads a key with one of the getters of [`Config`].
    fn read<T>(&mut self, key: &str, getter: impl FnOnce(&Config, &str) -> Result<T>) -> Result<T> {
        let key = format!("{}{key}", self.prefix);
        let value = getter(&self.unread, &key);
        self.unread.take(&key);
        value
    }

    fn take(&mut self, key: &str) -> Option<Value> {
        self.unread.take(&format!("{}{key}", self.prefix))
    }

    /// A whole number, which may be given once for each layer.
    fn uniform(&mut self, key: &str) -> Result<Option<usize>> {
        self.read(key, |keys, key| {
            let differs = keys
                .get(key)
                .and_then(Value::as_array)
                .is_some_and(|all| all.windows(2).any(|pair| pair[0] != pair[1]));
            ensure!(!differs, Unsupported, "{key} differs from layer to layer, which is not supported");
            keys.layer_count(key, 0)
        })
    }

    fn required(&mut self, key: &str) -> Result<usize> {
        self.uniform(key)?.ok_or_else(|| error!(CorruptFile, "the key {}{key} is missing", self.prefix))
    }

    /// GGUF writes 0 for a feature that is off.
    fn nonzero(&mut self, key: &str) -> Result<Option<f64>> {
        Ok(self.read(key, Config::number)?.filter(|value| *value != 0.0))
    }

    fn expect(&mut self, key: &str, expected: f64) -> Result<()> {
        let Some(value) = self.take(key) else { return Ok(()) };
        let is_expected = value.as_bool().map(f64::from).or(value.as_f64()) == Some(expected);
        let value = excerpt(&value.to_string());
        ensure!(is_expected, Unsupported, "{}{key} is {value}, but only {expected} is supported", self.prefix);
        Ok(())
    }

    fn refuse_unread(&self) -> Result<()> {
        let is_harmless = |key: &str| HARMLESS_KEYS.iter().any(|start| key[self.prefix.len()..].starts_with(start));
        match self.unread.fields().find(|(key, _)| !is_harmless(key)) {
            Some((key, _)) => {
                Err(error!(Unsupported, "the key {} may change the maths, and is not supported", excerpt(key)))
            }
            None => Ok(()),
        }
    }
}

/// The model in a GGUF file.
pub(super) struct GgufConfig {
    pub family: &'static Family,
    pub config: Config,
    /// Multiplies the cosines and sines of every rotary embedding.
    rope_scale: f32,
    frequency_divisors: Option<Vec<f32>>,
}

impl GgufConfig {
    /// With `headers_only`, the values of rotary tensors are neither read nor right.
    pub fn read(gguf: &GgufFile, files: &TensorFiles, headers_only: bool) -> Result<Self> {
        let is_model = gguf.string("general.type")? != Some("adapter");
        ensure!(is_model, Unsupported, "this is a LoRA adapter: load its base model, and pass it to loadAdapter");
        let architecture = gguf.string(GGUF_MARK)?.ok_or_else(|| error!(CorruptFile, "{GGUF_MARK} is missing"))?;
        let family = families::for_gguf(architecture)?;
        ensure!(files.names().next().is_some(), Unsupported, "it holds a vocabulary but no weights; use loadTokenizer");
        if let Some(key) = gguf.keys().find(|key| key.starts_with("prism.hadamard.")) {
            return Err(error!(Unsupported, "the key {} means rotated weights, which are not supported", excerpt(key)));
        }
        let factors = |name: &str| -> Result<Option<Vec<f32>>> {
            const MAX_FACTORS: usize = 4096;
            if !files.contains(name) {
                return Ok(None);
            }
            let len = files.shape(name)?.first().map_or(0, |len| MAX_FACTORS.min(*len));
            Ok(Some(if headers_only { vec![1.0; len] } else { files.vector(name, len)? }))
        };

        let (mut keys, mut config) = (Keys::new(gguf, architecture)?, Config::default());
        config.set(GGUF_MARK, architecture);
        for (key, field) in family.gguf_keys.iter().copied().flatten().chain(COMMON_KEYS) {
            keys.take(key).filter(|_| !field.is_empty()).into_iter().for_each(|value| config.set(field, value));
        }
        for (key, field) in SWITCHED_KEYS {
            let value = if *field == "sliding_window" {
                keys.uniform(key)?.map(|window| window as f64)
            } else {
                keys.read(key, Config::number)?
            };
            value.into_iter().for_each(|value| config.set(field, (value != 0.0).then_some(value)));
        }
        sizes(&mut keys, files, &mut config)?;
        layer_types(&mut keys, &mut config)?;
        let scaling = rope_scaling(&mut keys, factors(SHORT_FACTORS)?, factors(LONG_FACTORS)?)?;
        config.set("original_max_position_embeddings", scaling["original_max_position_embeddings"].clone());
        config.set("rope_scaling", scaling);
        config.set("rope_parameters", Value::Null);
        let rope_scale = keys.nonzero("rope.scaling.attn_factor")?.unwrap_or(1.0) as f32;
        let causal = f64::from(!family.is_encoder && architecture != "gemma-embedding");
        for (key, expected) in [("attention.causal", causal), ("expert_count", 0.0), ("expert_used_count", 0.0)] {
            keys.expect(key, expected)?;
        }
        keys.refuse_unread()?;
        (family.complete_gguf)(&mut config, &|ending| files.names().any(|name| name.ends_with(ending)))?;
        Ok(Self { family, config, rope_scale, frequency_divisors: factors(FREQUENCY_DIVISORS)? })
    }

    pub fn stack(&self) -> Result<Stack> {
        let mut stack = self.family.stack(&self.config)?;
        let [base, sliding_base] = ["rope_theta", "rope_local_base_freq"].map(|field| self.config.get(field));
        let is_lost = sliding_base.is_some() && sliding_base != base && self.config.get("sliding_window").is_some();
        ensure!(!is_lost || stack.ropes.len() != 1, Unsupported, "rope.freq_base_swa is not supported in this family");
        stack.ropes.iter_mut().for_each(|rope| rope.scale *= self.rope_scale);
        // Sliding layers with positions of their own do without the divisors.
        if let (Some(divisors), Some(rope)) = (&self.frequency_divisors, stack.ropes.last_mut()) {
            let valid = divisors.len() == rope.pairs() && divisors.iter().all(|divisor| *divisor > 0.0);
            ensure!(valid, CorruptFile, "tensor {FREQUENCY_DIVISORS} must hold {} positive numbers", rope.pairs());
            ensure!(rope.long.is_none(), Unsupported, "tensor {FREQUENCY_DIVISORS} is not supported with LongRoPE");
            rope.inverse_frequencies.iter_mut().zip(divisors).for_each(|(frequency, divisor)| *frequency /= divisor);
        }
        Ok(stack)
    }
}

fn sizes(keys: &mut Keys, files: &TensorFiles, config: &mut Config) -> Result<()> {
    let (hidden, heads) = (keys.required("embedding_length")?, keys.required("attention.head_count")?);
    let head_dim = keys.uniform("attention.key_length")?.unwrap_or(hidden / heads.max(1));
    keys.expect("attention.value_length", head_dim as f64)?;
    let rotary_dim = keys.uniform("rope.dimension_count")?.unwrap_or(head_dim);
    // The half keeps `int(head_dim * factor)` from rounding down.
    let partial = (rotary_dim != head_dim).then(|| (rotary_dim as f64 + 0.5) / head_dim as f64);
    let layers = keys.required("block_count")?.saturating_sub(config.count("num_nextn_predict_layers")?.unwrap_or(0));
    // Converters differ in whether they keep a dimension of 1.
    let types = files.shape("token_types.weight").ok().map(|shape| shape.iter().product::<usize>() / hidden.max(1));
    let fields = [
        ("type_vocab_size", json!(types)),
        ("vocab_size", json!(files.shape("token_embd.weight")?.first().unwrap_or(&0))),
        ("hidden_size", json!(hidden)),
        ("num_hidden_layers", json!(layers)),
        ("num_attention_heads", json!(heads)),
        ("num_key_value_heads", keys.take("attention.head_count_kv").unwrap_or(json!(heads))),
        ("head_dim", json!(head_dim)),
        ("partial_rotary_factor", json!(partial)),
        ("max_position_embeddings", json!(keys.required("context_length")?)),
        ("tie_word_embeddings", json!(!files.contains("output.weight"))),
    ];
    fields.into_iter().for_each(|(field, value)| config.set(field, value));
    if let Some(mut flags) = config.counts("recurrent_layers")? {
        flags.truncate(layers);
        config.set("recurrent_layers", flags);
    }
    Ok(())
}

/// The window's pattern is a flag for each layer, or the distance between full ones. A layer without KV heads is
/// recurrent.
fn layer_types(keys: &mut Keys, config: &mut Config) -> Result<()> {
    let pattern = keys.take("attention.sliding_window_pattern").unwrap_or_default();
    config.set(if pattern.is_array() { "sliding_layers" } else { "sliding_window_pattern" }, pattern);
    let (slides, kv_heads) =
        (config.counts("sliding_layers")?, config.counts("num_key_value_heads").unwrap_or_default());
    let Some(listed) = slides.as_ref().or(kv_heads.as_ref().filter(|heads| heads.contains(&0))) else { return Ok(()) };
    let at = |list: &Option<Vec<usize>>, layer: usize| list.as_ref()?.get(layer).copied();
    let kind = |layer| match (at(&kv_heads, layer), at(&slides, layer)) {
        (Some(0), _) => "linear_attention",
        (_, Some(1..)) => "sliding_attention",
        _ => "full_attention",
    };
    let layers = config.count("num_hidden_layers")?.unwrap_or(0).min(listed.len());
    config.set("layer_types", (0..layers).map(kind).collect::<Vec<_>>());
    Ok(())
}

fn rope_scaling(keys: &mut Keys, short: Option<Vec<f32>>, long: Option<Vec<f32>>) -> Result<Value> {
    let factor = keys.nonzero("rope.scaling.factor")?.or(keys.nonzero("rope.scale_linear")?);
    let has_factors = short.is_some() || long.is_some();
    let stated = keys.read("rope.scaling.type", |keys, key| Ok(keys.text(key)?.map(str::to_owned)))?;
    let kind = match stated.as_deref() {
        None | Some("none") if has_factors => "longrope",
        None | Some("linear") if factor.is_some() => "linear",
        None | Some("none" | "linear") => "default",
        Some(kind) => kind,
    };
    ensure!(kind == "longrope" || !has_factors, Unsupported, "LongRoPE factors are not supported with other scaling");
    keys.expect("rope.scaling.yarn_ext_factor", 1.0)?;
    // The converter writes this key from `attention_factor`, which counts, and from `attn_factor`, which both
    // references ignore. The latter is known by its value: it is meant to cancel YaRN's own factor.
    let cancels = |value: &f64| factor.is_some_and(|factor| (value * (0.1 * factor.ln() + 1.0) - 1.0).abs() < 1e-3);
    let attention_factor = keys.read("rope.scaling.yarn_attn_factor", Config::number)?.filter(|value| !cancels(value));
    Ok(json!({
        "rope_type": kind,
        "factor": factor,
        "original_max_position_embeddings": keys.uniform("rope.scaling.original_context_length")?,
        // LongRoPE's own factor is `rope.scaling.attn_factor`, which applies to every kind.
        "attention_factor": if kind == "longrope" { Some(1.0) } else { attention_factor },
        "beta_fast": keys.take("rope.scaling.yarn_beta_fast"),
        "beta_slow": keys.take("rope.scaling.yarn_beta_slow"),
        "truncate": keys.take("rope.scaling.yarn_truncate"),
        "short_factor": short,
        "long_factor": long,
    }))
}
