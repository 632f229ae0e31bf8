//! The shape of a graph transformer, and its `config.json`.

use serde_json::Value;

use crate::tensor::Activation;
use crate::{Error, ErrorCode, Result, ensure, error};

const FORMAT: &str = "tokenloom-graph-transformer";
const FORMAT_VERSION: u64 = 1;
const MAX_DIM: usize = 1 << 16;
const MAX_LAYERS: usize = 1024;
const MAX_HEADS: usize = 1024;

/// Each layer is `activation(norm(conv(x)))`, where `conv` is PyTorch Geometric's `TransformerConv`. A linear head
/// follows the last.
#[derive(Clone, Debug, PartialEq)]
pub struct GraphTransformerConfig {
    /// Features of each node.
    pub input_dim: usize,
    /// The output width of each layer.
    pub hidden_dim: usize,
    /// The output width of the head.
    pub output_dim: usize,
    /// Layers.
    pub num_layers: usize,
    /// Attention heads of each layer.
    pub num_heads: usize,
    /// Features of each edge. With `None`, edge features and weights are not read.
    pub edge_dim: Option<usize>,
    /// Follows each layer.
    pub activation: Activation,
    /// The epsilon of each layer's LayerNorm, or `None` for layers without one.
    pub layer_norm_eps: Option<f32>,
    /// As in `TransformerConv`: heads are `hidden_dim / num_heads` wide and joined. Otherwise they are averaged.
    pub concat: bool,
    /// As in `TransformerConv`: a projection of the node itself is added.
    pub root_weight: bool,
    /// As in `TransformerConv`: a learned gate mixes that projection in.
    pub beta: bool,
    /// As in `TransformerConv`: its projections have biases.
    pub bias: bool,
}

impl GraphTransformerConfig {
    /// `TransformerConv`'s defaults, with LayerNorm and ReLU, no edge features, and outputs as wide as the layers.
    pub fn new(input_dim: usize, hidden_dim: usize, num_layers: usize, num_heads: usize) -> Self {
        Self {
            input_dim,
            hidden_dim,
            output_dim: hidden_dim,
            num_layers,
            num_heads,
            edge_dim: None,
            activation: Activation::Relu,
            layer_norm_eps: Some(1e-5),
            concat: true,
            root_weight: true,
            beta: false,
            bias: true,
        }
    }

    /// Reads the contents of a `config.json`.
    pub fn from_json(json: &Value) -> Result<Self> {
        let format = &json["format"];
        ensure!(format == FORMAT, Unsupported, "this is no graph transformer: its format is {format}, not {FORMAT:?}");
        let version = required(json, "format_version", "an integer", integer)?;
        let known = version as u64 == FORMAT_VERSION;
        ensure!(known, Unsupported, "format_version is {version}, and this release reads {FORMAT_VERSION}");
        let size = |key| required(json, key, "an integer", integer);
        let flag = |key, default| Ok(optional(json, key, "true or false", Value::as_bool)?.unwrap_or(default));
        let activation = required(json, "activation", "a string", Value::as_str)?;
        let eps = optional(json, "layer_norm_eps", "a number", Value::as_f64)?.unwrap_or(1e-5);
        let config = Self {
            input_dim: size("input_dim")?,
            hidden_dim: size("hidden_dim")?,
            output_dim: size("output_dim")?,
            num_layers: size("num_layers")?,
            num_heads: size("num_heads")?,
            edge_dim: optional(json, "edge_dim", "an integer or null", integer)?,
            activation: activation.parse().map_err(|error: Error| Error::new(ErrorCode::Unsupported, error.message))?,
            layer_norm_eps: flag("layer_norm", true)?.then_some(eps as f32),
            concat: flag("concat", true)?,
            root_weight: flag("root_weight", true)?,
            beta: flag("beta", false)?,
            bias: flag("bias", true)?,
        };
        config.check().map_err(|error| Error::new(ErrorCode::CorruptFile, error.message))?;
        Ok(config)
    }

    /// The width of one head.
    pub fn head_dim(&self) -> usize {
        if self.concat { self.hidden_dim / self.num_heads } else { self.hidden_dim }
    }

    pub(super) fn check(&self) -> Result<()> {
        let Self { hidden_dim, num_heads, .. } = *self;
        for (name, value, limit) in [
            ("input width", self.input_dim, MAX_DIM),
            ("hidden width", hidden_dim, MAX_DIM),
            ("output width", self.output_dim, MAX_DIM),
            ("edge width", self.edge_dim.unwrap_or(1), MAX_DIM),
            ("number of layers", self.num_layers, MAX_LAYERS),
            ("number of heads", num_heads, MAX_HEADS),
        ] {
            ensure!((1..=limit).contains(&value), InvalidArgument, "the {name} must be from 1 to {limit}, got {value}");
        }
        let splits = !self.concat || hidden_dim.is_multiple_of(num_heads);
        ensure!(splits, InvalidArgument, "a hidden width of {hidden_dim} does not split into {num_heads} heads");
        let eps = self.layer_norm_eps.unwrap_or(0.0);
        ensure!(eps.is_finite() && eps >= 0.0, InvalidArgument, "the LayerNorm epsilon must be 0 or more, got {eps}");
        Ok(())
    }
}

/// Some tools write every number with a fraction.
fn integer(value: &Value) -> Option<usize> {
    value.as_f64().filter(|number| *number >= 0.0 && number.fract() == 0.0).map(|number| number as usize)
}

fn optional<'a, T>(json: &'a Value, key: &str, kind: &str, read: fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
    match &json[key] {
        Value::Null => Ok(None),
        value => read(value).map(Some).ok_or_else(|| error!(CorruptFile, "{key} must be {kind}, got {value}")),
    }
}

fn required<'a, T>(json: &'a Value, key: &str, kind: &str, read: fn(&'a Value) -> Option<T>) -> Result<T> {
    optional(json, key, kind, read)?.ok_or_else(|| error!(CorruptFile, "{key} is missing"))
}
