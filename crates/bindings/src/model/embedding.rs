//! Calls that make embeddings or rank documents.

use napi::Env;
use napi::JsValue;
use napi::bindgen_prelude::{Float32Array, PromiseRaw, Uint32Array};
use napi_derive::napi;
use tokenloom_core::transformer::engine::{EmbeddingCall, Embeddings, TextOptions};

use crate::boundary::to_js_error;

/// See [`TextOptions`]. The facade has checked them.
#[napi(object, object_to_js = false)]
#[allow(missing_docs, reason = "the fields are those of the public options")]
pub struct NativeTextOptions {
    pub query: Option<String>,
    pub prompt: Option<String>,
    pub prompt_name: Option<String>,
    pub dimensions: Option<f64>,
    pub truncate: Option<bool>,
}

impl From<NativeTextOptions> for TextOptions {
    fn from(NativeTextOptions { query, prompt, prompt_name, dimensions, truncate }: NativeTextOptions) -> Self {
        let dimensions = dimensions.map(|len| len as usize);
        Self { query, prompt, prompt_name, dimensions, must_fit: truncate == Some(false) }
    }
}

/// See [`Embeddings`].
#[napi(object, object_from_js = false)]
pub struct NativeEmbeddings {
    /// The vectors, one after another.
    pub values: Float32Array,
    /// Each text's token count.
    pub tokens: Uint32Array,
}

/// An [`EmbeddingCall`], which is cancelled if this is collected.
#[napi]
pub struct NativeEmbeddingCall {
    pub(super) call: EmbeddingCall,
}

#[napi]
impl NativeEmbeddingCall {
    /// Resolves to the vectors of these texts.
    #[napi(catch_unwind)]
    pub fn add<'env>(&self, env: &'env Env, texts: Vec<String>) -> napi::Result<PromiseRaw<'env, NativeEmbeddings>> {
        let (deferred, promise) = env.create_deferred()?;
        let convert = |Embeddings { values, tokens }| NativeEmbeddings { values: values.into(), tokens: tokens.into() };
        self.call.add(texts, move |result| deferred.resolve(move |_| result.map(convert).map_err(to_js_error)));
        Ok(PromiseRaw::new(env.raw(), promise.raw()))
    }

    /// Frees the call's place in the queue, and fails the texts that are on their way.
    #[napi(catch_unwind)]
    pub fn close(&self) {
        self.call.cancel();
    }
}
