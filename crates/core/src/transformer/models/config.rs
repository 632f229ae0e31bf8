//! Typed access to the fields of a `config.json`.

use serde_json::{Map, Value};

use crate::tensor::Activation;
use crate::transformer::files::excerpt;
use crate::{Error, Result, ensure, error};

/// The field of a config from GGUF that holds its architecture.
pub(crate) const GGUF_MARK: &str = "general.architecture";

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

    pub fn from_json(json: Value) -> Result<Self> {
        match json {
            Value::Object(fields) => Ok(Self(fields)),
            other => Err(wrong("the config", "a JSON object", &other)),
        }
    }

    /// Gives absent fields the values of `defaults`.
    pub fn fill_in(&mut self, defaults: Self) {
        defaults.0.into_iter().for_each(|(key, value)| self.set_default(&key, value));
    }

    /// Whether it was spelled out from GGUF's keys, for the few things that the two formats do differently.
    pub fn is_from_gguf(&self) -> bool {
        self.has(GGUF_MARK)
    }

    /// Whether the field is there, even as `null`.
    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    /// Removes a field, and returns its value.
    pub fn take(&mut self, key: &str) -> Option<Value> {
        self.0.shift_remove(key).filter(|value| !value.is_null())
    }

    /// Gives a field of the object `key` a value, unless it has one.
    pub fn set_default_in(&mut self, key: &str, field: &str, value: impl Into<Value>) {
        if let Some(Value::Object(fields)) = self.0.get_mut(key).filter(|object| object[field].is_null()) {
            fields.insert(field.to_owned(), value.into());
        }
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.0.insert(key.to_owned(), value.into());
    }

    pub fn set_default(&mut self, key: &str, value: impl Into<Value>) {
        self.0.entry(key).or_insert(value.into());
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    /// The fields that have a value.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.as_str(), value))
    }

    fn typed<'a, T>(&'a self, key: &str, expected: &str, read: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
        self.get(key).map(|value| read(value).ok_or_else(|| wrong(key, expected, value))).transpose()
    }

    /// A whole number from 0 up.
    pub fn count(&self, key: &str) -> Result<Option<usize>> {
        self.typed(key, "a whole number", whole)
    }

    /// A list of whole numbers, or of booleans as 0 and 1.
    pub fn counts(&self, key: &str) -> Result<Option<Vec<usize>>> {
        let item = |value: &Value| value.as_bool().map(usize::from).or(whole(value));
        self.typed(key, "a list of whole numbers", |value| value.as_array()?.iter().map(item).collect())
    }

    /// A whole number from 1 to `max`.
    pub fn optional_size(&self, key: &str, max: usize) -> Result<Option<usize>> {
        self.count(key)?.map(|size| in_range(key, size, max)).transpose()
    }

    /// A whole number that may be given as a list, with one for each layer.
    pub fn layer_count(&self, key: &str, layer: usize) -> Result<Option<usize>> {
        self.typed(key, "a whole number", |value| whole(value.as_array().map_or(Some(value), |list| list.get(layer))?))
    }

    /// The same, from 1 to `max`.
    pub fn layer_size(&self, key: &str, layer: usize, max: usize) -> Result<Option<usize>> {
        self.layer_count(key, layer)?.map(|size| in_range(key, size, max)).transpose()
    }

    /// `[least, greatest]`. Python spells an open end as `Infinity`, or as `{"__float__": "Infinity"}`.
    pub fn interval(&self, key: &str) -> Result<Option<[f32; 2]>> {
        let end = |value: &Value| {
            let is_open = *value == "Infinity" || value["__float__"] == "Infinity";
            if is_open { Some(f32::INFINITY) } else { Some(value.as_f64()? as f32) }
        };
        self.typed(key, "two numbers in rising order", |value| match &value.as_array()?[..] {
            [least, greatest] => Some([end(least)?, end(greatest)?]).filter(|[least, greatest]| least <= greatest),
            _ => None,
        })
    }

    pub fn size(&self, key: &str, max: usize) -> Result<usize> {
        self.optional_size(key, max)?.ok_or_else(|| missing(key))
    }

    /// A number from 0 up.
    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        let in_range = |number: &f64| (0.0..=f64::from(f32::MAX)).contains(number);
        self.typed(key, "a number of 0 or more", |value| value.as_f64().filter(in_range))
    }

    pub fn optional_positive(&self, key: &str) -> Result<Option<f64>> {
        self.typed(key, "a positive number", positive)
    }

    pub fn positive(&self, key: &str) -> Result<f64> {
        self.optional_positive(key)?.ok_or_else(|| missing(key))
    }

    /// A list of `len` positive numbers.
    pub fn positives(&self, key: &str, len: usize) -> Result<Vec<f64>> {
        let read = |value: &Value| value.as_array().filter(|list| list.len() == len)?.iter().map(positive).collect();
        self.typed(key, &format!("a list of {len} positive numbers"), read)?.ok_or_else(|| missing(key))
    }

    /// False where absent.
    pub fn flag(&self, key: &str) -> Result<bool> {
        Ok(self.typed(key, "true or false", Value::as_bool)?.unwrap_or(false))
    }

    pub fn text(&self, key: &str) -> Result<Option<&str>> {
        self.typed(key, "a string", Value::as_str)
    }

    /// A list of `len` strings.
    pub fn texts(&self, key: &str, len: usize) -> Result<Option<Vec<&str>>> {
        self.typed(key, &format!("a list of {len} strings"), |value| {
            value.as_array().filter(|list| list.len() == len)?.iter().map(Value::as_str).collect()
        })
    }

    pub fn object(&self, key: &str) -> Result<Option<Self>> {
        self.typed(key, "an object", |value| value.as_object().cloned().map(Self))
    }

    pub fn activation(&self, key: &str) -> Result<Activation> {
        match self.text(key)?.ok_or_else(|| missing(key))? {
            "silu" | "swish" => Ok(Activation::Silu),
            "gelu_new" | "gelu_fast" | "gelu_accurate" | "gelu_pytorch_tanh" | "gelu_python_tanh" => {
                Ok(Activation::GeluTanh)
            }
            "gelu" | "gelu_python" => Ok(Activation::GeluErf),
            "relu" => Ok(Activation::Relu),
            "relu2" => Ok(Activation::ReluSquared),
            other => Err(error!(Unsupported, "{key} \"{}\" is not supported", excerpt(other))),
        }
    }
}

/// Within the range of f32, in which it will be used.
fn positive(value: &Value) -> Option<f64> {
    value.as_f64().filter(|number| *number > 0.0 && (*number as f32).is_normal())
}

/// `4096.0` is one too.
fn whole(value: &Value) -> Option<usize> {
    value.as_f64().filter(|number| *number >= 0.0 && number.fract() == 0.0).map(|number| number as usize)
}

fn in_range(key: &str, size: usize, max: usize) -> Result<usize> {
    ensure!(size > 0, CorruptFile, "{key} must be 1 or more, found 0");
    ensure!(size <= max, Unsupported, "{key} is {size}, and the limit is {max}");
    Ok(size)
}
