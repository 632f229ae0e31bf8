//! The tokenizer and the prompts that it reads.

use std::path::Path;
use std::sync::Arc;

use napi::Env;
use napi::bindgen_prelude::{Object, Uint8Array, Uint32Array};
use napi_derive::napi;
use tokenloom_core::error;
use tokenloom_core::transformer::tokenizer::{ChatPrompt, Prompt, Tokenizer};

use crate::boundary::{guarded, in_background};

/// A [`Prompt`]: `ids`, or else `text`.
#[napi(object, object_to_js = false)]
pub struct NativePrompt {
    /// Plain text, or a rendered conversation if there is a `marker`.
    pub text: Option<String>,
    /// The character that marks users' text in a conversation, or an empty string if none was needed.
    pub marker: Option<String>,
    /// Token ids.
    pub ids: Option<Uint32Array>,
}

impl From<NativePrompt> for Prompt {
    fn from(NativePrompt { text, marker, ids }: NativePrompt) -> Self {
        match (ids, text.unwrap_or_default(), marker) {
            (Some(ids), ..) => Self::Ids(ids.to_vec()),
            (None, text, Some(marker)) => Self::Chat(ChatPrompt::new(text, marker.chars().next())),
            (None, text, None) => Self::Text(text),
        }
    }
}

/// A handle to a [`Tokenizer`].
#[napi]
pub struct NativeTokenizer {
    /// Shared with the engine.
    #[napi(skip)]
    pub inner: Arc<Tokenizer>,
}

/// Resolves to the tokenizer of a folder or file.
#[napi]
pub fn open_tokenizer(env: &Env, path: String) -> napi::Result<Object<'_>> {
    in_background(env, move || Ok(NativeTokenizer { inner: Arc::new(Tokenizer::open(Path::new(&path))?) }))
}

#[napi]
impl NativeTokenizer {
    /// See [`Tokenizer::encode`].
    #[napi]
    pub fn encode(&self, text: String, add_special: bool) -> napi::Result<Uint32Array> {
        guarded(|| self.inner.encode(&text, add_special).map(Uint32Array::new))
    }

    /// The ids of a prompt of any number of tokens.
    #[napi]
    pub fn encode_prompt(&self, prompt: NativePrompt) -> napi::Result<Uint32Array> {
        guarded(|| self.inner.encode_prompt(&prompt.into(), usize::MAX).map(Uint32Array::new))
    }

    /// Resolves to the ids of a prompt. See [`Tokenizer::encode_prompt`].
    #[napi]
    pub fn encode_prompt_async<'env>(
        &self,
        env: &'env Env,
        prompt: NativePrompt,
        max_tokens: u32,
    ) -> napi::Result<Object<'env>> {
        let (tokenizer, prompt) = (Arc::clone(&self.inner), Prompt::from(prompt));
        in_background(env, move || tokenizer.encode_prompt(&prompt, max_tokens as usize).map(Uint32Array::new))
    }

    /// See [`Tokenizer::decode`].
    #[napi]
    pub fn decode(&self, ids: &[u32], skip_special: bool) -> napi::Result<String> {
        guarded(|| self.inner.decode(ids, skip_special))
    }

    /// See [`Tokenizer::token_bytes`].
    #[napi]
    pub fn token_bytes(&self, id: u32) -> napi::Result<Uint8Array> {
        guarded(|| Ok(Uint8Array::new(self.inner.token_bytes(id).to_vec())))
    }

    /// See [`Tokenizer::token_id`].
    #[napi]
    pub fn token_id(&self, piece: String) -> napi::Result<Option<u32>> {
        guarded(|| Ok(self.inner.token_id(&piece)))
    }

    /// See [`Tokenizer::is_control`].
    #[napi]
    pub fn is_control(&self, id: u32) -> napi::Result<bool> {
        guarded(|| Ok(self.inner.is_control(id)))
    }

    /// See [`Tokenizer::control_tokens`].
    #[napi]
    pub fn control_tokens(&self) -> napi::Result<Vec<String>> {
        guarded(|| Ok(self.inner.control_tokens()))
    }

    /// See [`Tokenizer::vocab_size`].
    #[napi]
    pub fn vocab_size(&self) -> napi::Result<u32> {
        guarded(|| Ok(self.inner.vocab_size() as u32))
    }

    /// [`Tokenizer::chat`], as JSON.
    #[napi]
    pub fn chat_settings(&self) -> napi::Result<String> {
        guarded(|| serde_json::to_string(self.inner.chat()).map_err(|cause| error!(Internal, "{cause}")))
    }
}
