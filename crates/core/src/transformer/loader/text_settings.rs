//! How an embedder or a reranker reads its texts, and what is made of its head's output.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value};

use super::sentence_files::Settings;
use crate::transformer::files::excerpt;
use crate::transformer::tokenizer::Side;
use crate::{Result, ensure, error};

/// The names that the first module's settings have had. The first file that has a field counts.
const MODULE_FILES: [&str; 7] = ["bert", "roberta", "distilbert", "camembert", "albert", "xlm-roberta", "xlnet"];
/// Saved arguments of `transformers` that leave the results as they are, or that are followed here.
#[rustfmt::skip]
const KNOWN_ARGUMENTS: [&str; 13] = [
    "trust_remote_code", "dtype", "torch_dtype", "attn_implementation", "device_map", "add_pooling_layer", "use_fast",
    "padding", "padding_side", "pad_to_multiple_of", "model_max_length", "max_length", "truncation_side",
];

/// The settings that go with an embedder or a reranker.
#[derive(Clone, Debug, Default)]
pub struct TextSettings {
    /// What may go before a text, by name.
    pub prompts: BTreeMap<String, String>,
    /// Goes before each text, unless the caller names another.
    pub default_prompt: String,
    /// Whether the prompt's tokens are left out of the pooling.
    pub skips_prompt: bool,
    /// Whether texts are put in lower case.
    pub lowercase: bool,
    /// Where a long text is cut, if not where the tokenizer says.
    pub side: Option<Side>,
    /// The most tokens that are read of a text, if the checkpoint says.
    pub length_limit: Option<usize>,
    /// Vectors are cut to this length, and not normalized again.
    pub truncate_dim: Option<usize>,
    /// Whether the head ends by normalizing.
    pub normalizes: bool,
    /// Set for a reranker.
    pub ranking: Option<Ranking>,
    /// Why a model with a classifier is no reranker.
    pub cannot_rank: Option<String>,
    /// The variables of the chat template, if texts go through it.
    pub template_args: Option<Map<String, Value>>,
    /// What the checkpoint asks for, and does not get.
    pub warnings: Vec<String>,
}

/// How a reranker scores a query and a document.
#[derive(Clone, Copy, Debug)]
pub struct Ranking {
    /// How the two become one sequence.
    pub layout: PairLayout,
    /// Where the logit is.
    pub verdict: Verdict,
    /// Whether the score is the logit's sigmoid, rather than the logit.
    pub sigmoid: bool,
}

/// How a query and a document become one sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PairLayout {
    /// Between the tokenizer's special tokens.
    Tokenizer,
    /// As messages of the roles `query` and `document`.
    Template,
    /// The same, or in Qwen3-Reranker's prompt if the template does not know those roles.
    Qwen,
}

/// Where a reranker's logit is in its head's output.
#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    /// At the first index, less what is at the second.
    At(usize, Option<usize>),
    /// At the token `yes`, less the token `no`.
    YesOrNo,
}

impl TextSettings {
    /// From the settings of the whole checkpoint, and those in the folder of its first module.
    pub(super) fn read(whole: &Settings, model_folder: &Path) -> Result<Self> {
        let mut files = MODULE_FILES.iter().map(|name| format!("sentence_{name}_config.json"));
        let mut module = Settings::read_optional(model_folder, &files.next().unwrap_or_default())?;
        while let Some(name) = files.next().filter(|_| module.is_empty()) {
            module = Settings::read_optional(model_folder, &name)?;
        }
        let either = |old, new| Some(module.part(old)).filter(|part| !part.is_empty()).unwrap_or(module.part(new));
        let (tokenizer, processing) = (either("tokenizer_args", "processor_kwargs"), module.part("processing_kwargs"));
        let (common, text) = (processing.part("common"), processing.part("text"));

        // A tokenizer without a limit says 1e30.
        let stated = [(&common, "max_length"), (&text, "max_length"), (&tokenizer, "model_max_length")];
        let mut length_limit = None;
        for (settings, key) in stated.into_iter().chain([(&module, "max_seq_length")]) {
            length_limit = length_limit.or(settings.get::<f64>(key)?);
        }
        if length_limit.is_none() {
            length_limit = Settings::read_optional(model_folder, "tokenizer_config.json")?.get("model_max_length")?;
        }
        let arguments = [either("model_args", "model_kwargs"), either("config_args", "config_kwargs")];
        let unknown = arguments.iter().chain([&tokenizer, &common, &text]).flat_map(Settings::keys);
        let warn = |key: &str| format!("{}: the argument {} is ignored", module.path.display(), excerpt(key));

        let saved = whole.get::<BTreeMap<String, Option<String>>>("prompts")?.unwrap_or_default();
        // sentence-transformers knows these two names in every model.
        let named = ["query", "document"].map(|name| (name.to_owned(), None)).into_iter().chain(saved);
        let prompts: BTreeMap<_, _> = named.map(|(name, text)| (name, text.unwrap_or_default())).collect();
        let path = whole.path.display();
        let default_prompt = whole.get::<String>("default_prompt_name")?.map(|name| {
            prompts
                .get(&name)
                .cloned()
                .ok_or_else(|| error!(CorruptFile, "{path}: there is no prompt {}", excerpt(&name)))
        });
        let truncate_dim = whole.get::<usize>("truncate_dim")?;
        ensure!(truncate_dim != Some(0), CorruptFile, "{path}: truncate_dim must be 1 or more");
        let side = tokenizer.get::<String>("truncation_side")?;
        let has_messages = !module.part("modality_config").part("message").is_empty();
        Ok(Self {
            default_prompt: default_prompt.transpose()?.unwrap_or_default(),
            lowercase: module.get("do_lower_case")?.unwrap_or(false),
            side: side.map(|side| if side == "left" { Side::Left } else { Side::Right }),
            length_limit: length_limit.map(|limit| limit as usize),
            template_args: has_messages.then_some(processing.get("chat_template")?.unwrap_or_default()),
            warnings: unknown.filter(|key| !KNOWN_ARGUMENTS.contains(key)).map(warn).collect(),
            prompts,
            truncate_dim,
            ..Self::default()
        })
    }

    /// The prompt that a call asks for.
    pub fn prompt(&self, given: Option<String>, name: Option<&str>) -> Result<String> {
        let (None, Some(name)) = (&given, name) else {
            return Ok(given.unwrap_or_else(|| self.default_prompt.clone()));
        };
        self.prompts.get(name).cloned().ok_or_else(|| {
            let known = self.prompts.keys().map(|name| excerpt(name)).collect::<Vec<_>>().join(", ");
            let advice = if known.is_empty() { "it names none, so give its text as prompt" } else { "it has " };
            error!(InvalidArgument, "promptName: the model has no prompt \"{}\"; {advice}{known}", excerpt(name))
        })
    }
}
