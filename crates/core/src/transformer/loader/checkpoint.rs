//! Opens a model's config and headers, and has its family describe it.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::gguf_config::GgufConfig;
use super::sentence::Pipeline;
use super::sentence_files::model_folder;
use super::settings::LoadSettings;
use super::stored_weights::{Naming, StoredWeights};
use crate::transformer::files::gguf::GgufFile;
use crate::transformer::files::locate::{Location, is_present, locate, missing_weights};
use crate::transformer::files::{TensorFiles, read_json};
use crate::transformer::models::config::Config;
use crate::transformer::models::families;
use crate::transformer::models::family::Family;
use crate::transformer::models::stack::{Blueprint, Stack};
use crate::transformer::sampling::defaults;
use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, ensure};

/// Where the tokenizer and the generation settings are.
pub(super) enum Origin {
    Gguf(GgufFile),
    Folder { folder: PathBuf, config: Value },
}

impl Origin {
    pub fn tokenizer(&self) -> Result<Option<Tokenizer>> {
        match self {
            Self::Folder { folder, .. } => Tokenizer::from_folder(folder),
            Self::Gguf(gguf) => match gguf.string("tokenizer.ggml.model")? {
                None | Some("none" | "no_vocab") => Ok(None),
                Some(_) => Tokenizer::from_gguf(gguf).map(Some).map_err(|cause| cause.within(gguf.path().display())),
            },
        }
    }

    /// In the form of a `generation_config.json`.
    pub fn generation_defaults(&self) -> Result<Value> {
        match self {
            Self::Folder { folder, config } => defaults::of_folder(folder, config),
            Self::Gguf(gguf) => defaults::of_gguf(gguf),
        }
    }
}

/// A model whose config and headers were read.
pub(super) struct Checkpoint {
    pub origin: Origin,
    pub family: &'static Family,
    config: Config,
    /// `None` for a config alone.
    pub files: Option<TensorFiles>,
    /// Set for a model that makes embeddings or ranks documents.
    pub pipeline: Option<Pipeline>,
}

impl Checkpoint {
    /// With `headers_only`, no tensor's values are read, and a config needs no weights beside it.
    pub fn open(path: &Path, settings: &LoadSettings, headers_only: bool) -> Result<(Self, Blueprint)> {
        let (mut checkpoint, mut stack) = match locate(&model_folder(path)?)? {
            Location::Gguf(path) => Self::from_gguf(&path, headers_only)?,
            Location::Folder { folder, config, weights } => Self::from_folder(folder, &config, weights, headers_only)?,
        };
        let Self { origin, family, config, files, .. } = &mut checkpoint;
        let mut pipeline = match origin {
            Origin::Folder { folder, .. } => Pipeline::read(if path.is_dir() { path } else { folder }, folder, &stack)?,
            Origin::Gguf(gguf) => {
                Pipeline::of_gguf(gguf, files.as_ref(), &stack).map_err(|cause| cause.within(gguf.path().display()))?
            }
        };
        if let Some(files) = files.as_ref().filter(|_| stack.tied && !headers_only) {
            // As in `transformers`, a head that differs from the embeddings wins over the config.
            stack.tied = !Naming::new(files, family).has_own_head()?;
        }
        let mut blueprint = match &mut pipeline {
            Some(pipeline) => pipeline.complete(stack, family, config, files.as_mut())?,
            None => stack.with_logits(),
        };
        checkpoint.pipeline = pipeline;
        settings.apply_to(&mut blueprint)?;
        Ok((checkpoint, blueprint))
    }

    fn from_gguf(path: &Path, headers_only: bool) -> Result<(Self, Stack)> {
        let gguf = GgufFile::open(path)?;
        let files = TensorFiles::from_gguf(&gguf)?;
        let described = GgufConfig::read(&gguf, &files, headers_only).and_then(|read| Ok((read.stack()?, read)));
        let (stack, GgufConfig { family, config, .. }) = described.map_err(|cause| cause.within(path.display()))?;
        Ok((Self { origin: Origin::Gguf(gguf), family, config, files: Some(files), pipeline: None }, stack))
    }

    fn from_folder(
        folder: PathBuf,
        config_path: &Path,
        weights: Option<PathBuf>,
        headers_only: bool,
    ) -> Result<(Self, Stack)> {
        let json = read_json(config_path)?;
        let (stack, family, config) = Config::from_json(json.clone())
            .and_then(families::for_config)
            .and_then(|(family, config)| Ok((family.stack(&config)?, family, config)))
            .map_err(|cause| cause.within(config_path.display()))?;
        let adapted =
            ["adapter_model.safetensors", "adapter_model.bin"].iter().any(|name| is_present(&folder.join(name)));
        let advice = "keep it apart from its base model, load that, and pass the adapter to loadAdapter";
        ensure!(!adapted, Unsupported, "{} holds a LoRA adapter; {advice}", folder.display());
        if weights.is_none() && !headers_only {
            return Err(missing_weights(&folder));
        }
        let files = weights.as_deref().map(TensorFiles::open_file).transpose()?;
        Ok((Self { origin: Origin::Folder { folder, config: json }, family, config, files, pipeline: None }, stack))
    }

    /// Finds each part of `blueprint` in `files`, which must hold nothing else that could matter.
    pub fn find_weights<'a>(&'a self, files: &'a TensorFiles, blueprint: &mut Blueprint) -> Result<StoredWeights<'a>> {
        StoredWeights::find(Naming::new(files, self.family), blueprint, self.fp8_block()?)
    }

    /// The rows and columns that share one scale of an FP8 matrix, where the config states them.
    fn fp8_block(&self) -> Result<Option<[usize; 2]>> {
        let Some(quantization) = self.config.object("quantization_config")? else { return Ok(None) };
        let group = quantization.object("config_groups")?.unwrap_or_default().object("group_0")?.unwrap_or_default();
        let stated = quantization
            .counts("weight_block_size")?
            .or(group.object("weights")?.unwrap_or_default().counts("block_structure")?);
        Ok(stated.and_then(|sizes| sizes.try_into().ok()))
    }
}
