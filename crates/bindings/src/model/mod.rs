//! A model and its engine.

pub mod embedding;
pub mod events;
pub mod load;
pub mod request;

use std::sync::Arc;

use adapter::NativeAdapter;
use embedding::{NativeEmbeddingCall, NativeTextOptions};
use events::NativeEvents;
use napi::Env;
use napi::bindgen_prelude::{ObjectFinalize, PromiseRaw, Uint32Array};
use napi_derive::napi;
use request::{NativeCache, NativeRequest};
use submit::listener;
use tokenloom_core::Result;
use tokenloom_core::tensor::Compute;
use tokenloom_core::transformer::engine::{Engine, EngineSettings, Gathering};
use tokenloom_core::transformer::loader::LoadedModel;
use tokenloom_core::transformer::tokenizer::Tokenizer;

use crate::boundary::{guarded, in_background};
use crate::tokenizer::NativeTokenizer;

/// The facade's `ModelInfo`, but for its name.
#[napi(object, object_from_js = false)]
#[derive(Clone)]
#[allow(missing_docs, reason = "the fields are those of the public type")]
pub struct NativeModelInfo {
    pub architecture: String,
    pub parameters: f64,
    pub vocab_size: f64,
    pub context_length: f64,
    pub weight_bytes: f64,
    #[napi(ts_type = "string")]
    pub kernel: &'static str,
    pub threads: u32,
    #[napi(ts_type = "('completion' | 'chat' | 'tools' | 'reasoning' | 'embedding' | 'rerank')[]")]
    pub capabilities: Vec<&'static str>,
}

/// The facade's `ModelStats`.
#[napi(object, object_from_js = false)]
#[allow(missing_docs, reason = "the fields are those of the public type")]
pub struct NativeStats {
    pub running: f64,
    pub waiting: f64,
    pub kv_blocks_used: f64,
    pub kv_blocks_total: f64,
    pub prompt_tokens: f64,
    pub cached_tokens: f64,
    pub generated_tokens: f64,
}

/// An [`Engine`]. Collecting this, or ending its JavaScript thread, closes the engine.
#[napi(custom_finalize)]
pub struct NativeModel {
    engine: Arc<Engine>,
    info: NativeModelInfo,
    dimensions: Option<u32>,
    warnings: Vec<String>,
    tokenizer: Option<Arc<Tokenizer>>,
    generation_defaults: String,
    gathering: Option<Gathering>,
    /// What the garbage collector was told that this holds.
    reported_bytes: i64,
}

#[napi]
impl NativeModel {
    fn start(model: LoadedModel, compute: Compute, settings: &EngineSettings) -> Result<Self> {
        let spec = &model.transformer.spec;
        let (cut, warnings) =
            model.text_settings.as_ref().map(|text| (text.truncate_dim, text.warnings.clone())).unwrap_or_default();
        let dimensions = spec.dimensions().map(|full| cut.map_or(full, |cut| cut.min(full)) as u32);
        let info = NativeModelInfo {
            architecture: spec.architecture.clone(),
            parameters: model.parameters as f64,
            vocab_size: model
                .tokenizer
                .as_ref()
                .filter(|_| dimensions.is_some())
                .map_or(spec.vocab_size, |text| text.vocab_size()) as f64,
            context_length: spec.context_length as f64,
            weight_bytes: model.transformer.weights.bytes() as f64,
            kernel: compute.kernels().name(),
            threads: compute.threads() as u32,
            capabilities: model.capabilities(),
        };
        let (tokenizer, generation_defaults) = (model.tokenizer.clone(), model.generation_defaults.to_string());
        let engine = Arc::new(Engine::start(model, compute, settings)?);
        Ok(Self {
            engine,
            info,
            dimensions,
            warnings,
            tokenizer,
            generation_defaults,
            gathering: None,
            reported_bytes: 0,
        })
    }

    fn report_memory(&mut self, env: &Env, bytes: i64) -> napi::Result<()> {
        env.adjust_external_memory(bytes - std::mem::replace(&mut self.reported_bytes, bytes)).map(drop)
    }

    /// Tells the garbage collector the size of the weights, and returns the facts of the model.
    #[napi(catch_unwind)]
    pub fn open(&mut self, env: &Env) -> napi::Result<NativeModelInfo> {
        self.report_memory(env, self.info.weight_bytes as i64)?;
        Ok(self.info.clone())
    }

    /// The model's tokenizer, if it has one.
    #[napi(catch_unwind)]
    pub fn tokenizer(&self) -> Option<NativeTokenizer> {
        self.tokenizer.clone().map(|inner| NativeTokenizer { inner })
    }

    /// The checkpoint's `generation_config.json`.
    #[napi(catch_unwind)]
    pub fn generation_defaults(&self) -> String {
        self.generation_defaults.clone()
    }

    /// Turns [`Engine::gather`] on or off.
    #[napi(catch_unwind)]
    pub fn gather(&mut self, is_on: bool) {
        self.gathering = is_on.then(|| self.engine.gather());
    }

    /// See [`Engine::submit_forward`]. A cache goes with a batch of one.
    #[napi]
    pub fn forward(
        &self,
        batch: Vec<Uint32Array>,
        cache: Option<&NativeCache>,
        adapter: Option<&NativeAdapter>,
        events: &NativeEvents,
        id: f64,
    ) -> napi::Result<NativeRequest> {
        guarded(|| {
            let cache = cache.map(NativeCache::get).transpose()?;
            let batch: Vec<_> = batch.iter().map(|ids| (&ids[..], cache)).collect();
            let adapter = adapter.map(NativeAdapter::get).transpose()?;
            Ok(NativeRequest {
                handle: self.engine.submit_adapted_forward(&batch, adapter, listener(events, id, false))?,
            })
        })
    }

    /// The length of a vector, if the model makes embeddings.
    #[napi(catch_unwind)]
    pub fn dimensions(&self) -> Option<u32> {
        self.dimensions
    }

    /// What an embedder's or a reranker's files ask for in vain.
    #[napi(catch_unwind)]
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    /// See [`Engine::open_embedding`].
    #[napi]
    pub fn open_embedding(&self, options: NativeTextOptions) -> napi::Result<NativeEmbeddingCall> {
        guarded(|| Ok(NativeEmbeddingCall { call: self.engine.open_embedding(options.into())? }))
    }

    /// See [`Engine::create_cache`].
    #[napi(catch_unwind)]
    pub fn create_cache(&self) -> NativeCache {
        NativeCache { cache: Some(self.engine.create_cache()) }
    }

    /// See [`Engine::stats`].
    #[napi(catch_unwind)]
    pub fn stats(&self) -> NativeStats {
        let stats = self.engine.stats();
        NativeStats {
            running: stats.running as f64,
            waiting: stats.waiting as f64,
            kv_blocks_used: stats.kv_blocks_used as f64,
            kv_blocks_total: stats.kv_blocks_total as f64,
            prompt_tokens: stats.prompt_tokens as f64,
            cached_tokens: stats.cached_tokens as f64,
            generated_tokens: stats.generated_tokens as f64,
        }
    }

    /// Closes the engine at once, and resolves when its memory is freed.
    #[napi(catch_unwind)]
    pub fn dispose<'env>(&mut self, env: &'env Env) -> napi::Result<PromiseRaw<'env, ()>> {
        self.engine.close();
        self.report_memory(env, 0)?;
        let engine = Arc::clone(&self.engine);
        in_background(env, move || {
            engine.shut_down();
            Ok(())
        })
    }
}

impl ObjectFinalize for NativeModel {
    fn finalize(mut self, env: Env) -> napi::Result<()> {
        // A hint that cannot be given, as when the environment is shutting down, is no failure.
        drop(self.report_memory(&env, 0));
        Ok(())
    }
}

// napi reads a class before its methods.
mod adapter;
mod submit;
