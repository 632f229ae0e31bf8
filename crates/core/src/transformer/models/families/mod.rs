//! Model families. Each turns a config into a [`Blueprint`], and says what its checkpoints call their tensors.

mod blueprint;
mod config;
mod decoder;
mod gemma;
mod gpt2;
mod llama;
mod names;
mod phi3;
mod qwen;
mod rope;

pub(crate) use blueprint::{Blueprint, Part, Role};
pub(crate) use config::Config;
pub(crate) use names::{GGUF_NAMES, Names};

use crate::transformer::files::excerpt;
use crate::{Result, error};

static FAMILIES: &[Family] =
    &[llama::LLAMA, llama::MISTRAL, qwen::QWEN2, qwen::QWEN3, gemma::GEMMA2, gemma::GEMMA3, phi3::PHI3, gpt2::GPT2];

/// A family of decoder-only models.
pub(crate) struct Family {
    /// The values of `model_type` in `config.json`. The first is the family's name.
    model_types: &'static [&'static str],
    /// The value of `general.architecture` in GGUF.
    pub gguf_architecture: &'static str,
    /// Whether llama.cpp's converter reorders query and key rows, to make rotary pairs neighbours.
    pub gguf_interleaves_rope: bool,
    /// The names of its tensors in `transformers`.
    pub names: &'static Names,
    /// A JSON object with what its config class in `transformers` assumes for absent fields.
    defaults: &'static str,
    /// Adds to a config from GGUF what llama.cpp knows without a key.
    pub complete_gguf: fn(&mut Config) -> Result<()>,
    /// Reads a config, with the defaults filled in.
    describe: fn(&Config) -> Result<Blueprint>,
}

impl Family {
    fn for_model_type(model_type: &str) -> Result<&'static Self> {
        FAMILIES.iter().find(|family| family.model_types.contains(&model_type)).ok_or_else(|| {
            let supported = FAMILIES.iter().map(|family| family.model_types[0]).collect::<Vec<_>>().join(", ");
            error!(Unsupported, "the model type \"{}\" is not supported, only {supported}", excerpt(model_type))
        })
    }

    /// Where families share an architecture, the first of them.
    pub fn for_gguf(architecture: &str) -> Result<&'static Self> {
        FAMILIES.iter().find(|family| family.gguf_architecture == architecture).ok_or_else(|| {
            let mut supported: Vec<_> = FAMILIES.iter().map(|family| family.gguf_architecture).collect();
            supported.dedup();
            let (name, supported) = (excerpt(architecture), supported.join(", "));
            error!(Unsupported, "the architecture \"{name}\" is not supported, only {supported}")
        })
    }

    pub fn blueprint(&self, mut config: Config) -> Result<Blueprint> {
        config.fill_in(self.defaults)?;
        config.refuse_unimplemented()?;
        let mut blueprint = (self.describe)(&config)?;
        blueprint.spec.architecture = self.model_types[0].to_owned();
        Ok(blueprint)
    }
}
