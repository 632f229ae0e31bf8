//! Describes a model and the memory that it needs, from its config and headers alone.

use std::path::Path;

use serde::Serialize;

use super::assemble::{WeightSource, weight_bytes};
use super::checkpoint::{Checkpoint, Origin, StoredWeights};
use super::{LlamaConfig, LoadSettings, TensorFiles, TensorReport};
use crate::Result;
use crate::tensor::{DType, KvType, Quantize};
use crate::transformer::cache::KvStore;
use crate::transformer::models::families::{Blueprint, Part};

/// The memory that the loaded weights take, in bytes, at each precision.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct WeightBytes {
    /// As the file has them.
    pub stored: u64,
    /// With [`Quantize::Int8`].
    pub int8: u64,
    /// With [`Quantize::Int4`].
    pub int4: u64,
}

/// The memory that one token takes in the KV cache, in bytes, for each type of cache.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs, reason = "the names are those of KvType")]
pub struct KvBytes {
    pub f32: usize,
    pub f16: usize,
    pub int8: usize,
}

/// A model's shape and needs.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs, reason = "the names are those of ModelSpec")]
pub struct ModelReport {
    pub architecture: String,
    /// The name of the weights' [`super::Format`], or `config` where there are none.
    pub format: &'static str,
    /// Tied weights count once.
    pub parameters: u64,
    pub vocab_size: usize,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub layers: usize,
    pub heads: usize,
    pub kv_heads: usize,
    pub head_dim: usize,
    pub context_length: usize,
    pub weight_bytes: WeightBytes,
    pub kv_bytes_per_token: KvBytes,
    pub tensors: Vec<TensorReport>,
}

/// Describes the model at `path`, which may be a config without weights. What [`super::load`] would refuse for its
/// config or headers is refused here too.
pub fn inspect(path: &Path, settings: &LoadSettings) -> Result<ModelReport> {
    let Checkpoint { origin, family, mut blueprint, files } = Checkpoint::open(path, true)?;
    settings.apply_to(&mut blueprint)?;
    let Some(files) = files else {
        let Origin::Folder { config, .. } = &origin else { unreachable!("a GGUF file has a tensor table") };
        let dtype = match config["dtype"].as_str().or(config["torch_dtype"].as_str()) {
            Some("float16") => DType::F16,
            Some("bfloat16") => DType::BF16,
            _ => DType::F32,
        };
        return report(&blueprint, None, &|_| Ok(dtype));
    };
    let weights =
        StoredWeights::new(&files, family, &mut blueprint, true).map_err(|cause| cause.within(path.display()))?;
    report(&blueprint, Some(&files), &|part| weights.dtype(part))
}

/// Describes the model that [`super::random_model`] would make.
pub fn inspect_config(config: &LlamaConfig, settings: &LoadSettings) -> Result<ModelReport> {
    let mut blueprint = config.blueprint()?;
    settings.apply_to(&mut blueprint)?;
    report(&blueprint, None, &|_| Ok(DType::F32))
}

fn report(
    blueprint: &Blueprint,
    files: Option<&TensorFiles>,
    dtype: &dyn Fn(&Part) -> Result<DType>,
) -> Result<ModelReport> {
    let spec = &blueprint.spec;
    let weights = |quantize| weight_bytes(blueprint, quantize, dtype);
    let kv = |kv_type| KvStore::bytes_per_token(spec, kv_type);
    Ok(ModelReport {
        architecture: spec.architecture.clone(),
        format: files.map_or("config", |files| files.format().name()),
        parameters: blueprint.parameters(),
        vocab_size: spec.vocab_size,
        hidden_size: spec.hidden_size,
        intermediate_size: spec.intermediate_size,
        layers: spec.layers.len(),
        heads: spec.heads,
        kv_heads: spec.kv_heads,
        head_dim: spec.head_dim,
        context_length: spec.context_length,
        weight_bytes: WeightBytes {
            stored: weights(None)?,
            int8: weights(Some(Quantize::Int8))?,
            int4: weights(Some(Quantize::Int4))?,
        },
        kv_bytes_per_token: KvBytes { f32: kv(KvType::F32), f16: kv(KvType::F16), int8: kv(KvType::Int8) },
        tensors: files.map(TensorFiles::reports).unwrap_or_default(),
    })
}
