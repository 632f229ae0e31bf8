//! Describes an encoder and the memory that it needs, from its config and headers alone.

use std::path::Path;

use super::Encoder;
use super::load::length_limit;
use super::settings::{Settings, read_modules};
use super::weights::{BertConfig, WORDS};
use crate::Result;
use crate::tensor::Quantize;
use crate::transformer::loader::{KvBytes, ModelReport, TensorFiles, WeightBytes};

impl Encoder {
    /// What [`Encoder::load`] would make of a folder.
    pub fn inspect(folder: &Path, max_tokens: Option<usize>) -> Result<ModelReport> {
        let modules = read_modules(folder)?;
        let model_folder = modules.first().map_or(folder, |module| &module.folder);
        let config = BertConfig::new(&Settings::read(model_folder, "config.json")?)?;
        let text = Settings::read_optional(model_folder, "sentence_bert_config.json")?;
        let max_tokens = length_limit(model_folder, &text, max_tokens, config.max_tokens())?;
        let files = TensorFiles::open_folder(model_folder)?;
        let prefix = files.names().find_map(|name| name.strip_suffix(WORDS)).unwrap_or_default();

        // Bytes as stored, with int8 and with int4. The positions in use are kept as f32, with the token type added in.
        let (mut parameters, mut bytes) = (0, [(max_tokens * config.width * size_of::<f32>()) as u64; 3]);
        let mut count = |files: &TensorFiles, name: &str, precisions: &[Option<Quantize>]| -> Result<()> {
            parameters += files.shape(name)?.iter().product::<usize>() as u64;
            for (bytes, quantize) in bytes.iter_mut().zip(precisions) {
                *bytes = bytes.saturating_add(files.loaded_bytes(name, *quantize)?);
            }
            Ok(())
        };
        let [int8, int4] = [Quantize::Int8, Quantize::Int4].map(Some);
        for name in files.names() {
            let Some(inner) = name.strip_prefix(prefix) else { continue };
            if inner == WORDS {
                count(&files, name, &[None, int8, int8])?;
            } else if inner.ends_with("_embeddings.weight") {
                count(&files, name, &[])?;
            } else if inner.contains(".layer.") || inner.starts_with("embeddings.LayerNorm.") {
                count(&files, name, &[None, int8, int4])?;
            }
        }
        for module in modules.iter().filter(|module| module.kind == "Dense") {
            let dense = TensorFiles::open_folder(&module.folder)?;
            dense.names().try_for_each(|name| count(&dense, name, &[None; 3]))?;
        }
        Ok(ModelReport {
            format: files.format().name(),
            parameters,
            vocab_size: files.shape(&format!("{prefix}{WORDS}"))?.first().copied().unwrap_or(0),
            hidden_size: config.width,
            intermediate_size: config.inner_width,
            layers: config.layers,
            heads: config.heads,
            kv_heads: config.heads,
            head_dim: config.width / config.heads,
            context_length: max_tokens,
            weight_bytes: WeightBytes { stored: bytes[0], int8: bytes[1], int4: bytes[2] },
            kv_bytes_per_token: KvBytes { f32: 0, f16: 0, int8: 0 },
            tensors: files.reports(),
            architecture: config.architecture,
        })
    }
}
