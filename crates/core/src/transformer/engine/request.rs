//! What goes into the engine, and what comes out.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use crate::Error;
use crate::transformer::chat::{Answer, AnswerOptions, CallPiece, Conversation};
use crate::transformer::models::Adapter;
use crate::transformer::sampling::{Logprobs, SamplingSettings};
use crate::transformer::tokenizer::Prompt;

/// A stream pauses once this many of its tokens are unread.
pub const UNREAD_TOKENS: usize = 64;

/// What a request asks the model to continue or to answer.
pub enum Input {
    /// Text or ids.
    Prompt(Prompt),
    /// Messages. Their answer is split into reasoning, text and calls.
    Chat(Arc<Conversation>),
}

impl From<Prompt> for Input {
    fn from(prompt: Prompt) -> Self {
        Self::Prompt(prompt)
    }
}

impl From<Arc<Conversation>> for Input {
    fn from(chat: Arc<Conversation>) -> Self {
        Self::Chat(chat)
    }
}

/// A request for new tokens.
pub struct Request {
    /// What to continue.
    pub input: Input,
    /// Default: until an end token or a full context.
    pub max_new_tokens: Option<usize>,
    /// No end token is chosen before there are this many.
    pub min_new_tokens: usize,
    /// How tokens are chosen.
    pub sampling: SamplingSettings,
    /// Words that the answer never completes, with or without a space before them.
    pub bad_words: Vec<String>,
    /// Text that ends the answer, and is left out of it.
    pub stop: Vec<String>,
    /// Leaves that text in.
    pub include_stop: bool,
    /// Tokens that end the answer, besides the model's end tokens.
    pub stop_tokens: Vec<u32>,
    /// Treats the model's end tokens as any other.
    pub ignore_eos: bool,
    /// What the answer must match, and which calls it may make.
    pub answer: AnswerOptions,
    /// Spells out control tokens in the answer's text.
    pub keep_control: bool,
    /// A LoRA adapter of this model.
    pub adapter: Option<Arc<Adapter>>,
    /// Drafts tokens from the context. It never changes the output.
    pub speculate: bool,
}

impl Request {
    /// A greedy request with speculation.
    pub fn new(input: impl Into<Input>) -> Self {
        Self {
            input: input.into(),
            max_new_tokens: None,
            min_new_tokens: 0,
            sampling: SamplingSettings::default(),
            bad_words: Vec::new(),
            stop: Vec::new(),
            include_stop: false,
            stop_tokens: Vec::new(),
            ignore_eos: false,
            answer: AnswerOptions::default(),
            keep_control: false,
            adapter: None,
            speculate: true,
        }
    }
}

/// How an answer is handed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// A chunk for each step. The reader reports its progress, and the request pauses at [`UNREAD_TOKENS`].
    Streamed,
    /// One chunk at the end.
    Whole,
}

/// Why an answer ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FinishReason {
    /// An end token, a stop string, or the end of the grammar.
    Stop,
    /// The same, after calls of tools.
    ToolCalls,
    /// The limit on new tokens, or a full context or KV pool.
    Length,
    /// The caller cancelled it.
    Cancelled,
}

/// The counts and times of a request that ended. Times run from its submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Why it ended.
    pub reason: FinishReason,
    /// The length of the prompt.
    pub prompt_tokens: usize,
    /// The prompt tokens that came from the prefix cache.
    pub cached_tokens: usize,
    /// New tokens, without the end token that stopped them.
    pub completion_tokens: usize,
    /// Those of them that are reasoning.
    pub reasoning_tokens: usize,
    /// Until the first token was chosen, or the whole time if none was.
    pub first_token: Duration,
    /// Until the end.
    pub total: Duration,
}

impl Summary {
    /// The speed after the first token, or the overall speed of an answer too short for that.
    pub fn tokens_per_second(&self) -> f64 {
        let (tokens, time) = match self.completion_tokens {
            tokens @ (0 | 1) => (tokens, self.total),
            tokens => (tokens - 1, self.total - self.first_token),
        };
        if time.is_zero() { 0.0 } else { tokens as f64 / time.as_secs_f64() }
    }
}

/// A piece of an answer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Chunk {
    /// Whole characters that cannot begin a stop string.
    pub text: String,
    /// A piece of the reasoning, which `text` leaves out.
    pub reasoning: String,
    /// Pieces of calls, which `text` leaves out.
    pub tool_calls: Vec<CallPiece>,
    /// The tokens since the previous chunk.
    pub tokens: Vec<u32>,
    /// One for each token, if the request asked for them.
    pub logprobs: Vec<Logprobs>,
    /// On the last chunk only.
    pub summary: Option<Summary>,
    /// On the last chunk only: the stop string that ended the answer.
    pub stop: Option<String>,
}

impl Chunk {
    pub(super) fn append(&mut self, next: Answer) {
        let Self { text, reasoning, tool_calls, .. } = self;
        let mut answer = Answer { text: take(text), reasoning: take(reasoning), tool_calls: take(tool_calls) };
        answer.append(next);
        Answer { text: *text, reasoning: *reasoning, tool_calls: *tool_calls } = answer;
    }
}

/// News of a request. Each of its sequences ends with one chunk that has a summary, or its logits, or a failure.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The prompt is tokenized, the grammar is compiled, and both are valid.
    Queued {
        /// The length of the prompt.
        prompt_tokens: usize,
        /// The settings of the request that have no effect, and why.
        warnings: Vec<String>,
    },
    /// A piece of the answer.
    Chunk(Chunk),
    /// The result of one sequence of a forward pass.
    Logits {
        /// The sequence's place in its batch.
        index: usize,
        /// `[tokens, vocab]`.
        data: Vec<f32>,
    },
    /// The request was refused, or could not be finished.
    Failed(Error),
}

/// Receives a request's events in order. It is called on the engine's threads, so it must not block.
pub type Listener = Arc<dyn Fn(Event) + Send + Sync>;
