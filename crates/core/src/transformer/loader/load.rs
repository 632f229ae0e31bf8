//! Loads a whole model: weights, tokenizer and generation settings.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::{Value, json};

use super::adapter::AdapterBase;
use super::assemble::{assemble, check_memory};
use super::checkpoint::{Checkpoint, Origin};
use super::random::{LlamaConfig, RandomWeights};
use super::sentence::check_tokenizer;
use super::settings::LoadSettings;
use super::text_settings::TextSettings;
use super::weight_cache::WeightCache;
use crate::tensor::{ActivationBits, Compute};
use crate::transformer::chat;
use crate::transformer::files::locate::file_name;
use crate::transformer::models::{ModelSpec, Transformer, families};
use crate::transformer::tokenizer::Tokenizer;
use crate::{Error, Result, catch_panic, ensure, error};

/// Causal checkpoints with fewer parameters get 16-bit activations unless asked otherwise. At that size rounding to 8
/// bits changes plain answers, and prompts are quick either way.
const SMALL_MODEL: u64 = 200_000_000;

/// A model, ready for an engine.
pub struct LoadedModel {
    /// Its description and weights.
    pub transformer: Transformer,
    /// `None` for a checkpoint without one, which still runs token ids.
    pub tokenizer: Option<Arc<Tokenizer>>,
    /// Every token that ends generation according to the config, the generation config or the tokenizer.
    pub end_tokens: Vec<u32>,
    /// The checkpoint's settings for generating, in the form of a `generation_config.json`.
    pub generation_defaults: Value,
    /// Set for a model that makes embeddings or ranks documents.
    pub text_settings: Option<TextSettings>,
    /// The number of weights. Tied ones count once.
    pub parameters: u64,
    /// What looked wrong in its files, or could not be done as asked.
    pub warnings: Vec<String>,
    /// See [`Self::use_draft`].
    pub(crate) draft: Option<Box<LoadedModel>>,
    pub(crate) adapter_base: AdapterBase,
}

impl LoadedModel {
    /// Which of `completion`, `chat`, `tools`, `reasoning`, `embedding` and `rerank` it offers.
    pub fn capabilities(&self) -> Vec<&'static str> {
        capabilities(&self.transformer.spec, self.tokenizer.as_deref())
    }

    /// Puts Jinja `source` in the place of the checkpoint's chat template.
    pub fn use_chat_template(&mut self, source: String) -> Result<()> {
        let tokenizer =
            self.tokenizer.as_mut().filter(|_| self.transformer.spec.dimensions().is_none()).and_then(Arc::get_mut);
        let no_use = || error!(InvalidArgument, "chatTemplate needs a model that generates text and has a tokenizer");
        chat::use_template(tokenizer.ok_or_else(no_use)?, source)
    }
}

pub(super) fn capabilities(spec: &ModelSpec, tokenizer: Option<&Tokenizer>) -> Vec<&'static str> {
    match spec.dimensions() {
        Some(_) => vec![if spec.reranks { "rerank" } else { "embedding" }],
        None if spec.reranks => vec!["completion", "rerank"],
        None => ["completion"].into_iter().chain(tokenizer.into_iter().flat_map(chat::capabilities)).collect(),
    }
}

/// Gets the model's file name, the bytes of weights that are ready and their total. Returning false cancels the load.
pub type Progress<'a> = dyn Fn(&str, u64, u64) -> bool + Sync + 'a;

/// Loads the model in a folder or a file.
pub fn load(path: &Path, settings: &LoadSettings, compute: &Compute, progress: &Progress) -> Result<LoadedModel> {
    let (checkpoint, mut blueprint) = Checkpoint::open(path, settings, false)?;
    let Checkpoint { origin, files, pipeline, .. } = &checkpoint;
    let files = files.as_ref().ok_or_else(|| error!(Internal, "a checkpoint was opened without its weights"))?;
    let in_model = |cause: Error| cause.within(path.display());
    let source = checkpoint.find_weights(files, &mut blueprint).map_err(in_model)?;
    let total = check_memory(&blueprint, &source, settings.quantize)?;
    let generation_defaults =
        if blueprint.spec.dimensions().is_some() { json!({}) } else { origin.generation_defaults()? };
    let mut warnings = files.find_gaps()?;
    let mut end_tokens = stated_end_tokens(origin, &generation_defaults)?;

    let is_unchanged = || match origin {
        Origin::Gguf(gguf) => gguf.ensure_unchanged().and(files.ensure_unchanged()),
        Origin::Folder { .. } => files.ensure_unchanged(),
    };

    // A large vocabulary takes as long as a small model's weights, so the two are read side by side.
    let (name, no_tokenizer) = (file_name(path), AtomicBool::new(false));
    let read_tokenizer =
        || catch_panic(|| origin.tokenizer()).inspect_err(|_| no_tokenizer.store(true, Ordering::Relaxed));
    let (weights, tokenizer) = thread::scope(|scope| {
        let reader = thread::Builder::new().name("tokenloom-vocab".into()).spawn_scoped(scope, read_tokenizer);
        let keep_going = |done| !no_tokenizer.load(Ordering::Relaxed) && progress(&name, done, total);
        let weights = match &settings.weight_cache {
            Some(folder) => WeightCache::new(folder, (origin, files), &blueprint, &source, settings.quantize)
                .and_then(|cache| cache.load(compute, &keep_going, &is_unchanged)),
            None => assemble(&blueprint, &source, settings.quantize, compute, &keep_going).map(|all| (all, None, None)),
        };
        (weights, reader.ok().and_then(|reader| reader.join().ok()).unwrap_or_else(read_tokenizer))
    });
    is_unchanged()?;
    let (tokenizer, (weights, mapped_from, warning)) = (tokenizer?.map(Arc::new), weights.map_err(in_model)?);
    warnings.extend(warning);
    if pipeline.is_some() {
        check_tokenizer(tokenizer.as_deref(), &blueprint).map_err(in_model)?;
    }

    end_tokens.extend(tokenizer.iter().flat_map(|tokenizer| tokenizer.end_tokens()));
    end_tokens.retain(|token| (*token as usize) < blueprint.spec.vocab_size);
    end_tokens.sort_unstable();
    end_tokens.dedup();
    let parameters = blueprint.parameters();
    // Vectors are stored and compared across machines, so float weights must give them exactly on every CPU.
    let is_float_embedder = pipeline.is_some() && !weights.has_block_formats();
    let is_delicate = is_float_embedder || (parameters < SMALL_MODEL && blueprint.spec.is_causal);
    let activation_bits =
        settings.activation_bits.unwrap_or(if is_delicate { ActivationBits::Sixteen } else { ActivationBits::Eight });
    let transformer = Transformer { spec: blueprint.spec, weights, activation_bits, mapped_from };
    let text_settings = pipeline.as_ref().map(|pipeline| pipeline.text.clone());
    let adapter_base = AdapterBase::new(checkpoint.family, matches!(origin, Origin::Gguf(_)), blueprint.parts);
    Ok(LoadedModel {
        transformer,
        tokenizer,
        end_tokens,
        generation_defaults,
        text_settings,
        parameters,
        warnings,
        draft: None,
        adapter_base,
    })
}

/// The end tokens that the checkpoint names outside its tokenizer.
fn stated_end_tokens(origin: &Origin, generation: &Value) -> Result<Vec<u32>> {
    let (folder, config) = match origin {
        Origin::Folder { folder, config } => (folder, config),
        Origin::Gguf(gguf) => {
            return Ok(Vec::from_iter(
                gguf.integer("tokenizer.ggml.eos_token_id")?.and_then(|id| u32::try_from(id).ok()),
            ));
        }
    };
    let mut end_tokens = Vec::new();
    let sources =
        [("config.json", config), ("config.json", &config["text_config"]), ("generation_config.json", generation)];
    for (file, fields) in sources {
        let ids = &fields["eos_token_id"];
        for id in ids.as_array().map_or(std::slice::from_ref(ids), Vec::as_slice).iter().filter(|id| !id.is_null()) {
            let id = id.as_f64().filter(|id| id.fract() == 0.0);
            let id = id.ok_or_else(|| {
                error!(CorruptFile, "{}: eos_token_id must hold whole numbers", folder.join(file).display())
            })?;
            // Some configs say -1 for none.
            end_tokens.extend(u32::try_from(id as i64));
        }
    }
    Ok(end_tokens)
}

/// A Llama with seeded random F32 weights and a byte tokenizer. The weights do not depend on the CPU or the threads.
pub fn random_model(
    config: &LlamaConfig,
    seed: u64,
    settings: &LoadSettings,
    compute: &Compute,
) -> Result<LoadedModel> {
    let (mut blueprint, source) = (config.blueprint()?, RandomWeights { seed });
    ensure!(config.vocab_size >= 256, InvalidArgument, "vocabSize must be 256 or more, got {}", config.vocab_size);
    settings.apply_to(&mut blueprint)?;
    check_memory(&blueprint, &source, settings.quantize)?;
    let weights = assemble(&blueprint, &source, settings.quantize, compute, &|_| true)?;
    let (tokenizer, activation_bits) =
        (Tokenizer::bytes(config.vocab_size), settings.activation_bits.unwrap_or_default());
    Ok(LoadedModel {
        end_tokens: tokenizer.end_tokens().to_vec(),
        tokenizer: Some(Arc::new(tokenizer)),
        generation_defaults: json!({}),
        text_settings: None,
        warnings: Vec::new(),
        draft: None,
        parameters: blueprint.parameters(),
        transformer: Transformer { spec: blueprint.spec, weights, activation_bits, mapped_from: None },
        adapter_base: AdapterBase::new(families::for_gguf("llama")?, false, blueprint.parts),
    })
}
