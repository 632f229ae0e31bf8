//! The answer to one request as it grows: logits go in, and tokens and text come out.

mod reasoning;
mod text;

use std::time::{Duration, Instant};

pub(super) use reasoning::ReasoningBudget;
pub(super) use text::TextOutput;

use super::request::{Chunk, Delivery, FinishReason, Summary};
use crate::Result;
use crate::transformer::chat::{Ending, Parser};
use crate::transformer::grammar::Constraint;
use crate::transformer::sampling::Sampler;

/// What decides an answer's tokens and its end.
pub(super) struct Rules {
    pub sampler: Sampler,
    pub constraint: Option<Constraint>,
    /// A model without a tokenizer has none.
    pub text: Option<TextOutput>,
    pub reasoning: ReasoningBudget,
    /// Empty if they are ignored.
    pub end_tokens: Vec<u32>,
    pub min_new_tokens: usize,
    pub max_new_tokens: usize,
}

impl Rules {
    fn parser(&self) -> Option<&Parser> {
        self.text.as_ref()?.parser.as_ref()
    }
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
        let stretch = self.rules.parser().and_then(Parser::reasoning);
        let Rules { sampler, constraint, text, reasoning, end_tokens, min_new_tokens, max_new_tokens } =
            &mut self.rules;
        let forced = reasoning.forced_token(stretch, |token| constraint.as_ref().is_none_or(|rule| rule.allows(token)));
        let mask = |logits: &mut [f32]| {
            if self.completion_tokens < *min_new_tokens {
                end_tokens.iter().for_each(|&token| logits[token as usize] = f32::NEG_INFINITY);
            }
            if let Some(token) = forced {
                logits.fill(f32::NEG_INFINITY);
                logits[token as usize] = 0.0;
            }
            constraint.as_ref().map_or(Ok(()), |constraint| constraint.mask(logits))
        };
        let (token, logprobs) = sampler.sample(logits, mask)?;
        self.first_token.get_or_insert_with(|| self.submitted.elapsed());
        if end_tokens.contains(&token) || text.as_mut().is_some_and(|text| text.is_stop_token(token)) {
            return Ok((token, Some(FinishReason::Stop)));
        }

        self.completion_tokens += 1;
        self.pending.tokens.push(token);
        self.pending.logprobs.extend(logprobs);
        let mut stops = text.as_mut().is_some_and(|text| text.push(token, &mut self.pending));
        if let Some(constraint) = constraint {
            constraint.accept(token)?;
            stops |= constraint.is_finished();
        }
        let is_full = self.completion_tokens >= *max_new_tokens;
        if stretch.is_some() && forced.is_none() && self.rules.parser().and_then(Parser::reasoning) == stretch {
            self.rules.reasoning.tokens += 1;
        }
        Ok((token, stops.then_some(FinishReason::Stop).or(is_full.then_some(FinishReason::Length))))
    }

    /// The last chunk, with the text that was held back.
    pub fn finish(&mut self, reason: FinishReason, cached_tokens: usize) -> Chunk {
        let is_whole = reason == FinishReason::Stop;
        if let Some(text) = &mut self.rules.text {
            text.finish(if is_whole { Ending::Whole } else { Ending::CutOff }, &mut self.pending);
        }
        let total = self.submitted.elapsed();
        let summary = Summary {
            reason: if is_whole && self.rules.parser().is_some_and(Parser::has_calls) {
                FinishReason::ToolCalls
            } else {
                reason
            },
            prompt_tokens: self.prompt_tokens,
            cached_tokens,
            completion_tokens: self.completion_tokens,
            reasoning_tokens: self.rules.reasoning.tokens,
            first_token: self.first_token.unwrap_or(total),
            total,
        };
        Chunk { summary: Some(summary), ..std::mem::take(&mut self.pending) }
    }
}
