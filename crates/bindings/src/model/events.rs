//! News from native threads, on its way to JavaScript.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use napi::Status;
use napi::bindgen_prelude::{Float32Array, Function};
use napi::threadsafe_function::{ThreadsafeFunction, ThreadsafeFunctionCallMode};
use napi_derive::napi;
use tokenloom_core::transformer::engine::{Chunk, Event, FinishReason, Summary};

use crate::tokenizer::NativeCallPiece;

/// One of the likeliest tokens at a position.
#[napi(object, object_from_js = false)]
pub struct NativeAlternative {
    /// Its id.
    pub token: u32,
    /// Its log-probability.
    pub logprob: f64,
}

/// The facade's `TokenLogprob`.
#[napi(object, object_from_js = false)]
pub struct NativeLogprob {
    /// The chosen token.
    pub token: u32,
    /// Its log-probability.
    pub logprob: f64,
    /// The likeliest tokens.
    pub top: Vec<NativeAlternative>,
}

/// A [`Summary`].
#[napi(object, object_from_js = false)]
#[allow(missing_docs, reason = "the fields are those of the core type")]
pub struct NativeSummary {
    #[napi(ts_type = "'stop' | 'tool_calls' | 'length' | 'cancelled'")]
    pub reason: &'static str,
    pub prompt_tokens: u32,
    pub cached_tokens: u32,
    pub completion_tokens: u32,
    pub reasoning_tokens: u32,
    pub first_token_ms: f64,
    pub total_ms: f64,
    pub tokens_per_second: f64,
}

/// An [`Event`], or the progress of a load. `src/generation/events.ts` says which fields each kind has.
#[napi(object, object_from_js = false)]
#[derive(Default)]
#[allow(missing_docs, reason = "the fields are those of the core type")]
pub struct NativeEvent {
    pub id: f64,
    pub kind: &'static str,
    pub text: Option<String>,
    pub reasoning: Option<String>,
    pub tool_calls: Option<Vec<NativeCallPiece>>,
    pub stop: Option<String>,
    pub prompt_tokens: Option<u32>,
    pub warnings: Option<Vec<String>>,
    pub tokens: Option<Vec<u32>>,
    pub logprobs: Option<Vec<NativeLogprob>>,
    pub summary: Option<NativeSummary>,
    pub index: Option<u32>,
    pub logits: Option<Float32Array>,
    pub code: Option<&'static str>,
    pub loaded: Option<f64>,
    pub total: Option<f64>,
}

impl From<Summary> for NativeSummary {
    fn from(summary: Summary) -> Self {
        Self {
            reason: match summary.reason {
                FinishReason::Stop => "stop",
                FinishReason::ToolCalls => "tool_calls",
                FinishReason::Length => "length",
                FinishReason::Cancelled => "cancelled",
            },
            prompt_tokens: summary.prompt_tokens as u32,
            cached_tokens: summary.cached_tokens as u32,
            completion_tokens: summary.completion_tokens as u32,
            reasoning_tokens: summary.reasoning_tokens as u32,
            first_token_ms: summary.first_token.as_secs_f64() * 1e3,
            total_ms: summary.total.as_secs_f64() * 1e3,
            tokens_per_second: summary.tokens_per_second(),
        }
    }
}

impl NativeEvent {
    /// About how many JavaScript objects it becomes.
    fn objects(&self) -> usize {
        4 + self.logprobs.iter().flatten().map(|entry| 2 + entry.top.len()).sum::<usize>()
    }

    pub(super) fn new(id: f64, event: Event) -> Self {
        let of_kind = |kind| Self { id, kind, ..Self::default() };
        match event {
            Event::Queued { prompt_tokens, warnings } => {
                Self { prompt_tokens: Some(prompt_tokens as u32), warnings: Some(warnings), ..of_kind("queued") }
            }
            Event::Chunk(Chunk { text, reasoning, tool_calls, tokens, logprobs, summary, stop }) => {
                let alternative = |(token, logprob): (u32, f32)| NativeAlternative { token, logprob: logprob.into() };
                let logprobs = (!logprobs.is_empty()).then(|| {
                    let entries = logprobs.into_iter().zip(&tokens).map(|(entry, &token)| NativeLogprob {
                        token,
                        logprob: entry.chosen.into(),
                        top: entry.top.into_iter().map(alternative).collect(),
                    });
                    entries.collect()
                });
                Self {
                    text: Some(text),
                    reasoning: (!reasoning.is_empty()).then_some(reasoning),
                    tool_calls: (!tool_calls.is_empty()).then(|| tool_calls.into_iter().map(Into::into).collect()),
                    stop,
                    tokens: Some(tokens),
                    logprobs,
                    summary: summary.map(Into::into),
                    ..of_kind("chunk")
                }
            }
            Event::Logits { index, data } => {
                Self { index: Some(index as u32), logits: Some(Float32Array::new(data)), ..of_kind("logits") }
            }
            Event::Failed(error) => {
                Self { code: Some(error.code.as_str()), text: Some(error.message), ..of_kind("failed") }
            }
        }
    }
}

pub(super) struct Queue {
    events: Mutex<VecDeque<NativeEvent>>,
    /// Weak: the facade keeps the process alive, and only while someone waits for an event.
    wake: ThreadsafeFunction<(), (), (), Status, false, true>,
}

impl Queue {
    /// Never blocks. JavaScript is woken once for all that arrives until it has emptied the queue.
    pub fn push(&self, event: NativeEvent) {
        let mut events = self.events.lock().unwrap_or_else(PoisonError::into_inner);
        events.push_back(event);
        let is_first = events.len() == 1;
        drop(events);
        if is_first {
            // This fails only while the environment shuts down, which drops its models too.
            self.wake.call((), ThreadsafeFunctionCallMode::NonBlocking);
        }
    }
}

/// The events of all the models of one JavaScript thread.
#[napi]
pub struct NativeEvents {
    pub(super) queue: Arc<Queue>,
}

#[napi]
impl NativeEvents {
    /// `wake` is called when there is something to [take](Self::take). It must not throw.
    #[napi(constructor, catch_unwind)]
    pub fn new(wake: Function<(), ()>) -> napi::Result<Self> {
        let wake = wake.build_threadsafe_function().weak::<true>().build()?;
        Ok(Self { queue: Arc::new(Queue { events: Mutex::default(), wake }) })
    }

    /// The oldest events, until they make `objects` objects. Nothing wakes the caller for those that are left.
    #[napi(catch_unwind)]
    pub fn take(&self, objects: f64) -> Vec<NativeEvent> {
        let mut events = self.queue.events.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut taken, mut room) = (Vec::new(), objects as usize);
        while room > 0
            && let Some(event) = events.pop_front()
        {
            room = room.saturating_sub(event.objects());
            taken.push(event);
        }
        taken
    }
}
