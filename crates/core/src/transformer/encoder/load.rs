//! Puts an encoder together from the modules of a sentence-transformers checkpoint.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use super::Encoder;
use super::head::{Head, Pooling, Stage};
use super::settings::{Module, Settings, read_modules};
use super::weights::{BertConfig, WeightReader};
use crate::tensor::{Compute, Quantize};
use crate::transformer::files::TensorFiles;
use crate::transformer::files::excerpt;
use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, ensure, error};

/// How to load an [`Encoder`].
#[derive(Clone, Copy, Debug, Default)]
pub struct EncoderSettings {
    /// Quantizes float weights.
    pub quantize: Option<Quantize>,
    /// The most tokens to read of a text, in place of the checkpoint's limit.
    pub max_tokens: Option<usize>,
}

/// Whether `path` is a folder with an encoder, of a supported family or not, rather than a model that generates.
pub fn is_encoder(path: &Path) -> bool {
    let model_type = Settings::read(path, "config.json").and_then(|config| config.get::<String>("model_type"));
    match model_type {
        Ok(Some(name)) => name.contains("bert") || name == "mpnet",
        _ => path.join("modules.json").exists(),
    }
}

impl Encoder {
    /// Loads a sentence-transformers folder. A bare model gets mean pooling, as it does there.
    pub fn load(folder: &Path, settings: &EncoderSettings, compute: &Compute) -> Result<Self> {
        let modules = read_modules(folder)?;
        let model_folder = match modules.first() {
            None => folder,
            Some(module) if module.kind == "Transformer" => &module.folder,
            Some(module) => return Err(unsupported_module(module)),
        };
        let config = BertConfig::new(&Settings::read(model_folder, "config.json")?)?;
        let text = Settings::read_optional(model_folder, "sentence_bert_config.json")?;
        let max_tokens = length_limit(model_folder, &text, settings.max_tokens, config.max_tokens())?;
        let tokenizer = Tokenizer::open(model_folder)?;
        let specials = tokenizer.encode("", true)?.len();
        ensure!(specials > 0, Unsupported, "{}: the tokenizer adds no [CLS] or [SEP] token", folder.display());
        ensure!(
            max_tokens > specials,
            InvalidArgument,
            "a length limit of {max_tokens} tokens leaves no room for text"
        );

        let mut reader = WeightReader { compute, parameters: 0, bytes: 0 };
        let bert = reader.bert(&TensorFiles::open_folder(model_folder)?, &config, max_tokens, settings.quantize)?;
        let (ids, rows) = (tokenizer.vocab_size(), bert.words.rows());
        ensure!(ids <= rows, CorruptFile, "{}: the tokenizer has {ids} tokens, and the model {rows}", folder.display());

        let prompt = default_prompt(folder)?;
        let mut head = Head { pooling: vec![Pooling::Mean], ..Head::default() };
        for (index, module) in modules.iter().enumerate().skip(1) {
            match (index, module.kind.as_str()) {
                (1, "Pooling") => {
                    let pooling = Settings::read(&module.folder, "config.json")?;
                    head.pooling = pooling.pooling()?;
                    if !prompt.is_empty() && pooling.get("include_prompt")? == Some(false) {
                        // All but the token that closes a text.
                        head.skipped_tokens = tokenizer.encode(&prompt, true)?.len() - 1;
                    }
                }
                (2.., "Dense") => head.stages.push(dense(&mut reader, &module.folder, head.dimensions(bert.width()))?),
                (2.., "Normalize") => head.stages.push(Stage::Normalize),
                _ => return Err(unsupported_module(module)),
            }
        }
        Ok(Self {
            architecture: config.architecture,
            max_tokens,
            parameters: reader.parameters,
            weight_bytes: reader.bytes,
            tokenizer: Arc::new(tokenizer),
            prompt,
            lowercase: text.get("do_lower_case")?.unwrap_or(false),
            bert,
            head,
        })
    }
}

fn unsupported_module(Module { kind, folder }: &Module) -> crate::Error {
    let known = "a Transformer, a Pooling, and then any Dense and Normalize";
    error!(Unsupported, "{}: the module {kind} is not supported here; modules.json must list {known}", folder.display())
}

/// The caller's limit, else sentence-transformers' own, else the tokenizer's, and never more than the positions.
pub(super) fn length_limit(folder: &Path, text: &Settings, chosen: Option<usize>, positions: usize) -> Result<usize> {
    if let Some(chosen) = chosen {
        ensure!(
            chosen <= positions,
            InvalidArgument,
            "contextLength is {chosen}, but the model has {positions} positions"
        );
        return Ok(chosen);
    }
    // A tokenizer without a limit says 1e30.
    let stated = match text.get::<f64>("max_seq_length")? {
        None => Settings::read_optional(folder, "tokenizer_config.json")?.get("model_max_length")?,
        limit => limit,
    };
    Ok(stated.map_or(positions, |limit| positions.min(limit as usize)))
}

fn default_prompt(folder: &Path) -> Result<String> {
    let settings = Settings::read_optional(folder, "config_sentence_transformers.json")?;
    let Some(name) = settings.get::<String>("default_prompt_name")? else { return Ok(String::new()) };
    let prompt = settings.get::<HashMap<String, Option<String>>>("prompts")?.and_then(|mut all| all.remove(&name));
    let missing = || error!(CorruptFile, "{}: there is no prompt {}", settings.path.display(), excerpt(&name));
    Ok(prompt.ok_or_else(missing)?.unwrap_or_default())
}

fn dense(reader: &mut WeightReader, folder: &Path, inputs: usize) -> Result<Stage> {
    let config = Settings::read(folder, "config.json")?;
    let path = config.path.display();
    ensure!(config.get("use_residual")? != Some(true), Unsupported, "{path}: use_residual is not supported");
    let activation = config.get::<String>("activation_function")?;
    let tanh = match activation.as_deref().and_then(|class| class.rsplit('.').next()) {
        None | Some("Tanh") => true,
        Some("Identity") => false,
        Some(other) => return Err(error!(Unsupported, "{path}: the activation {} is not supported", excerpt(other))),
    };
    let (shape, has_bias) = ((config.size("out_features")?, inputs), config.get("bias")?.unwrap_or(true));
    Ok(Stage::Dense {
        linear: reader.linear(&TensorFiles::open_folder(folder)?, "linear", shape, has_bias, None)?,
        tanh,
    })
}
