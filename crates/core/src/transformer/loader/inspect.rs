//! Describes a model and the memory that it needs, from its config and headers alone.

use std::path::Path;

use serde::Serialize;
use serde_json::{Value, json};

use super::assemble::{WeightSource, weight_bytes};
use super::checkpoint::{Checkpoint, Origin};
use super::load::capabilities;
use super::random::LlamaConfig;
use super::settings::LoadSettings;
use crate::Result;
use crate::tensor::{DType, KvType, Quantize};
use crate::transformer::files::{TensorFiles, TensorReport};
use crate::transformer::layers::Mechanism;
use crate::transformer::models::stack::Blueprint;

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

/// A model's shape and needs. Where layers differ in size, it has those of the first.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs, reason = "the names are those of config.json")]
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
    /// 0 for a dense model.
    pub experts: usize,
    pub experts_per_token: usize,
    pub context_length: usize,
    pub weight_bytes: WeightBytes,
    pub kv_bytes_per_token: KvBytes,
    /// What each sequence's recurrent state takes, whatever its length.
    pub state_bytes: usize,
    /// Those of chat are left out unless the tokenizer was read.
    pub capabilities: Vec<&'static str>,
    pub generation_defaults: Value,
    pub tensors: Vec<TensorReport>,
}

/// Describes the model at `path`, which may be a config without weights. What [`super::load`] would refuse for its
/// config or headers is refused here too.
pub fn inspect(path: &Path, settings: &LoadSettings) -> Result<ModelReport> {
    describe(path, settings, false)
}

/// Like [`inspect`], but it also reads the tokenizer, to tell the capabilities of its chat template.
pub fn inspect_with_chat(path: &Path, settings: &LoadSettings) -> Result<ModelReport> {
    describe(path, settings, true)
}

fn describe(path: &Path, settings: &LoadSettings, with_chat: bool) -> Result<ModelReport> {
    let (checkpoint, mut blueprint) = Checkpoint::open(path, settings, true)?;
    let Checkpoint { origin, files, .. } = &checkpoint;
    let shape = if let Some(files) = files {
        let weights = checkpoint.find_weights(files, &mut blueprint).map_err(|cause| cause.within(path.display()))?;
        report(&blueprint, Some(files), &|index| weights.dtype(index))
    } else {
        let Origin::Folder { config, .. } = origin else { unreachable!("a GGUF file has a tensor table") };
        let stated =
            [config, &config["text_config"]].into_iter().flat_map(|fields| [&fields["dtype"], &fields["torch_dtype"]]);
        let dtype = match { stated }.find_map(Value::as_str) {
            Some("float16") => DType::F16,
            Some("bfloat16") => DType::BF16,
            _ => DType::F32,
        };
        report(&blueprint, None, &|_| dtype)
    };
    let tokenizer = if with_chat { origin.tokenizer().ok().flatten() } else { None };
    let generation_defaults = origin.generation_defaults().unwrap_or(json!({}));
    Ok(ModelReport { capabilities: capabilities(&blueprint.spec, tokenizer.as_ref()), generation_defaults, ..shape })
}

/// Describes the model that [`super::random_model`] would make.
pub fn inspect_config(config: &LlamaConfig, settings: &LoadSettings) -> Result<ModelReport> {
    let mut blueprint = config.blueprint()?;
    settings.apply_to(&mut blueprint)?;
    Ok(report(&blueprint, None, &|_| DType::F32))
}

fn report(blueprint: &Blueprint, files: Option<&TensorFiles>, dtype: &dyn Fn(usize) -> DType) -> ModelReport {
    let spec = &blueprint.spec;
    let (mut attention, mut inner, mut experts) = (None, None, None);
    for block in &spec.blocks {
        match &block.mechanism {
            Mechanism::Attention(own) => {
                attention = attention.or(Some((own.spec.heads, own.spec.kv_heads, own.spec.head_dim)))
            }
            Mechanism::LatentAttention(own) => attention = attention.or(Some((own.spec.heads, 1, own.spec.latent_dim))),
            Mechanism::FeedForward(own) => inner = inner.or(Some(own.spec.inner)),
            Mechanism::Experts(own) => experts = experts.or(Some(own.spec)),
            _ => {}
        }
    }
    let (heads, kv_heads, head_dim) = attention.unwrap_or_default();
    let weights = |quantize| weight_bytes(blueprint, quantize, dtype);
    let kv = |kv_type| spec.cache.bytes_per_token(kv_type);
    ModelReport {
        architecture: spec.architecture.clone(),
        format: files.map_or("config", |files| files.format().name()),
        parameters: blueprint.parameters(),
        vocab_size: spec.vocab_size,
        hidden_size: spec.embedding.width,
        intermediate_size: experts.map(|experts| experts.expert.inner).or(inner).unwrap_or(0),
        layers: blueprint.layers,
        heads,
        kv_heads,
        head_dim,
        experts: experts.map_or(0, |experts| experts.count),
        experts_per_token: experts.map_or(0, |experts| experts.chosen),
        context_length: spec.context_length,
        weight_bytes: WeightBytes {
            stored: weights(None),
            int8: weights(Some(Quantize::Int8)),
            int4: weights(Some(Quantize::Int4)),
        },
        kv_bytes_per_token: KvBytes { f32: kv(KvType::F32), f16: kv(KvType::F16), int8: kv(KvType::Int8) },
        state_bytes: spec.cache.state_bytes(),
        capabilities: capabilities(spec, None),
        generation_defaults: json!({}),
        tensors: files.map(TensorFiles::reports).unwrap_or_default(),
    }
}
