//! Embedding models.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use napi::Env;
use napi::bindgen_prelude::{Float32Array, Object, Uint32Array};
use napi_derive::napi;
use tokenloom_core::tensor::{Compute, Quantize};
use tokenloom_core::transformer::encoder::{self, Encoder, EncoderScratch, EncoderSettings};
use tokenloom_core::{Result, error};

use crate::boundary::{guarded, in_background};
use crate::tokenizer::NativeTokenizer;

/// The load options that concern an encoder. The facade has checked them.
#[napi(object, object_to_js = false)]
pub struct EncoderOptions {
    /// `int8` or `int4`.
    pub quantize: Option<String>,
    /// The most tokens to read of a text.
    pub context_length: Option<f64>,
    /// Compute threads.
    pub threads: Option<f64>,
}

/// The facade's `ModelInfo`, and the length of a vector.
#[napi(object, object_from_js = false)]
#[allow(missing_docs, reason = "the facade documents these fields")]
pub struct EncoderInfo {
    pub architecture: String,
    pub parameters: f64,
    pub vocab_size: f64,
    pub context_length: f64,
    pub weight_bytes: f64,
    pub kernel: String,
    pub threads: f64,
    pub dimensions: f64,
}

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
pub fn load_encoder(env: &Env, path: String, options: EncoderOptions) -> napi::Result<Object<'_>> {
    in_background(env, move || {
        let quantize = options.quantize.map(|name| if name == "int4" { Quantize::Int4 } else { Quantize::Int8 });
        let settings = EncoderSettings { quantize, max_tokens: options.context_length.map(|length| length as usize) };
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
    pub fn info(&self) -> napi::Result<EncoderInfo> {
        guarded(|| {
            let Loaded { encoder, compute, .. } = &**self.loaded()?;
            Ok(EncoderInfo {
                architecture: encoder.architecture.clone(),
                parameters: encoder.parameters as f64,
                vocab_size: encoder.tokenizer.vocab_size() as f64,
                context_length: encoder.max_tokens as f64,
                weight_bytes: encoder.weight_bytes as f64,
                kernel: compute.kernels().name().into(),
                threads: compute.threads() as f64,
                dimensions: encoder.dimensions() as f64,
            })
        })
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
