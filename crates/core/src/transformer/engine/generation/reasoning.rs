//! Counts an answer's reasoning, and closes it when it has had its tokens.

use std::collections::VecDeque;

#[derive(Default)]
pub struct ReasoningBudget {
    /// The tokens between its marks so far.
    pub tokens: usize,
    limit: Option<usize>,
    closing: Vec<u32>,
    /// What is left of `closing`, and the stretch of reasoning that it was last forced on.
    forced: VecDeque<u32>,
    closed: Option<usize>,
}

impl ReasoningBudget {
    /// After `limit` tokens, the model is made to write `closing`.
    pub fn new(limit: Option<usize>, closing: Vec<u32>) -> Self {
        Self { limit, closing, ..Self::default() }
    }

    /// The token that must come next, if one must. `stretch` numbers the reasoning that the answer is in.
    pub fn forced_token(&mut self, stretch: Option<usize>, is_allowed: impl Fn(u32) -> bool) -> Option<u32> {
        let is_due =
            stretch.is_some() && stretch != self.closed && self.limit.is_some_and(|limit| self.tokens >= limit);
        // A grammar first has the model finish its character.
        if is_due && self.closing.first().is_some_and(|&token| is_allowed(token)) {
            (self.forced, self.closed) = (self.closing.iter().copied().collect(), stretch);
        }
        self.forced.pop_front().filter(|&token| is_allowed(token))
    }
}
