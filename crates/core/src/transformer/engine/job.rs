//! What the engine keeps beside each sequence of the scheduler.

use std::sync::Arc;

use super::cache::CacheState;
use super::generation::Generation;
use super::request::{Delivery, Event, FinishReason, UNREAD_TOKENS};
use super::sequence::Sequence;
use super::shared::{Reply, lock};
use crate::{Result, catch_panic, error};

/// What the head gives for given tokens, as it is collected.
pub(super) struct Scoring {
    /// The sequence's place in its batch.
    pub index: usize,
    pub logits: Vec<f32>,
    pub wanted: usize,
    pub cache: Option<Arc<CacheState>>,
}

pub(super) enum Work {
    Generate(Box<Generation>),
    Score(Scoring),
}

pub(super) struct Job {
    pub reply: Reply,
    pub work: Work,
    /// The tokens that the last step gave.
    pub accepted: Vec<u32>,
    /// Set when the job has ended.
    pub outcome: Option<Result<FinishReason>>,
    /// Whether its prompt is in the statistics.
    pub is_counted: bool,
    span: tracing::Span,
}

impl Job {
    pub fn new(reply: Reply, work: Work, span: tracing::Span) -> Self {
        Self { reply, work, accepted: Vec::new(), outcome: None, is_counted: false, span }
    }

    /// Takes its rows of a step's logits. A failure, or a panic, ends this job alone.
    pub fn consume(&mut self, logits: &mut [f32], draft: &[u32]) {
        let outcome = catch_panic(|| match &mut self.work {
            Work::Generate(generation) => generation.advance(logits, draft, &mut self.accepted),
            Work::Score(scoring) => {
                scoring.logits.extend_from_slice(logits);
                Ok((scoring.logits.len() == scoring.wanted).then_some(FinishReason::Length))
            }
        });
        self.outcome = outcome.transpose();
    }

    pub fn is_over(&self) -> bool {
        self.outcome.is_some() || self.reply.is_cancelled()
    }

    pub fn has_slow_reader(&self) -> bool {
        matches!(&self.work, Work::Generate(generation) if generation.delivery == Delivery::Streamed
            && generation.completion_tokens >= self.reply.tokens_read() + UNREAD_TOKENS)
    }

    /// The key under which its pages outlive it.
    pub fn cache_key(&self) -> Option<u64> {
        match &self.work {
            Work::Score(scoring) => scoring.cache.as_ref().map(|cache| cache.key),
            Work::Generate(_) => None,
        }
    }
}

impl Sequence<Job> {
    /// Sends the last event of a sequence that is over.
    pub(super) fn settle(mut self) {
        let (cached_tokens, job) = (self.cached_tokens(), &mut self.payload);
        let outcome = job.outcome.take().unwrap_or(Ok(FinishReason::Cancelled));
        tracing::debug!(parent: &job.span, ?outcome, cached_tokens, tokens = self.tokens.len(), "ended");
        let event = match (outcome, &mut job.work) {
            (Err(error), _) => Event::Failed(error),
            (Ok(reason), Work::Generate(generation)) => Event::Chunk(generation.finish(reason, cached_tokens)),
            (Ok(FinishReason::Cancelled), Work::Score(_)) => Event::Failed(error!(Disposed, "the pass was cancelled")),
            (Ok(_), Work::Score(scoring)) => {
                if let Some(cache) = &scoring.cache {
                    *lock(&cache.tokens) = self.tokens;
                }
                Event::Logits { index: scoring.index, data: std::mem::take(&mut scoring.logits) }
            }
        };
        job.reply.settle(event);
    }
}
