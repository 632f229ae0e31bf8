//! The answer to one request as it grows: logits go in, and tokens and text come out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::request::{Chunk, Delivery, FinishReason, Summary};
use super::stop::StopMatcher;
use crate::Result;
use crate::transformer::grammar::Constraint;
use crate::transformer::sampling::Sampler;
use crate::transformer::tokenizer::{Detokenizer, Tokenizer};

/// The text side of an answer. A model without a tokenizer has none.
pub(super) struct TextOutput {
    pub tokenizer: Arc<Tokenizer>,
    pub detokenizer: Detokenizer,
    pub stops: StopMatcher,
}

/// What decides an answer's tokens and its end.
pub(super) struct Rules {
    pub sampler: Sampler,
    pub constraint: Option<Constraint>,
    pub text: Option<TextOutput>,
    /// Empty if they are ignored.
    pub end_tokens: Vec<u32>,
    pub max_new_tokens: usize,
}

pub(super) struct Generation {
    rules: Rules,
    pub delivery: Delivery,
    pub prompt_tokens: usize,
    pub completion_tokens: usize,
    /// Those of them that are in the statistics.
    pub counted_tokens: usize,
    /// What has not been sent yet.
    pub pending: Chunk,
    submitted: Instant,
    first_token: Option<Duration>,
}

impl Generation {
    pub fn new(rules: Rules, delivery: Delivery, prompt_tokens: usize, submitted: Instant) -> Self {
        let pending = Chunk::default();
        Self {
            rules,
            delivery,
            prompt_tokens,
            completion_tokens: 0,
            counted_tokens: 0,
            pending,
            submitted,
            first_token: None,
        }
    }

    /// Chooses a token from each row of `logits` for as long as the choices agree with `draft`. Each choice is made
    /// exactly as it would be without a draft, random draws included. Returns a reason if the answer ends.
    pub fn advance(
        &mut self,
        logits: &mut [f32],
        draft: &[u32],
        accepted: &mut Vec<u32>,
    ) -> Result<Option<FinishReason>> {
        for (row, logits) in logits.chunks_exact_mut(logits.len() / (draft.len() + 1)).enumerate() {
            let (token, reason) = self.choose(logits)?;
            accepted.push(token);
            if reason.is_some() || draft.get(row) != Some(&token) {
                return Ok(reason);
            }
        }
        Ok(None)
    }

    fn choose(&mut self, logits: &mut [f32]) -> Result<(u32, Option<FinishReason>)> {
        let Rules { sampler, constraint, text, end_tokens, max_new_tokens } = &mut self.rules;
        let mask = |logits: &mut [f32]| constraint.as_mut().map_or(Ok(()), |constraint| constraint.mask(logits));
        let (token, logprobs) = sampler.sample(logits, mask)?;
        self.first_token.get_or_insert_with(|| self.submitted.elapsed());
        if end_tokens.contains(&token) || text.as_ref().is_some_and(|text| text.is_stop_token(token)) {
            return Ok((token, Some(FinishReason::Stop)));
        }

        self.completion_tokens += 1;
        self.pending.tokens.push(token);
        self.pending.logprobs.extend(logprobs);
        let mut stops = text.as_mut().is_some_and(|text| text.push(token, &mut self.pending.text));
        if let Some(constraint) = constraint {
            constraint.accept(token)?;
            stops |= constraint.is_finished();
        }
        let is_full = self.completion_tokens >= *max_new_tokens;
        Ok((token, stops.then_some(FinishReason::Stop).or(is_full.then_some(FinishReason::Length))))
    }

    /// The last chunk, with the text that was held back.
    pub fn finish(&mut self, reason: FinishReason, cached_tokens: usize) -> Chunk {
        if let Some(text) = &mut self.rules.text {
            text.finish(&mut self.pending.text);
        }
        let (total, Self { prompt_tokens, completion_tokens, .. }) = (self.submitted.elapsed(), &*self);
        let summary = Summary {
            reason,
            prompt_tokens: *prompt_tokens,
            cached_tokens,
            completion_tokens: *completion_tokens,
            first_token: self.first_token.unwrap_or(total),
            total,
        };
        Chunk { summary: Some(summary), ..std::mem::take(&mut self.pending) }
    }
}

impl TextOutput {
    /// A control token is not spelled out in the text, but its name works as a stop string all the same.
    fn is_stop_token(&self, token: u32) -> bool {
        self.tokenizer.is_control(token) && self.stops.is_stop(self.tokenizer.token_bytes(token))
    }

    /// Returns whether the token completes a stop string.
    fn push(&mut self, token: u32, released: &mut String) -> bool {
        let mut piece = String::new();
        self.detokenizer.push(token, &mut piece);
        let stops = self.stops.push(&piece, released);
        if stops {
            // The start of a character after the stop string is not part of the answer.
            self.detokenizer.finish(&mut piece);
        }
        stops
    }

    fn finish(&mut self, released: &mut String) {
        self.stops.finish(released);
        self.detokenizer.finish(released);
    }
}
