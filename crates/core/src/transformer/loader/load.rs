//! Loads a whole model: weights, tokenizer and generation settings.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::{Value, json};

use super::LlamaConfig;
use super::assemble::{assemble, check_memory};
use super::checkpoint::{Checkpoint, Origin, StoredWeights};
use super::random::RandomWeights;
use crate::tensor::{ActivationBits, AttentionPattern, Compute, Quantize};
use crate::transformer::files::locate::{file_name, is_present};
use crate::transformer::files::read_json;
use crate::transformer::models::Transformer;
use crate::transformer::models::families::Blueprint;
use crate::transformer::tokenizer::Tokenizer;
use crate::{Error, Result, catch_panic, ensure, error};

const GENERATION_CONFIG: &str = "generation_config.json";
/// Checkpoints with fewer parameters get 16-bit activations unless asked otherwise. At that size rounding to 8 bits
/// changes plain answers, and prompts are quick either way.
const SMALL_MODEL: u64 = 200_000_000;

/// Choices that shape a model as it loads.
#[derive(Clone, Copy, Debug, Default)]
pub struct LoadSettings {
    /// Quantizes float weights. Those that the file has quantized stay as they are.
    pub quantize: Option<Quantize>,
    /// By default 16 for a checkpoint of under 200 million parameters, and otherwise 8.
    pub activation_bits: Option<ActivationBits>,
    /// The longest sequence; by default the model's own.
    pub context_length: Option<usize>,
    /// Sparse attention. It only narrows: a layer whose own window is no wider keeps that.
    pub attention: Option<AttentionPattern>,
}

impl LoadSettings {
    pub(super) fn apply_to(&self, blueprint: &mut Blueprint) -> Result<()> {
        if let Some(length) = self.context_length {
            let longest = blueprint.longest_context;
            let valid = (1..=longest).contains(&length);
            ensure!(valid, InvalidArgument, "contextLength must be from 1 to this model's {longest}, got {length}");
            blueprint.spec.context_length = length;
        }
        let Some(sparse) = self.attention else { return Ok(()) };
        let sees_itself = sparse.window != Some(0) && sparse.blocks.is_none_or(|(size, count)| size > 0 && count > 0);
        ensure!(sparse.causal && sees_itself, InvalidArgument, "attention must be causal, with sizes of 1 or more");
        for layer in &mut blueprint.spec.layers {
            layer.pattern = match (layer.pattern.window, sparse.window) {
                (Some(own), asked) if asked.is_none_or(|asked| own <= asked) => {
                    AttentionPattern { blocks: sparse.blocks, ..layer.pattern }
                }
                _ => sparse,
            };
        }
        Ok(())
    }
}

/// A model, ready for an engine.
pub struct LoadedModel {
    /// Its description and weights.
    pub transformer: Transformer,
    /// `None` for a checkpoint without one, which still runs token ids.
    pub tokenizer: Option<Arc<Tokenizer>>,
    /// Every token that ends generation according to the config, the generation config or the tokenizer.
    pub end_tokens: Vec<u32>,
    /// The object in `generation_config.json`; empty without that file.
    pub generation_defaults: Value,
    /// The number of weights. Tied ones count once.
    pub parameters: u64,
}

/// Gets the model's file name, the bytes of weights that are ready and their total. Returning false cancels the load.
pub type Progress<'a> = dyn Fn(&str, u64, u64) -> bool + Sync + 'a;

/// Loads the model in a folder or a file.
pub fn load(path: &Path, settings: &LoadSettings, compute: &Compute, progress: &Progress) -> Result<LoadedModel> {
    let Checkpoint { origin, family, mut blueprint, files } = Checkpoint::open(path, false)?;
    let files = files.ok_or_else(|| error!(Internal, "a checkpoint was opened without its weights"))?;
    let in_model = |cause: Error| cause.within(path.display());
    settings.apply_to(&mut blueprint)?;
    let source = StoredWeights::new(&files, family, &mut blueprint, false).map_err(in_model)?;
    let total = check_memory(&blueprint, &source, settings.quantize)?;
    let (generation_defaults, mut end_tokens) = generation_settings(&origin)?;

    // A large vocabulary takes as long as a small model's weights, so the two are read side by side.
    let (name, no_tokenizer) = (file_name(path), AtomicBool::new(false));
    let read_tokenizer =
        || catch_panic(|| read_tokenizer(&origin)).inspect_err(|_| no_tokenizer.store(true, Ordering::Relaxed));
    let (weights, tokenizer) = thread::scope(|scope| {
        let reader = thread::Builder::new().name("tokenloom-vocab".into()).spawn_scoped(scope, read_tokenizer);
        let keep_going = |done| !no_tokenizer.load(Ordering::Relaxed) && progress(&name, done, total);
        let weights = assemble(&blueprint, &source, settings.quantize, compute, &keep_going);
        (weights, reader.ok().and_then(|reader| reader.join().ok()).unwrap_or_else(read_tokenizer))
    });
    let (tokenizer, weights) = (tokenizer?.map(Arc::new), weights.map_err(in_model)?);

    end_tokens.extend(tokenizer.iter().flat_map(|tokenizer| tokenizer.end_tokens()));
    end_tokens.retain(|token| (*token as usize) < blueprint.spec.vocab_size);
    end_tokens.sort_unstable();
    end_tokens.dedup();
    let parameters = blueprint.parameters();
    let default_bits = if parameters < SMALL_MODEL { ActivationBits::Sixteen } else { ActivationBits::Eight };
    let activation_bits = settings.activation_bits.unwrap_or(default_bits);
    let transformer = Transformer { spec: blueprint.spec, weights, activation_bits };
    Ok(LoadedModel { transformer, tokenizer, end_tokens, generation_defaults, parameters })
}

fn read_tokenizer(origin: &Origin) -> Result<Option<Tokenizer>> {
    match origin {
        Origin::Folder { folder, .. } => Tokenizer::from_folder(folder),
        Origin::Gguf(gguf) => match gguf.string("tokenizer.ggml.model")? {
            None | Some("none" | "no_vocab") => Ok(None),
            Some(_) => Tokenizer::from_gguf(gguf).map(Some).map_err(|cause| cause.within(gguf.path().display())),
        },
    }
}

/// The generation config, and the end tokens that the checkpoint names outside its tokenizer.
fn generation_settings(origin: &Origin) -> Result<(Value, Vec<u32>)> {
    let (folder, config) = match origin {
        Origin::Folder { folder, config } => (folder, config),
        Origin::Gguf(gguf) => {
            let end_token = gguf.integer("tokenizer.ggml.eos_token_id")?.and_then(|id| u32::try_from(id).ok());
            return Ok((json!({}), Vec::from_iter(end_token)));
        }
    };
    let path = folder.join(GENERATION_CONFIG);
    let generation = if is_present(&path) { read_json(&path)? } else { json!({}) };
    ensure!(generation.is_object(), CorruptFile, "{} is not a JSON object", path.display());
    let mut end_tokens = Vec::new();
    let sources = [("config.json", config), ("config.json", &config["text_config"]), (GENERATION_CONFIG, &generation)];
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
    Ok((generation, end_tokens))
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
    let tokenizer = Tokenizer::bytes(config.vocab_size);
    Ok(LoadedModel {
        end_tokens: tokenizer.end_tokens().to_vec(),
        tokenizer: Some(Arc::new(tokenizer)),
        generation_defaults: json!({}),
        parameters: blueprint.parameters(),
        transformer: Transformer {
            spec: blueprint.spec,
            weights,
            activation_bits: settings.activation_bits.unwrap_or_default(),
        },
    })
}
