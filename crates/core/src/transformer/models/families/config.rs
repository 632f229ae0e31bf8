//! Typed access to the fields of a `config.json`.

use serde_json::{Map, Value};

use super::Family;
use crate::tensor::Activation;
use crate::transformer::files::excerpt;
use crate::{Error, Result, ensure, error};

/// Fields that change the maths in `transformers`, or in the code that such models come with, when they are set.
const UNIMPLEMENTED: [(&str, &str); 10] = [
    ("quantization_config", "weights quantized by another tool; use a GGUF file, or float weights and `quantize`"),
    ("quantization", "weights quantized by MLX; use a GGUF file, or float weights and `quantize`"),
    ("add_cross_attention", "cross-attention"),
    ("use_bidirectional_attention", "bidirectional attention"),
    ("per_layer_config", "layers of different shapes"),
    ("pruned_heads", "pruned heads"),
    ("rope_interleaved", "interleaved rotary pairs"),
    ("alibi", "ALiBi positions"),
    ("clip_qkv", "clipped queries, keys and values"),
    ("dual_chunk_attention_config", "dual chunk attention"),
];

/// A JSON object. As in Python, a field that is `null` has no value and does not take its default.
#[derive(Clone, Default)]
pub(crate) struct Config(Map<String, Value>);

fn wrong(key: &str, expected: &str, found: &Value) -> Error {
    error!(CorruptFile, "{key} must be {expected}, found {}", excerpt(&found.to_string()))
}

fn missing(key: &str) -> Error {
    error!(CorruptFile, "{key} is missing")
}

impl Config {
    pub fn new(fields: Map<String, Value>) -> Self {
        Self(fields)
    }

    /// The family and the config of the text model in a `config.json`, which may describe a multimodal one.
    pub fn for_text(json: &Value) -> Result<(&'static Family, Self)> {
        let outer = Self(json.as_object().ok_or_else(|| wrong("the config", "a JSON object", json))?.clone());
        let family = Family::for_model_type(outer.text("model_type")?.ok_or_else(|| missing("model_type"))?)?;
        outer.refuse_unimplemented()?;
        if let (Some(_), Some(class)) = (outer.get("auto_map"), json["architectures"][0].as_str()) {
            let standard = family.model_types.iter().any(|name| class.to_lowercase() == format!("{name}forcausallm"));
            let standard = standard || class == "GPT2LMHeadModel";
            ensure!(
                standard,
                Unsupported,
                "{} comes with its own code (auto_map), which is not supported",
                excerpt(class)
            );
        }
        let Some(mut text) = outer.object("text_config")? else { return Ok((family, outer)) };
        if let Some(tied) = outer.get("tie_word_embeddings") {
            text.set("tie_word_embeddings", tied.clone());
        }
        Ok((family, text))
    }

    pub(super) fn refuse_unimplemented(&self) -> Result<()> {
        for (key, feature) in UNIMPLEMENTED {
            let is_set = |value: &Value| *value != false && value.as_object().is_none_or(|fields| !fields.is_empty());
            ensure!(!self.get(key).is_some_and(is_set), Unsupported, "{key} is not supported: it means {feature}");
        }
        ensure!(self.get("is_causal") != Some(&Value::Bool(false)), Unsupported, "is_causal: false is not supported");
        Ok(())
    }

    /// Gives absent fields the values in the JSON object `defaults`.
    pub(super) fn fill_in(&mut self, defaults: &str) -> Result<()> {
        let defaults: Map<_, _> = serde_json::from_str(defaults).map_err(|cause| error!(Internal, "{cause}"))?;
        defaults.into_iter().for_each(|(key, value)| self.set_default(&key, value));
        Ok(())
    }

    pub(super) fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.0.insert(key.to_owned(), value.into());
    }

    pub(super) fn set_default(&mut self, key: &str, value: impl Into<Value>) {
        self.0.entry(key).or_insert(value.into());
    }

    pub(super) fn get(&self, key: &str) -> Option<&Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    /// The fields that have a value.
    pub(super) fn fields(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.as_str(), value))
    }

    fn typed<'a, T>(&'a self, key: &str, expected: &str, read: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
        self.get(key).map(|value| read(value).ok_or_else(|| wrong(key, expected, value))).transpose()
    }

    /// A whole number from 0 up. `4096.0` is one too.
    pub(super) fn count(&self, key: &str) -> Result<Option<usize>> {
        let whole = |number: &f64| *number >= 0.0 && number.fract() == 0.0;
        self.typed(key, "a whole number", |value| Some(value.as_f64().filter(whole)? as usize))
    }

    /// A whole number from 1 to `max`.
    pub(super) fn optional_size(&self, key: &str, max: usize) -> Result<Option<usize>> {
        let Some(size) = self.count(key)? else { return Ok(None) };
        ensure!(size > 0, CorruptFile, "{key} must be 1 or more, found 0");
        ensure!(size <= max, Unsupported, "{key} is {size}, and the limit is {max}");
        Ok(Some(size))
    }

    pub(super) fn size(&self, key: &str, max: usize) -> Result<usize> {
        self.optional_size(key, max)?.ok_or_else(|| missing(key))
    }

    /// A number from 0 up.
    pub(super) fn number(&self, key: &str) -> Result<Option<f64>> {
        let in_range = |number: &f64| (0.0..=f64::from(f32::MAX)).contains(number);
        self.typed(key, "a number of 0 or more", |value| value.as_f64().filter(in_range))
    }

    pub(super) fn optional_positive(&self, key: &str) -> Result<Option<f64>> {
        self.typed(key, "a positive number", positive)
    }

    pub(super) fn positive(&self, key: &str) -> Result<f64> {
        self.optional_positive(key)?.ok_or_else(|| missing(key))
    }

    /// A list of `len` positive numbers.
    pub(super) fn positives(&self, key: &str, len: usize) -> Result<Vec<f64>> {
        let read = |value: &Value| value.as_array().filter(|list| list.len() == len)?.iter().map(positive).collect();
        self.typed(key, &format!("a list of {len} positive numbers"), read)?.ok_or_else(|| missing(key))
    }

    /// False where absent.
    pub(super) fn flag(&self, key: &str) -> Result<bool> {
        Ok(self.typed(key, "true or false", Value::as_bool)?.unwrap_or(false))
    }

    pub(super) fn text(&self, key: &str) -> Result<Option<&str>> {
        self.typed(key, "a string", Value::as_str)
    }

    /// A list of `len` strings.
    pub(super) fn texts(&self, key: &str, len: usize) -> Result<Option<Vec<&str>>> {
        self.typed(key, &format!("a list of {len} strings"), |value| {
            value.as_array().filter(|list| list.len() == len)?.iter().map(Value::as_str).collect()
        })
    }

    pub(super) fn object(&self, key: &str) -> Result<Option<Self>> {
        self.typed(key, "an object", |value| value.as_object().cloned().map(Self))
    }

    pub(super) fn activation(&self, key: &str) -> Result<Activation> {
        match self.text(key)?.ok_or_else(|| missing(key))? {
            "silu" | "swish" => Ok(Activation::Silu),
            "gelu_new" | "gelu_fast" | "gelu_accurate" | "gelu_pytorch_tanh" | "gelu_python_tanh" => {
                Ok(Activation::GeluTanh)
            }
            "gelu" | "gelu_python" => Ok(Activation::GeluErf),
            "relu" => Ok(Activation::Relu),
            other => Err(error!(Unsupported, "{key} \"{}\" is not supported", excerpt(other))),
        }
    }
}

/// Within the range of f32, in which it will be used.
fn positive(value: &Value) -> Option<f64> {
    value.as_f64().filter(|number| *number > 0.0 && (*number as f32).is_normal())
}
