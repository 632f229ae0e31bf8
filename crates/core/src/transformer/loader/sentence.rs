//! What sentence-transformers puts around a model: how texts are prepared, and the modules of the head.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::sentence_files::{Module, Settings, read_modules};
use crate::transformer::files::{TensorFiles, excerpt};
use crate::transformer::layers::{Part, Pooling, Stage};
use crate::transformer::models::stack::{Blueprint, Stack};
use crate::transformer::tokenizer::Tokenizer;
use crate::{Error, Result, ensure, error};

/// How an embedding model reads a text.
#[derive(Clone, Debug, Default)]
pub struct TextSettings {
    /// Goes before each text.
    pub prompt: String,
    /// Whether the prompt's tokens count in the pooling.
    pub pools_prompt: bool,
    /// Whether texts are put in lower case.
    pub lowercase: bool,
}

/// A module after the pooling.
enum Step {
    Dense { folder: PathBuf, outputs: usize, has_bias: bool, tanh: bool },
    Normalize,
}

pub(super) struct Pipeline {
    pub text: TextSettings,
    /// The most tokens that are read of a text, if the checkpoint says.
    length_limit: Option<usize>,
    pooling: Vec<Pooling>,
    steps: Vec<Step>,
}

impl Pipeline {
    /// A bare model gets mean pooling, as it does in sentence-transformers.
    pub fn read(folder: &Path, model_folder: &Path) -> Result<Self> {
        let model = Settings::read_optional(model_folder, "sentence_bert_config.json")?;
        // A tokenizer without a limit says 1e30.
        let length_limit = match model.get::<f64>("max_seq_length")? {
            None => Settings::read_optional(model_folder, "tokenizer_config.json")?.get("model_max_length")?,
            limit => limit,
        };
        let lowercase = model.get("do_lower_case")?.unwrap_or(false);
        let text = TextSettings { prompt: default_prompt(folder)?, pools_prompt: true, lowercase };
        let mut pipeline = Self {
            text,
            length_limit: length_limit.map(|limit| limit as usize),
            pooling: vec![Pooling::Mean],
            steps: Vec::new(),
        };
        for (index, module) in read_modules(folder)?.into_iter().enumerate() {
            match (index, module.kind.as_str()) {
                (0, "Transformer") => {}
                (1, "Pooling") => {
                    let pooling = Settings::read(&module.folder, "config.json")?;
                    (pipeline.pooling, pipeline.text.pools_prompt) =
                        (pooling.pooling()?, pooling.get("include_prompt")? != Some(false));
                }
                (2.., "Dense") => pipeline.steps.push(dense(module.folder)?),
                (2.., "Normalize") => pipeline.steps.push(Step::Normalize),
                _ => return Err(unsupported_module(&module)),
            }
        }
        Ok(pipeline)
    }

    /// Puts the head on `stack`. The weights of its modules join `files` under the names that GGUF has for them.
    pub fn complete(&self, mut stack: Stack, mut files: Option<&mut TensorFiles>) -> Result<Blueprint> {
        stack.context_length = stack.context_length.min(self.length_limit.unwrap_or(usize::MAX));
        let role = |index: usize| format!("dense_{}", index + 2);
        for (index, step) in self.steps.iter().enumerate() {
            if let (Step::Dense { folder, .. }, Some(files)) = (step, &mut files) {
                let tensors = TensorFiles::open_folder(folder)?.tensors.into_iter();
                files.add(tensors.map(|(name, tensor)| (role(index) + name.trim_start_matches("linear"), tensor)))?;
            }
        }
        Ok(stack.with_pooling(self.pooling.clone(), |inventory, mut inputs| {
            let stage = |(index, step): (usize, &Step)| match *step {
                Step::Dense { outputs, has_bias, tanh, .. } => {
                    let part = Part::new(role(index), outputs, std::mem::replace(&mut inputs, outputs));
                    Stage::Dense { linear: inventory.linear(part.bias(has_bias).exact()), tanh }
                }
                Step::Normalize => Stage::Normalize,
            };
            self.steps.iter().enumerate().map(stage).collect()
        }))
    }
}

/// Whether `tokenizer` can feed an embedding model.
pub(super) fn check_tokenizer(tokenizer: Option<&Tokenizer>, Blueprint { spec, .. }: &Blueprint) -> Result<()> {
    let tokenizer =
        tokenizer.ok_or_else(|| error!(NotFound, "there is no tokenizer, and an embedding model needs one"))?;
    let (specials, limit) = (tokenizer.encode("", true)?.len(), spec.context_length);
    ensure!(specials > 0, Unsupported, "the tokenizer adds no [CLS] or [SEP] token");
    ensure!(limit > specials, InvalidArgument, "a length limit of {limit} tokens leaves no room for text");
    let (ids, rows) = (tokenizer.vocab_size(), spec.vocab_size);
    ensure!(ids <= rows, CorruptFile, "the tokenizer has {ids} tokens, and the model {rows}");
    Ok(())
}

fn unsupported_module(Module { kind, folder }: &Module) -> Error {
    let known = "a Transformer, a Pooling, and then any Dense and Normalize";
    error!(Unsupported, "{}: the module {kind} is not supported here; modules.json must list {known}", folder.display())
}

fn default_prompt(folder: &Path) -> Result<String> {
    let settings = Settings::read_optional(folder, "config_sentence_transformers.json")?;
    let Some(name) = settings.get::<String>("default_prompt_name")? else { return Ok(String::new()) };
    let prompt = settings.get::<HashMap<String, Option<String>>>("prompts")?.and_then(|mut all| all.remove(&name));
    let missing = || error!(CorruptFile, "{}: there is no prompt {}", settings.path.display(), excerpt(&name));
    Ok(prompt.ok_or_else(missing)?.unwrap_or_default())
}

fn dense(folder: PathBuf) -> Result<Step> {
    let config = Settings::read(&folder, "config.json")?;
    let path = config.path.display();
    ensure!(config.get("use_residual")? != Some(true), Unsupported, "{path}: use_residual is not supported");
    let activation = config.get::<String>("activation_function")?;
    let tanh = match activation.as_deref().and_then(|class| class.rsplit('.').next()) {
        None | Some("Tanh") => true,
        Some("Identity") => false,
        Some(other) => return Err(error!(Unsupported, "{path}: the activation {} is not supported", excerpt(other))),
    };
    Ok(Step::Dense {
        folder,
        outputs: config.size("out_features")?,
        has_bias: config.get("bias")?.unwrap_or(true),
        tanh,
    })
}
