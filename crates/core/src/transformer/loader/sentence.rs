//! What stands around the blocks of an embedder or a reranker: the modules of sentence-transformers, a classifier, or
//! what a GGUF file keeps of them.

use std::path::{Path, PathBuf};

use super::sentence_files::{Module, Settings, read_modules};
use super::text_settings::{PairLayout, Ranking, TextSettings, Verdict};
use crate::tensor::Activation;
use crate::transformer::files::gguf::GgufFile;
use crate::transformer::files::{TensorFiles, excerpt};
use crate::transformer::layers::{Map, Pooling, ReadoutSpec, StageSpec};
use crate::transformer::models::config::{Config, GGUF_MARK};
use crate::transformer::models::family::Family;
use crate::transformer::models::stack::{Blueprint, Stack};
use crate::transformer::tokenizer::Tokenizer;
use crate::{Error, Result, ensure, error};

/// GGUF keeps no prompts. These are the published models' for `query` and `document`, by architecture.
const GGUF_PROMPTS: [(&str, [&str; 2]); 3] = [
    ("nomic-bert", ["search_query: ", "search_document: "]),
    ("gemma-embedding", ["task: search result | query: ", "title: none | text: "]),
    ("qwen3", ["Instruct: Given a web search query, retrieve relevant passages that answer the query\nQuery:", ""]),
];
const CLASSIFIER: &str = "cls.output.weight";

pub(super) struct Pipeline {
    pub text: TextSettings,
    /// `None` for a reranker that answers with the logits of a generator.
    vector: Option<ReadoutSpec>,
    /// The folders of modules with weights, each with the role that these get.
    folders: Vec<(String, PathBuf)>,
    /// The class that turns a logit into a score, if sentence-transformers' own settings name one.
    activation: Option<String>,
    /// Where the modules themselves give a pair's logit.
    verdict: Option<Verdict>,
}

impl Pipeline {
    fn new(text: TextSettings, vector: Option<ReadoutSpec>) -> Self {
        Self { text, vector, folders: Vec::new(), activation: None, verdict: None }
    }

    /// `None` for a plain generator. A bare encoder gets mean pooling, as it does in sentence-transformers.
    pub fn read(folder: &Path, model_folder: &Path, stack: &Stack) -> Result<Option<Self>> {
        let modules = read_modules(folder)?;
        let is_bare_reranker = modules.len() < 2 && stack.architecture == "qwen3" && is_named_reranker(folder);
        if stack.is_causal && modules.len() < 2 && !is_bare_reranker {
            return Ok(None);
        }
        let whole = Settings::read_optional(folder, "config_sentence_transformers.json")?;
        let mut pipeline = Self::new(TextSettings::read(&whole, model_folder)?, None);
        (pipeline.activation, pipeline.verdict) =
            (whole.get("activation_fn")?, is_bare_reranker.then_some(Verdict::YesOrNo));
        let mut vector = ReadoutSpec::new(Pooling::Mean, []);
        for (index, module) in modules.iter().enumerate() {
            let (config, role) = (|| Settings::read(&module.folder, "config.json"), format!("dense_{index}"));
            match (index, module.kind.as_str()) {
                (0, "Transformer") | (2.., "Dropout") => {}
                (1, "LogitScore") if stack.is_causal && modules.len() == 2 => {
                    pipeline.verdict = Some(logit_score(&config()?, stack.vocab_size)?);
                }
                (1, "Pooling") => {
                    let config = config()?;
                    (vector.modes, pipeline.text.skips_prompt) =
                        (config.pooling()?, config.get("include_prompt")? == Some(false));
                }
                (2.., "Dense") => vector.stages.extend(dense(&config()?, &role)?),
                (2.., "LayerNorm") => {
                    vector.stages.push(StageSpec::LayerNorm { role: role.clone(), eps: 1e-5, has_bias: true });
                }
                (2.., "Normalize") => vector.stages.push(StageSpec::Map(Map::Normalize)),
                _ => return Err(unsupported_module(module)),
            }
            if matches!(module.kind.as_str(), "Dense" | "LayerNorm") {
                pipeline.folders.push((role, module.folder.clone()));
            }
        }
        let ends_in_one = matches!(vector.stages.last(), Some(StageSpec::Dense { outputs: 1, .. }));
        pipeline.vector = pipeline.verdict.is_none().then_some(vector);
        if ends_in_one && whole.get::<String>("model_type")?.as_deref() == Some("CrossEncoder") {
            pipeline.verdict = Some(Verdict::At(0, None));
        }
        Ok(Some(pipeline))
    }

    /// `None` for a plain generator. The format does not say whether to normalize, and llama.cpp always does.
    pub fn of_gguf(gguf: &GgufFile, files: Option<&TensorFiles>, stack: &Stack) -> Result<Option<Self>> {
        let architecture = gguf.string(GGUF_MARK)?.unwrap_or_default();
        let rows = |name: &str| files?.shape(name).ok()?.first().copied();
        let key = format!("{architecture}.pooling_type");
        let mode = match gguf.integer(&key)? {
            None | Some(..=0) if stack.is_causal => return Ok(None),
            Some(4) if stack.is_causal => Pooling::Last,
            None | Some(..=1 | 4) => Pooling::Mean,
            Some(2) => Pooling::First,
            Some(3) => Pooling::Last,
            Some(other) => return Err(error!(Unsupported, "{key} is {other}, but only 0 to 4 are supported")),
        };
        let (mut text, mut vector) = (TextSettings::default(), ReadoutSpec::new(mode, []));
        for role in ["dense_2", "dense_3"] {
            let has_bias = rows(&format!("{role}.bias")).is_some();
            vector.stages.extend(rows(&format!("{role}.weight")).map(|rows| StageSpec::dense(role, rows, has_bias)));
        }
        if architecture == "gemma-embedding" && vector.stages.is_empty() {
            let (path, flag) = (gguf.path().display(), "--sentence-transformers-dense-modules");
            text.warnings
                .push(format!("{path} lacks the model's Dense layers, so its vectors differ; convert it with {flag}"));
        }
        vector.stages.push(StageSpec::Map(Map::Normalize));
        let prompts = GGUF_PROMPTS.iter().filter(|(known, _)| *known == architecture && rows(CLASSIFIER).is_none());
        let named = prompts.flat_map(|(_, prompts)| ["query", "document"].into_iter().zip(prompts));
        text.prompts = named.map(|(name, text)| (name.to_owned(), (*text).to_owned())).collect();
        Ok(Some(Self::new(text, Some(vector))))
    }

    /// Puts the head on `stack`. The weights of its modules join `files` under the names that GGUF has for them.
    pub fn complete(
        &mut self,
        mut stack: Stack,
        family: &Family,
        config: &Config,
        mut files: Option<&mut TensorFiles>,
    ) -> Result<Blueprint> {
        stack.context_length = stack.context_length.min(self.text.length_limit.unwrap_or(usize::MAX));
        for (role, folder) in &self.folders {
            let Some(files) = &mut files else { break };
            let tensors = TensorFiles::open_folder(folder)?.tensors.into_iter();
            files.add(
                tensors.map(|(name, tensor)| (role.clone() + name.trim_start_matches(char::is_alphabetic), tensor)),
            )?;
        }
        let classifier = match self.verdict {
            Some(_) => None,
            None => classifier(&stack, config, files.as_deref()).unwrap_or_else(|cause| {
                self.text.cannot_rank = Some(cause.message);
                None
            }),
        };
        let is_qwen = stack.architecture == "qwen3";
        let mut blueprint = match self.vector.clone() {
            Some(vector) => {
                let has_norm = vector.stages.iter().any(|stage| matches!(stage, StageSpec::LayerNorm { .. }));
                ensure!(!(has_norm && family.offset_norms), Unsupported, "the module LayerNorm is not supported here");
                self.text.normalizes = matches!(vector.stages.last(), Some(StageSpec::Map(Map::Normalize)));
                stack.with_pooling([vector].into_iter().chain(classifier.clone()).collect())
            }
            None => stack.with_logits(),
        };
        let spec = &mut blueprint.spec;
        let forgets = spec.cache.state_len > 0 || spec.cache.slots.iter().any(|slot| slot.pattern.window.is_some());
        let only_last = "a causal model with sliding or recurrent layers can only pool its last token";
        ensure!(!(forgets && spec.pools_all_rows()), Unsupported, "{only_last}");

        let first = spec.dimensions().unwrap_or(0);
        let of_classifier =
            classifier.map(|_| Verdict::At(first, (spec.output_len(1) == first + 2).then_some(first + 1)));
        if let Some(verdict) = self.verdict.or(of_classifier) {
            let layout = match self.text.template_args {
                _ if is_qwen => PairLayout::Qwen,
                Some(_) => PairLayout::Template,
                None => PairLayout::Tokenizer,
            };
            match self.has_sigmoid(config) {
                Ok(sigmoid) => self.text.ranking = Some(Ranking { layout, verdict, sigmoid }),
                Err(cause) => self.text.cannot_rank = Some(cause.message),
            }
        }
        spec.reranks = self.text.ranking.is_some();
        Ok(blueprint)
    }

    /// As in CrossEncoder, a class from outside PyTorch is passed over.
    fn has_sigmoid(&self, config: &Config) -> Result<bool> {
        let saved = config.object("sentence_transformers")?.unwrap_or_default();
        let of_model = saved.text("activation_fn")?.or(config.text("sbert_ce_default_activation_function")?);
        let class =
            [self.activation.as_deref(), of_model].into_iter().flatten().find(|name| name.starts_with("torch."));
        match class.and_then(|class| class.rsplit('.').next()) {
            None | Some("Sigmoid") => Ok(true),
            Some("Identity") => Ok(false),
            Some(other) => Err(error!(Unsupported, "its activation {} is not supported", excerpt(other))),
        }
    }
}

/// The first Qwen3-Rerankers have the files of a generator, so llama.cpp's converter too goes by the name.
fn is_named_reranker(folder: &Path) -> bool {
    let folder = std::path::absolute(folder).unwrap_or_default();
    let mut names = folder.iter().rev().map(|name| name.to_string_lossy().to_lowercase());
    // The hub's cache has a model in `models--org--name/snapshots/commit`.
    let name = names.next().into_iter().chain(names.nth(1).filter(|name| name.starts_with("models--")));
    { name }.any(|name| name.contains("rerank"))
}

/// The head of a checkpoint that classifies sequences. An error says why it cannot score pairs.
fn classifier(stack: &Stack, config: &Config, files: Option<&TensorFiles>) -> Result<Option<ReadoutSpec>> {
    let labels = if let Some(files) = files.filter(|_| config.is_from_gguf()) {
        let Ok(shape) = files.shape(CLASSIFIER) else { return Ok(None) };
        let labels = shape.iter().product::<usize>() / stack.hidden();
        if stack.is_causal {
            // The converter keeps the head's rows for `yes` and `no`.
            let head = ReadoutSpec::new(Pooling::Last, [StageSpec::dense("cls.output", labels, false)]);
            return Ok((labels == 2).then_some(head));
        }
        let advice = "llama.cpp's converter drops BERT's pooler; load the model's safetensors instead";
        ensure!(files.contains("cls.weight"), Unsupported, "the file lacks the tensor cls.weight: {advice}");
        labels
    } else {
        let class = config.get("architectures").and_then(|classes| classes[0].as_str());
        if !class.is_some_and(|class| class.ends_with("ForSequenceClassification")) {
            return Ok(None);
        }
        let has_head = files.is_none_or(|files| files.names().any(|name| name.starts_with("classifier.")));
        ensure!(has_head, Unsupported, "its weights lack the classifier");
        let listed = config.object("id2label")?.map(|labels| labels.fields().count());
        listed.or(config.count("num_labels")?).unwrap_or(2)
    };
    ensure!(labels == 1, Unsupported, "its classifier has {labels} labels, and a reranker has one");
    ensure!(stack.classifier.is_some(), Unsupported, "the classifier of this family is not supported");
    Ok(stack.classifier.clone())
}

/// Whether `tokenizer` can feed an embedder or a reranker.
pub(super) fn check_tokenizer(tokenizer: Option<&Tokenizer>, Blueprint { spec, .. }: &Blueprint) -> Result<()> {
    let tokenizer =
        tokenizer.ok_or_else(|| error!(NotFound, "there is no tokenizer, and an embedding model needs one"))?;
    let (specials, limit) = (tokenizer.encode("", true)?.len(), spec.context_length);
    ensure!(specials > 0 || spec.is_causal, Unsupported, "the tokenizer adds no [CLS] or [SEP] token");
    ensure!(limit > specials, InvalidArgument, "a length limit of {limit} tokens leaves no room for text");
    // EmbeddingGemma's tokenizer has a token for images, which the model lacks.
    let (ids, rows) = (tokenizer.vocab_size(), spec.vocab_size);
    let fits = (rows..ids).all(|id| tokenizer.is_control(id as u32));
    ensure!(fits, CorruptFile, "the tokenizer has {ids} tokens, and the model {rows}");
    Ok(())
}

fn unsupported_module(Module { kind, folder }: &Module) -> Error {
    let known = "a Transformer, and then a LogitScore, or a Pooling with any Dense, LayerNorm, Dropout and Normalize";
    error!(Unsupported, "{}: the module {kind} is not supported here; modules.json must list {known}", folder.display())
}

fn logit_score(config: &Settings, vocab_size: usize) -> Result<Verdict> {
    let (yes, no) = (config.get::<usize>("true_token_id")?, config.get::<usize>("false_token_id")?);
    let outside = || error!(CorruptFile, "{}: its token ids must be below {vocab_size}", config.path.display());
    Ok(Verdict::At(yes.filter(|yes| no.unwrap_or(0).max(*yes) < vocab_size).ok_or_else(outside)?, no))
}

fn dense(config: &Settings, role: &str) -> Result<impl Iterator<Item = StageSpec> + use<>> {
    let path = config.path.display();
    ensure!(config.get("use_residual")? != Some(true), Unsupported, "{path}: use_residual is not supported");
    let is_on_vector = config.get::<String>("module_input_name")?.is_none_or(|name| name == "sentence_embedding");
    ensure!(is_on_vector, Unsupported, "{path}: module_input_name must be sentence_embedding");
    let class = config.get::<String>("activation_function")?;
    let activation = match class.as_deref().and_then(|class| class.rsplit('.').next()) {
        None | Some("Tanh") => Some(Map::Tanh),
        Some("Identity") => None,
        Some("ReLU") => Some(Map::Activation(Activation::Relu)),
        Some("GELU") => Some(Map::Activation(Activation::GeluErf)),
        Some("SiLU") => Some(Map::Activation(Activation::Silu)),
        Some(other) => return Err(error!(Unsupported, "{path}: the activation {} is not supported", excerpt(other))),
    };
    let linear = StageSpec::dense(role, config.size("out_features")?, config.get("bias")?.unwrap_or(true));
    Ok([linear].into_iter().chain(activation.map(StageSpec::Map)))
}
