//! A request's options, and the handles of open requests and caches.

use napi_derive::napi;
use tokenloom_core::transformer::engine::{KvCache, Request, RequestHandle};
use tokenloom_core::transformer::grammar::GrammarSpec;
use tokenloom_core::transformer::sampling::SamplingSettings;
use tokenloom_core::transformer::tokenizer::Prompt;
use tokenloom_core::{Result, error};

use crate::boundary::guarded;

/// A [`GrammarSpec`].
#[napi(object, object_to_js = false)]
pub struct NativeGrammar {
    /// `jsonSchema`, `regex` or `lark`.
    pub kind: String,
    /// The grammar's text.
    pub source: String,
}

/// A [`Request`] without its prompt. The facade has checked the numbers and filled in the defaults.
#[napi(object, object_to_js = false)]
#[allow(missing_docs, reason = "the fields are those of the core type")]
pub struct NativeGenerationOptions {
    pub max_new_tokens: Option<f64>,
    pub temperature: f64,
    pub top_k: f64,
    pub top_p: f64,
    pub min_p: f64,
    pub repetition_penalty: f64,
    pub presence_penalty: f64,
    pub frequency_penalty: f64,
    pub biased_tokens: Vec<u32>,
    pub biases: Vec<f64>,
    pub seed: Option<i64>,
    pub logprobs: Option<u32>,
    pub stop: Vec<String>,
    pub ignore_eos: bool,
    pub speculate: bool,
    pub grammar: Option<NativeGrammar>,
    pub keep_control: bool,
}

impl NativeGenerationOptions {
    pub(super) fn into_request(self, prompt: Prompt) -> Request {
        let sampling = SamplingSettings {
            logit_bias: self.biased_tokens.into_iter().zip(self.biases.into_iter().map(|bias| bias as f32)).collect(),
            repetition_penalty: self.repetition_penalty as f32,
            presence_penalty: self.presence_penalty as f32,
            frequency_penalty: self.frequency_penalty as f32,
            temperature: self.temperature as f32,
            top_k: self.top_k as usize,
            top_p: self.top_p as f32,
            min_p: self.min_p as f32,
            seed: self.seed.map(i64::cast_unsigned),
            logprobs: self.logprobs.map(|count| count as usize),
            ..SamplingSettings::default()
        };
        let grammar = self.grammar.map(|NativeGrammar { kind, source }| match kind.as_str() {
            "jsonSchema" => GrammarSpec::JsonSchema(source),
            "regex" => GrammarSpec::Regex(source),
            _ => GrammarSpec::Lark(source),
        });
        let Self { stop, ignore_eos, speculate, keep_control, .. } = self;
        let max_new_tokens = self.max_new_tokens.map(|limit| limit as usize);
        Request { prompt, max_new_tokens, sampling, stop, ignore_eos, grammar, keep_control, speculate }
    }
}

/// A [`RequestHandle`]. The request is cancelled if this is collected.
#[napi]
pub struct NativeRequest {
    pub(super) handle: RequestHandle,
}

#[napi]
impl NativeRequest {
    /// See [`RequestHandle::cancel`].
    #[napi(catch_unwind)]
    pub fn cancel(&self) {
        self.handle.cancel();
    }

    /// See [`RequestHandle::mark_read`].
    #[napi(catch_unwind)]
    pub fn mark_read(&self, tokens: u32) {
        self.handle.mark_read(tokens as usize);
    }
}

/// A [`KvCache`], until it is disposed.
#[napi]
pub struct NativeCache {
    pub(super) cache: Option<KvCache>,
}

#[napi]
impl NativeCache {
    pub(super) fn get(&self) -> Result<&KvCache> {
        self.cache.as_ref().ok_or_else(|| error!(Disposed, "the cache was disposed"))
    }

    /// The number of tokens that it holds.
    #[napi(catch_unwind)]
    pub fn length(&self) -> u32 {
        self.cache.as_ref().map_or(0, |cache| cache.len() as u32)
    }

    /// See [`KvCache::truncate`].
    #[napi]
    pub fn truncate(&self, length: f64) -> napi::Result<()> {
        guarded(|| self.get()?.truncate(length as usize))
    }

    /// Gives its pages back.
    #[napi(catch_unwind)]
    pub fn dispose(&mut self) {
        self.cache = None;
    }
}
