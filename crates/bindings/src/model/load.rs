//! Loads a model on a thread of its own, and starts its engine.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use napi::Env;
use napi::bindgen_prelude::PromiseRaw;
use napi_derive::napi;
use tokenloom_core::tensor::{ActivationBits, AttentionPattern, Compute, KvType, Quantize};
use tokenloom_core::transformer::engine::EngineSettings;
use tokenloom_core::transformer::loader::{LoadSettings, LoadedModel, load, random_model};
use tokenloom_core::{Result, ensure, error};

use super::NativeModel;
use super::events::{NativeEvent, NativeEvents};
use crate::boundary::in_background;

/// The facade's `attention` option.
#[napi(object, object_to_js = false)]
#[allow(missing_docs, reason = "the fields are those of the public option")]
pub struct NativeAttention {
    pub window: Option<u32>,
    pub sinks: Option<u32>,
    pub block_size: Option<u32>,
    pub blocks: Option<u32>,
}

/// The facade's `draft` option, with its source resolved.
#[napi(object, object_to_js = false)]
pub struct NativeDraft {
    /// Without one, the draft is the model itself.
    pub path: Option<String>,
    /// As for the model.
    pub quantize: Option<String>,
}

fn quantize(name: Option<&str>) -> Option<Quantize> {
    name.map(|name| if name == "int4" { Quantize::Int4 } else { Quantize::Int8 })
}

/// The facade's `LoadOptions`, which it has checked.
#[napi(object, object_to_js = false)]
#[allow(missing_docs, reason = "the fields are those of the public options")]
pub struct NativeLoadOptions {
    pub quantize: Option<String>,
    pub activation_bits: Option<u32>,
    pub context_length: Option<u32>,
    pub kv_type: Option<String>,
    pub cache_bytes: Option<f64>,
    pub max_sequences: Option<f64>,
    pub max_queue: Option<f64>,
    pub prefix_cache: Option<bool>,
    pub attention: Option<NativeAttention>,
    pub threads: Option<u32>,
    pub chat_template: Option<String>,
    pub draft: Option<NativeDraft>,
    pub weight_cache: Option<String>,
}

impl NativeLoadOptions {
    /// The options that shape the model.
    pub fn load_settings(&self) -> LoadSettings {
        let size = |value: u32| value as usize;
        LoadSettings {
            quantize: quantize(self.quantize.as_deref()),
            activation_bits: self
                .activation_bits
                .map(|bits| if bits == 16 { ActivationBits::Sixteen } else { ActivationBits::Eight }),
            context_length: self.context_length.map(size),
            weight_cache: self.weight_cache.as_ref().map(PathBuf::from),
            attention: self.attention.as_ref().map(|attention| AttentionPattern {
                window: attention.window.map(size),
                sinks: attention.sinks.map_or(0, size),
                blocks: attention.block_size.map(size).zip(attention.blocks.map(size)),
                ..AttentionPattern::CAUSAL
            }),
        }
    }

    /// The options that shape the engine.
    pub fn engine_settings(&self) -> EngineSettings {
        let default = EngineSettings::default();
        EngineSettings {
            kv_type: match self.kv_type.as_deref() {
                Some("f32") => KvType::F32,
                Some("int8") => KvType::Int8,
                _ => KvType::F16,
            },
            cache_bytes: self.cache_bytes.map(|bytes| bytes as u64),
            max_sequences: self.max_sequences.map_or(default.max_sequences, |count| count as usize),
            max_queue: self.max_queue.map_or(default.max_queue, |count| count as usize),
            prefix_cache: self.prefix_cache.unwrap_or(default.prefix_cache),
        }
    }

    fn start(
        self,
        make: impl Fn(&LoadSettings, &Compute) -> Result<LoadedModel>,
        warn: impl FnMut(String),
    ) -> Result<NativeModel> {
        let compute = Compute::new(self.threads.map(|threads| threads as usize))?;
        let (mut model, settings) = (make(&self.load_settings(), &compute)?, self.engine_settings());
        self.chat_template.map_or(Ok(()), |source| model.use_chat_template(source))?;
        if let Some(NativeDraft { path, quantize: name }) = self.draft {
            // A guess need not be exact.
            let (quantize, activation_bits) = (quantize(name.as_deref()), Some(ActivationBits::Eight));
            let weight_cache = self.weight_cache.map(PathBuf::from);
            let own = LoadSettings { quantize, activation_bits, weight_cache, ..LoadSettings::default() };
            let draft = match &path {
                Some(path) => {
                    load(Path::new(path), &own, &compute, &|_, _, _| true).map_err(|cause| cause.within("the draft"))?
                }
                None => make(&own, &compute)?,
            };
            let is_smaller = draft.transformer.weights.bytes() < model.transformer.weights.bytes();
            ensure!(
                path.is_some() || is_smaller,
                InvalidArgument,
                "the model is quantized already, so its draft needs a source"
            );
            model.use_draft(draft)?;
        }
        model.warnings.drain(..).for_each(warn);
        NativeModel::start(model, compute, &settings)
    }
}

/// One load of a checkpoint. It stops if this is cancelled or collected.
#[napi]
#[derive(Default)]
pub struct NativeLoad {
    cancelled: Arc<AtomicBool>,
}

#[napi]
impl NativeLoad {
    /// A load that has not started.
    #[napi(constructor)]
    pub fn new() -> Self {
        Self::default()
    }

    /// Resolves to the model at `path`. Progress goes to `events` under `id`.
    #[napi]
    pub fn run<'env>(
        &self,
        env: &'env Env,
        path: String,
        options: NativeLoadOptions,
        events: &NativeEvents,
        id: f64,
    ) -> napi::Result<PromiseRaw<'env, NativeModel>> {
        let (cancelled, queue) = (Arc::clone(&self.cancelled), Arc::clone(&events.queue));
        let warnings = Arc::clone(&queue);
        let warn =
            move |text| warnings.push(NativeEvent { id, kind: "warning", text: Some(text), ..NativeEvent::default() });
        let progress = move |file: &str, loaded: u64, total: u64| {
            let (text, loaded, total) = (Some(file.to_owned()), Some(loaded as f64), Some(total as f64));
            queue.push(NativeEvent { id, kind: "progress", text, loaded, total, ..NativeEvent::default() });
            !cancelled.load(Ordering::Relaxed)
        };
        in_background(env, move || {
            options.start(|settings, compute| load(Path::new(&path), settings, compute, &progress), warn)
        })
    }

    /// Makes the load fail soon.
    #[napi]
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

impl Drop for NativeLoad {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// Resolves to a Llama with random weights. `config` is a `LlamaConfig` as JSON.
///
/// With `faulty`, which the public API never sets, a layer refers to a rotary embedding that does not exist. Every
/// forward pass then panics, which is the only way for a test to see what a panic does to the process.
#[napi]
pub fn create_model(
    env: &Env,
    config: String,
    seed: i64,
    options: NativeLoadOptions,
    faulty: bool,
) -> napi::Result<PromiseRaw<'_, NativeModel>> {
    in_background(env, move || {
        let config = serde_json::from_str(&config).map_err(|cause| error!(InvalidArgument, "the config: {cause}"))?;
        options.start(
            |settings, compute| {
                let mut model = random_model(&config, seed.cast_unsigned(), settings, compute)?;
                if faulty {
                    model.transformer.spec.ropes.clear();
                }
                Ok(model)
            },
            drop,
        )
    })
}
