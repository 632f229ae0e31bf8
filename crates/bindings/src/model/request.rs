//! A request's options, and the handles of open requests and caches.

use napi::bindgen_prelude::{Float32Array, Uint32Array};
use napi_derive::napi;
use tokenloom_core::transformer::chat::{AnswerOptions, ToolChoice};
use tokenloom_core::transformer::engine::{Input, KvCache, Request, RequestHandle};
use tokenloom_core::transformer::grammar::GrammarSpec;
use tokenloom_core::transformer::sampling::SamplingSettings;
use tokenloom_core::{Result, error};

use crate::boundary::guarded;

/// A [`Request`] without its input. The facade has checked the numbers and filled in the defaults.
#[napi(object, object_to_js = false)]
#[allow(missing_docs, reason = "the fields are those of the core types")]
pub struct NativeGenerationOptions {
    pub max_new_tokens: Option<f64>,
    pub min_new_tokens: f64,
    pub max_reasoning_tokens: Option<f64>,
    pub temperature: f64,
    pub top_k: f64,
    pub top_p: f64,
    pub min_p: f64,
    pub repetition_penalty: f64,
    pub presence_penalty: f64,
    pub frequency_penalty: f64,
    pub biased_tokens: Uint32Array,
    pub biases: Float32Array,
    pub allowed_tokens: Option<Uint32Array>,
    pub banned_first: Uint32Array,
    #[napi(ts_type = "readonly (readonly number[])[]")]
    pub banned_runs: Vec<Vec<u32>>,
    pub bad_words: Vec<String>,
    pub no_repeat_ngram_size: f64,
    pub seed: Option<i64>,
    pub logprobs: Option<u32>,
    #[napi(ts_type = "readonly string[]")]
    pub stop: Vec<String>,
    pub include_stop: bool,
    pub stop_tokens: Uint32Array,
    pub ignore_eos: bool,
    pub speculate: bool,
    pub keep_control: bool,
    pub json_schema: Option<String>,
    pub regex: Option<String>,
    #[napi(ts_type = "'auto' | 'none' | 'required' | 'named'")]
    pub tool_mode: String,
    /// The tools that may be called, if not all may.
    pub tool_names: Option<Vec<String>>,
    pub is_single_call: bool,
}

impl NativeGenerationOptions {
    pub(super) fn into_request(self, input: Input) -> Request {
        let sampling = SamplingSettings {
            logit_bias: self.biased_tokens.iter().copied().zip(self.biases.iter().copied()).collect(),
            repetition_penalty: self.repetition_penalty as f32,
            presence_penalty: self.presence_penalty as f32,
            frequency_penalty: self.frequency_penalty as f32,
            allowed_tokens: self.allowed_tokens.map(|tokens| tokens.to_vec()),
            banned_first: self.banned_first.to_vec(),
            banned_runs: self.banned_runs,
            no_repeat_ngram_size: self.no_repeat_ngram_size as usize,
            temperature: self.temperature as f32,
            top_k: self.top_k as usize,
            top_p: self.top_p as f32,
            min_p: self.min_p as f32,
            seed: self.seed.map(i64::cast_unsigned),
            logprobs: self.logprobs.map(|count| count as usize),
        };
        let answer = AnswerOptions {
            grammar: self.json_schema.map(GrammarSpec::JsonSchema).or(self.regex.map(GrammarSpec::Regex)),
            tool_choice: match (self.tool_mode.as_str(), self.tool_names) {
                ("named", Some(names)) => ToolChoice::Named(names.concat()),
                (mode, Some(names)) => ToolChoice::Allowed { names, is_required: mode == "required" },
                ("none", None) => ToolChoice::None,
                ("required", None) => ToolChoice::Required,
                _ => ToolChoice::Auto,
            },
            is_single_call: self.is_single_call,
            max_reasoning_tokens: self.max_reasoning_tokens.map(|limit| limit as usize),
        };
        Request {
            max_new_tokens: self.max_new_tokens.map(|limit| limit as usize),
            min_new_tokens: self.min_new_tokens as usize,
            sampling,
            bad_words: self.bad_words,
            stop: self.stop,
            include_stop: self.include_stop,
            stop_tokens: self.stop_tokens.to_vec(),
            ignore_eos: self.ignore_eos,
            answer,
            keep_control: self.keep_control,
            speculate: self.speculate,
            ..Request::new(input)
        }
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
