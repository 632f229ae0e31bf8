//! The tokenizer, and the conversations that it renders.

use std::path::Path;
use std::sync::Arc;

use napi::Env;
use napi::bindgen_prelude::{ObjectFinalize, PromiseRaw, Uint8Array, Uint32Array};
use napi_derive::napi;
use tokenloom_core::transformer::chat::{Answer, CallPiece, Conversation};
use tokenloom_core::transformer::tokenizer::{ChatPrompt, Prompt, Tokenizer};

use crate::boundary::{guarded, in_background};

/// A handle to a [`Tokenizer`].
#[napi]
pub struct NativeTokenizer {
    /// Shared with the engine.
    #[napi(skip)]
    pub inner: Arc<Tokenizer>,
}

/// Resolves to the tokenizer of a folder or file.
#[napi]
pub fn open_tokenizer(env: &Env, path: String) -> napi::Result<PromiseRaw<'_, NativeTokenizer>> {
    in_background(env, move || Ok(NativeTokenizer { inner: Arc::new(Tokenizer::open(Path::new(&path))?) }))
}

#[napi]
impl NativeTokenizer {
    /// See [`Tokenizer::encode`].
    #[napi]
    pub fn encode(&self, text: String, add_special: bool) -> napi::Result<Uint32Array> {
        guarded(|| self.inner.encode(&text, add_special).map(Uint32Array::new))
    }

    /// Resolves to the ids of a text. See [`Tokenizer::encode_prompt`], which always adds the special tokens.
    #[napi]
    pub fn encode_async<'env>(
        &self,
        env: &'env Env,
        text: String,
        add_special: bool,
        max_tokens: u32,
    ) -> napi::Result<PromiseRaw<'env, Uint32Array>> {
        let (tokenizer, max_tokens) = (Arc::clone(&self.inner), max_tokens as usize);
        in_background(env, move || {
            let ids = match add_special {
                true => tokenizer.encode_prompt(&Prompt::Text(text), max_tokens),
                false => tokenizer.encode_chat(&ChatPrompt::new(text, None), max_tokens),
            };
            ids.map(Uint32Array::new)
        })
    }

    /// See [`Tokenizer::decode`].
    #[napi]
    pub fn decode(&self, ids: &[u32], skip_special: bool) -> napi::Result<String> {
        guarded(|| self.inner.decode(ids, skip_special))
    }

    /// Resolves to what [`Tokenizer::decode`] gives.
    #[napi]
    pub fn decode_async<'env>(
        &self,
        env: &'env Env,
        ids: &[u32],
        skip_special: bool,
    ) -> napi::Result<PromiseRaw<'env, String>> {
        let (tokenizer, ids) = (Arc::clone(&self.inner), ids.to_vec());
        in_background(env, move || tokenizer.decode(&ids, skip_special))
    }

    /// See [`Conversation::from_json`].
    #[napi(catch_unwind)]
    pub fn conversation(&self, env: &Env, json: String) -> napi::Result<NativeConversation> {
        // It will also hold its prompt and the ids of that.
        let reported_bytes = 4 * json.len() as i64;
        env.adjust_external_memory(reported_bytes)?;
        let inner = Arc::new(Conversation::from_json(Arc::clone(&self.inner), json));
        Ok(NativeConversation { inner, reported_bytes })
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

    /// See [`Tokenizer::vocab_size`].
    #[napi]
    pub fn vocab_size(&self) -> napi::Result<u32> {
        guarded(|| Ok(self.inner.vocab_size() as u32))
    }

    /// The source of the template for a conversation with or without tools.
    #[napi(catch_unwind)]
    pub fn chat_template(&self, with_tools: bool) -> Option<String> {
        self.inner.chat().template(with_tools).map(String::from)
    }

    /// See [`Tokenizer::warnings`].
    #[napi(catch_unwind)]
    pub fn warnings(&self) -> Vec<String> {
        self.inner.warnings().to_vec()
    }
}

/// A [`CallPiece`].
#[napi(object, object_from_js = false)]
#[allow(missing_docs, reason = "the fields are those of the core type")]
pub struct NativeCallPiece {
    pub index: u32,
    pub id: Option<String>,
    pub name: Option<String>,
    pub arguments: String,
}

impl From<CallPiece> for NativeCallPiece {
    fn from(CallPiece { index, id, name, arguments }: CallPiece) -> Self {
        Self { index: index as u32, id, name, arguments }
    }
}

/// An [`Answer`].
#[napi(object, object_from_js = false)]
#[allow(missing_docs, reason = "the fields are those of the core type")]
pub struct NativeAnswer {
    pub text: String,
    pub reasoning: String,
    pub tool_calls: Vec<NativeCallPiece>,
}

/// A handle to a [`Conversation`].
#[napi(custom_finalize)]
pub struct NativeConversation {
    pub(crate) inner: Arc<Conversation>,
    /// What the garbage collector was told that this holds.
    reported_bytes: i64,
}

#[napi]
impl NativeConversation {
    /// See [`Conversation::text`].
    #[napi]
    pub fn text(&self) -> napi::Result<String> {
        guarded(|| self.inner.text())
    }

    /// The ids of a prompt of any number of tokens.
    #[napi]
    pub fn encode(&self) -> napi::Result<Uint32Array> {
        guarded(|| self.inner.encode(usize::MAX).map(Uint32Array::new))
    }

    /// Resolves to what [`Conversation::encode`] gives.
    #[napi]
    pub fn encode_async<'env>(&self, env: &'env Env, max_tokens: u32) -> napi::Result<PromiseRaw<'env, Uint32Array>> {
        let conversation = Arc::clone(&self.inner);
        in_background(env, move || conversation.encode(max_tokens as usize).map(Uint32Array::new))
    }

    /// See [`Conversation::parse_response`].
    #[napi]
    pub fn parse_response(&self, text: String) -> napi::Result<NativeAnswer> {
        let Answer { text, reasoning, tool_calls } = guarded(|| self.inner.parse_response(&text))?;
        Ok(NativeAnswer { text, reasoning, tool_calls: tool_calls.into_iter().map(Into::into).collect() })
    }
}

impl ObjectFinalize for NativeConversation {
    fn finalize(self, env: Env) -> napi::Result<()> {
        // A hint that cannot be given, as when the environment is shutting down, is no failure.
        drop(env.adjust_external_memory(-self.reported_bytes));
        Ok(())
    }
}
