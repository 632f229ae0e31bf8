//! Maps the config and the tensors of each BERT-like family onto [`Bert`].

use super::bert::{Bert, BertLayer};
use super::settings::Settings;
use crate::tensor::{Activation, Compute, PackedMatrix, Quantize};
use crate::transformer::files::TensorFiles;
use crate::transformer::files::excerpt;
use crate::transformer::layers::{Linear, Norm, NormKind};
use crate::transformer::memory::ensure_fits;
use crate::{Result, ensure, error};

/// What a family calls things.
struct Names {
    /// Width, inner width, layers, heads and activation in `config.json`.
    config: [&'static str; 5],
    layers: &'static str,
    /// Query, key, value, attention output, up and down.
    linears: [&'static str; 6],
    norms: [&'static str; 2],
}

const BERT: Names = Names {
    config: ["hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "hidden_act"],
    layers: "encoder.layer",
    linears: [
        "attention.self.query",
        "attention.self.key",
        "attention.self.value",
        "attention.output.dense",
        "intermediate.dense",
        "output.dense",
    ],
    norms: ["attention.output.LayerNorm", "output.LayerNorm"],
};

const DISTILBERT: Names = Names {
    config: ["dim", "hidden_dim", "n_layers", "n_heads", "activation"],
    layers: "transformer.layer",
    linears: ["attention.q_lin", "attention.k_lin", "attention.v_lin", "attention.out_lin", "ffn.lin1", "ffn.lin2"],
    norms: ["sa_layer_norm", "output_layer_norm"],
};

pub const WORDS: &str = "embeddings.word_embeddings.weight";

/// The shape of an encoder.
pub struct BertConfig {
    pub architecture: String,
    names: &'static Names,
    positions: usize,
    /// RoBERTa counts positions from just past the id of its padding token.
    first_position: usize,
    pub width: usize,
    pub inner_width: usize,
    pub layers: usize,
    pub heads: usize,
    activation: Activation,
    eps: f32,
}

impl BertConfig {
    pub fn new(config: &Settings) -> Result<Self> {
        let path = config.path.display();
        let unsupported =
            |key: &str, value: &str| error!(Unsupported, "{path}: {key} {} is not supported", excerpt(value));
        let architecture = config.get::<String>("model_type")?.unwrap_or_default();
        let (names, first_position) = match architecture.as_str() {
            "bert" => (&BERT, 0),
            "distilbert" => (&DISTILBERT, 0),
            "roberta" | "xlm-roberta" | "camembert" => {
                (&BERT, config.get::<u16>("pad_token_id")?.unwrap_or(1) as usize + 1)
            }
            other => {
                let (other, known) = (excerpt(other), "bert, distilbert, roberta, xlm-roberta and camembert");
                return Err(error!(
                    Unsupported,
                    "{path}: model_type {other} is not supported; embeddings need {known}"
                ));
            }
        };
        if let Some(kind) = config.get::<String>("position_embedding_type")?.filter(|kind| kind != "absolute") {
            return Err(unsupported("position_embedding_type", &kind));
        }
        ensure!(config.get("is_decoder")? != Some(true), Unsupported, "{path}: is_decoder is not supported");
        let [width, inner_width, layers, heads, activation] = names.config;
        let activation = match config.get::<String>(activation)?.as_deref().unwrap_or("gelu") {
            "gelu" => Activation::GeluErf,
            "gelu_new" | "gelu_pytorch_tanh" | "gelu_fast" => Activation::GeluTanh,
            "relu" => Activation::Relu,
            "silu" | "swish" => Activation::Silu,
            other => return Err(unsupported(activation, other)),
        };
        let (width, heads, positions) =
            (config.size(width)?, config.size(heads)?, config.size("max_position_embeddings")?);
        ensure!(width % heads == 0, CorruptFile, "{path}: a width of {width} cannot be split into {heads} heads");
        ensure!(positions > first_position, CorruptFile, "{path}: pad_token_id leaves no positions");
        let eps = config.get("layer_norm_eps")?.unwrap_or(1e-12);
        ensure!(eps > 0.0 && f32::is_finite(eps), CorruptFile, "{path}: layer_norm_eps must be above 0");
        let (inner_width, layers) = (config.size(inner_width)?, config.size(layers)?);
        Ok(Self { architecture, names, positions, first_position, width, inner_width, layers, heads, activation, eps })
    }

    /// The longest sequence that has position embeddings.
    pub fn max_tokens(&self) -> usize {
        self.positions - self.first_position
    }
}

/// Reads tensors, and counts what it has read.
pub struct WeightReader<'a> {
    pub compute: &'a Compute,
    pub parameters: usize,
    pub bytes: usize,
}

impl WeightReader<'_> {
    /// Reads the encoder, with positions for `max_tokens`.
    pub fn bert(
        &mut self,
        files: &TensorFiles,
        config: &BertConfig,
        max_tokens: usize,
        quantize: Option<Quantize>,
    ) -> Result<Bert> {
        let &BertConfig { names, width, inner_width, heads, activation, eps, .. } = config;
        // A model that was saved with a task's head has the encoder under a prefix, such as `bert.`.
        let prefix = files.names().find_map(|name| name.strip_suffix(WORDS)).unwrap_or_default();
        let vocabulary = files.shape(&format!("{prefix}{WORDS}"))?.first().copied().unwrap_or(0);
        let layer_values = (4 * width + 2 * inner_width) as f64 * width as f64;
        let values = layer_values * config.layers as f64 + vocabulary as f64 * width as f64;
        ensure_fits((values * if quantize.is_some() { 1.125 } else { 4.0 }) as u64, "the embedding model")?;

        // Looking rows up costs no time, and four bits here would cost accuracy.
        let table_format = quantize.map(|_| Quantize::Int8);
        let words = self.matrix(files, &format!("{prefix}{WORDS}"), (vocabulary, width), table_format)?;
        let positions = self.positions(files, prefix, config, max_tokens)?;
        let norm = self.norm(files, &format!("{prefix}embeddings.LayerNorm"), width, eps)?;
        let mut layers = Vec::new();
        for index in 0..config.layers {
            let name = |part: &str| format!("{prefix}{}.{index}.{part}", names.layers);
            let mut linear = |part: usize, shape| self.linear(files, &name(names.linears[part]), shape, true, quantize);
            layers.push(BertLayer {
                query: linear(0, (width, width))?,
                key: linear(1, (width, width))?,
                value: linear(2, (width, width))?,
                attention_output: linear(3, (width, width))?,
                up: linear(4, (inner_width, width))?,
                down: linear(5, (width, inner_width))?,
                attention_norm: self.norm(files, &name(names.norms[0]), width, eps)?,
                output_norm: self.norm(files, &name(names.norms[1]), width, eps)?,
            });
        }
        Ok(Bert { words, positions, norm, layers, heads, activation })
    }

    /// Reads `name.weight`, `[outputs, inputs]`, and `name.bias`.
    pub fn linear(
        &mut self,
        files: &TensorFiles,
        name: &str,
        shape: (usize, usize),
        has_bias: bool,
        quantize: Option<Quantize>,
    ) -> Result<Linear> {
        let weight = self.matrix(files, &format!("{name}.weight"), shape, quantize)?;
        let bias = has_bias.then(|| self.vector(files, &format!("{name}.bias"), shape.0)).transpose()?;
        Ok(Linear { weight, bias })
    }

    fn positions(&mut self, files: &TensorFiles, prefix: &str, config: &BertConfig, count: usize) -> Result<Vec<f32>> {
        let &BertConfig { width, positions, first_position, .. } = config;
        let name = format!("{prefix}embeddings.position_embeddings.weight");
        let (shape, table) = files.tensor(&name)?;
        ensure!(shape == [positions, width], CorruptFile, "{name} has the shape {shape:?}, not [{positions}, {width}]");
        let mut rows = table[first_position * width..][..count * width].to_vec();
        self.parameters += table.len();
        self.bytes += size_of_val(&rows[..]);
        if config.architecture != "distilbert" {
            let name = format!("{prefix}embeddings.token_type_embeddings.weight");
            let (shape, types) = files.tensor(&name)?;
            let fits = matches!(shape[..], [count, columns] if count > 0 && columns == width);
            ensure!(fits, CorruptFile, "{name} has the shape {shape:?}, not rows of {width}");
            rows.chunks_mut(width).for_each(|row| self.compute.kernels().add_scaled(row, 1.0, &types[..width]));
            self.parameters += types.len();
        }
        Ok(rows)
    }

    fn norm(&mut self, files: &TensorFiles, name: &str, width: usize, eps: f32) -> Result<Norm> {
        // The first BERT checkpoints kept TensorFlow's names.
        let is_legacy = files.contains(&format!("{name}.gamma"));
        let parts = if is_legacy { ["gamma", "beta"] } else { ["weight", "bias"] };
        let [weight, bias] = parts.map(|part| self.vector(files, &format!("{name}.{part}"), width));
        Ok(Norm { kind: NormKind::Layer, weight: weight?, bias: Some(bias?), eps })
    }

    fn matrix(
        &mut self,
        files: &TensorFiles,
        name: &str,
        (rows, cols): (usize, usize),
        quantize: Option<Quantize>,
    ) -> Result<PackedMatrix> {
        let matrix = files.matrix(self.compute, name, rows, cols, quantize)?;
        self.parameters += rows * cols;
        self.bytes += matrix.bytes();
        Ok(matrix)
    }

    fn vector(&mut self, files: &TensorFiles, name: &str, len: usize) -> Result<Vec<f32>> {
        self.parameters += len;
        self.bytes += len * size_of::<f32>();
        files.vector(name, len)
    }
}
