//! Embedding models.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use napi::Env;
use napi::bindgen_prelude::{Float32Array, Object, Uint32Array};
use napi_derive::napi;
use tokenloom_core::tensor::Compute;
use tokenloom_core::transformer::encoder::{self, Encoder, EncoderScratch, EncoderSettings};
use tokenloom_core::{Result, error};

use crate::boundary::{guarded, in_background};
use crate::model::NativeModelInfo;
use crate::model::load::NativeLoadOptions;
use crate::tokenizer::NativeTokenizer;

/// See [`encoder::Embeddings`].
#[napi(object, object_from_js = false)]
pub struct NativeEmbeddings {
    /// The vectors, one after another.
    pub values: Float32Array,
    /// Each text's token count.
    pub tokens: Uint32Array,
}

struct Loaded {
    encoder: Encoder,
    compute: Compute,
    scratch: Mutex<EncoderScratch>,
    cancelled: AtomicBool,
}

/// A handle to an [`Encoder`]. The facade runs one call of `embed` at a time.
#[napi]
pub struct NativeEncoder {
    loaded: Option<Arc<Loaded>>,
}

/// Resolves to whether a folder holds an encoder.
#[napi]
pub fn is_encoder(env: &Env, path: String) -> napi::Result<Object<'_>> {
    in_background(env, move || Ok(encoder::is_encoder(Path::new(&path))))
}

/// Resolves to the encoder in a folder.
#[napi]
pub fn load_encoder(env: &Env, path: String, options: NativeLoadOptions) -> napi::Result<Object<'_>> {
    in_background(env, move || {
        let chosen = options.load_settings();
        let settings = EncoderSettings { quantize: chosen.quantize, max_tokens: chosen.context_length };
        let compute = Compute::new(options.threads.map(|threads| threads as usize))?;
        let encoder = Encoder::load(Path::new(&path), &settings, &compute)?;
        let loaded = Loaded { encoder, compute, scratch: Mutex::default(), cancelled: AtomicBool::new(false) };
        Ok(NativeEncoder { loaded: Some(Arc::new(loaded)) })
    })
}

#[napi]
impl NativeEncoder {
    /// Facts about the model.
    #[napi]
    pub fn info(&self) -> napi::Result<NativeModelInfo> {
        guarded(|| {
            let Loaded { encoder, compute, .. } = &**self.loaded()?;
            Ok(NativeModelInfo {
                architecture: encoder.architecture.clone(),
                parameters: encoder.parameters as f64,
                vocab_size: encoder.tokenizer.vocab_size() as f64,
                context_length: encoder.max_tokens as f64,
                weight_bytes: encoder.weight_bytes as f64,
                kernel: compute.kernels().name(),
                threads: compute.threads() as u32,
            })
        })
    }

    /// The length of a vector.
    #[napi]
    pub fn dimensions(&self) -> napi::Result<u32> {
        guarded(|| Ok(self.loaded()?.encoder.dimensions() as u32))
    }

    /// The model's tokenizer.
    #[napi]
    pub fn tokenizer(&self) -> napi::Result<NativeTokenizer> {
        guarded(|| Ok(NativeTokenizer { inner: self.loaded()?.encoder.tokenizer.clone() }))
    }

    /// Resolves to the texts' vectors, or to null if it was cancelled.
    #[napi]
    pub fn embed<'env>(&self, env: &'env Env, texts: Vec<String>) -> napi::Result<Object<'env>> {
        let loaded = guarded(|| self.loaded().cloned())?;
        loaded.cancelled.store(false, Ordering::Relaxed);
        in_background(env, move || {
            let mut scratch = loaded.scratch.lock().unwrap_or_else(PoisonError::into_inner);
            let keep_going = || !loaded.cancelled.load(Ordering::Relaxed);
            let embeddings = loaded.encoder.embed(&loaded.compute, &texts, &mut scratch, &keep_going)?;
            Ok(embeddings.map(|all| NativeEmbeddings { values: all.values.into(), tokens: all.tokens.into() }))
        })
    }

    /// Stops the running call of `embed` between two layers.
    #[napi]
    pub fn cancel(&self) {
        if let Some(loaded) = &self.loaded {
            loaded.cancelled.store(true, Ordering::Relaxed);
        }
    }

    /// Frees the model, once no call is running.
    #[napi]
    pub fn dispose(&mut self) -> napi::Result<()> {
        guarded(|| {
            self.loaded = None;
            Ok(())
        })
    }

    fn loaded(&self) -> Result<&Arc<Loaded>> {
        self.loaded.as_ref().ok_or_else(|| error!(Disposed, "the model was disposed"))
    }
}
