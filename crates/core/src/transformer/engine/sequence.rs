//! What the scheduler knows of a request: its tokens and its pages.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::drafter::Drafter;
use crate::tensor::PAGE_TOKENS;
use crate::transformer::cache::PageTable;
use crate::transformer::models::{Adapter, BatchEntry};

/// What a sequence is run for.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// New tokens, each from the logits of the one before.
    Generate {
        /// The most tokens that the sequence will have, its prompt included.
        max_len: usize,
        /// Whether to draft tokens from the context.
        speculate: bool,
    },
    /// What the head makes of the given tokens from this position on.
    Score {
        /// The first position that the head has yet to read.
        from: usize,
    },
}

/// A sequence's part in the next step.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    /// Tokens to run, drafted ones included.
    pub len: usize,
    /// Drafted tokens. Until the step ends they stand at the end of the sequence's tokens.
    pub drafted: usize,
}

/// A request in the scheduler, with whatever its owner keeps beside it.
pub struct Sequence<Payload> {
    /// The owner's.
    pub payload: Payload,
    /// While set, the sequence is not run, and its place and its pages go to any other that needs them.
    pub paused: bool,
    /// In a chat prompt, how many tokens come before the generation prompt. The next turn will begin with them.
    pub history_end: Option<usize>,
    /// Whether it takes its start from the prefix cache, and leaves its own there. Those that generate do by default.
    pub shares_prefix: bool,
    /// Changes the model for it.
    pub adapter: Option<Arc<Adapter>>,
    /// Where the second text of a pair begins.
    pub second_text: Option<usize>,
    /// See [`BatchEntry::reads_first`].
    pub reads_first: bool,
    /// Lower ids are served first.
    pub(super) id: u64,
    pub(super) goal: Goal,
    pub(super) tokens: Vec<u32>,
    pub(super) prompt_len: usize,
    pub(super) table: PageTable,
    /// Whether the pages were computed with LongRoPE's long factors.
    pub(super) long_rope: bool,
    /// Set when it first starts.
    pub(super) cached_tokens: Option<usize>,
    pub(super) drafter: Option<Drafter>,
    /// A draft model's guesses for the next step.
    pub(super) guesses: Vec<u32>,
    pub(super) plan: Option<Plan>,
    /// Where it parts from other prompts, so that a snapshot of its state is worth taking.
    pub(super) forks: Vec<usize>,
}

impl<Payload> Sequence<Payload> {
    /// A sequence that has not started. `tokens` must not be empty.
    pub fn new(id: u64, tokens: Vec<u32>, goal: Goal, payload: Payload) -> Self {
        let drafter = matches!(goal, Goal::Generate { speculate: true, .. }).then(Drafter::new);
        let (prompt_len, table) = (tokens.len(), PageTable::default());
        let (paused, long_rope) = (false, false);
        Self {
            payload,
            paused,
            history_end: None,
            adapter: None,
            second_text: None,
            reads_first: false,
            shares_prefix: matches!(goal, Goal::Generate { .. }),
            guesses: Vec::new(),
            id,
            goal,
            tokens,
            prompt_len,
            table,
            long_rope,
            cached_tokens: None,
            drafter,
            plan: None,
            forks: Vec::new(),
        }
    }

    /// The prompt and the tokens accepted since.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens[..self.tokens.len() - self.plan.map_or(0, |plan| plan.drafted)]
    }

    /// The prompt tokens that came from the prefix cache.
    pub fn cached_tokens(&self) -> usize {
        self.cached_tokens.unwrap_or(0)
    }

    /// Its part of the planned step, if it has one.
    pub fn entry(&self) -> Option<BatchEntry<'_>> {
        let Plan { len, drafted } = self.plan?;
        let (start, end) = (self.table.computed(), self.table.computed() + len);
        let output_rows = match self.goal {
            Goal::Generate { .. } if end == self.tokens.len() => 1 + drafted,
            Goal::Generate { .. } => 0,
            Goal::Score { from } => end.saturating_sub(from).min(len),
        };
        let (tokens, pages) = (&self.tokens[start..end], self.table.pages());
        let (state, snapshots) = (self.table.state(), self.table.snapshots());
        Some(BatchEntry {
            tokens,
            start,
            pages,
            state,
            snapshots,
            drafted,
            output_rows,
            long_rope: self.long_rope,
            adapter: self.adapter.as_deref(),
            second_text: self.second_text,
            reads_first: self.reads_first,
        })
    }

    /// The planned step's guesses, and the payload. Logit row `i` is the one that checks guess `i`; later rows count
    /// only if the guess was right.
    pub fn draft_and_payload(&mut self) -> (&[u32], &mut Payload) {
        let known = self.tokens().len();
        (&self.tokens[known..], &mut self.payload)
    }

    /// The tokens that are yet to be computed.
    pub(super) fn remaining(&self) -> usize {
        self.tokens().len() - self.table.computed()
    }

    /// The positions in `span` at which a later prompt is likely to want this one's state, in order.
    pub(super) fn snapshot_positions(&self, span: RangeInclusive<usize>, interval: usize) -> Vec<usize> {
        if *span.start() > self.prompt_len {
            return Vec::new();
        }
        // A template may rewrite the last turn. Any other prompt may come again, and its last token is then computed.
        let end = self.history_end.unwrap_or(usize::MAX).min(self.prompt_len - 1);
        // Each turn of a chat opens with the same token, so its second use ends the system prompt.
        let opener = self.history_end.and_then(|end| self.tokens.get(end));
        let turns = self.tokens[..end].iter().enumerate().filter(|(_, token)| Some(*token) == opener);
        let system_end = { turns }.nth(1).map(|(position, _)| position).filter(|position| *position >= PAGE_TOKENS);
        let regular = (span.start().next_multiple_of(interval)..end.min(span.end() + 1)).step_by(interval);
        let mut positions: Vec<_> = regular.chain(self.forks.iter().copied()).chain(system_end).chain([end]).collect();
        positions.retain(|position| span.contains(position));
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// The tokens that need not be computed if they are cached: all before the first that the head reads.
    pub(super) fn reusable(&self) -> &[u32] {
        &self.tokens[..if let Goal::Score { from } = self.goal {
            from.min(self.tokens.len() - 1)
        } else {
            self.tokens.len() - 1
        }]
    }

    /// Sequences share pages only if they agree in this, which stands for all else that their keys depend on.
    pub(super) fn salt(&self) -> u64 {
        self.adapter.as_ref().map_or(0, |adapter| adapter.id) << 1 | u64::from(self.long_rope)
    }

    pub(super) fn is_decoding(&self) -> bool {
        matches!(self.goal, Goal::Generate { .. }) && self.remaining() == 1
    }
}
