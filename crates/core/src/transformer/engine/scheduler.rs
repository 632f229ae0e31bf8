//! Turns queues and budgets into the next batch. It sees no tensor, thread or clock.

use std::collections::BTreeMap;

use super::sequence::{Goal, Plan, Sequence};
use crate::tensor::PAGE_TOKENS;
use crate::transformer::cache::{BlockManager, PageStore, PageTable, common_prefix};
use crate::{Error, Result};

/// The most drafted tokens in one step.
const DRAFT_BUDGET: usize = 32;

/// The budgets of a [`RequestScheduler`].
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Sequences that run at once.
    pub max_sequences: usize,
    /// Prompt tokens in a step while nothing is decoding.
    pub prefill_tokens: usize,
    /// Prompt tokens in a step beside decodes, which wait for them.
    pub prefill_tokens_beside_decodes: usize,
    /// Rows of logits for [`Goal::Score`] in a step.
    pub scored_rows: usize,
    /// Whether sequences share the pages of common prefixes.
    pub prefix_cache: bool,
    /// Whether a sequence must be run in one step, as for a bidirectional model.
    pub whole_prompts: bool,
    /// A long prompt leaves a snapshot of its recurrent state after every this many tokens.
    pub snapshot_interval: usize,
    /// Past this length a sequence is computed anew, with LongRoPE's long factors.
    pub long_rope_after: Option<usize>,
}

/// The state that a finished sequence left for a later one to continue. It gives way when memory is short.
struct Parked {
    tokens: Vec<u32>,
    table: PageTable,
    long_rope: bool,
}

/// Continuous batching over a pool of pages.
///
/// A step is [`plan`](Self::plan), a forward pass over [`batch`](Self::batch), and [`commit`](Self::commit). Older
/// sequences come first: when pages run out the youngest is preempted, and later computed again from its tokens.
/// Every sequence must be within the pool's [capacity](BlockManager::capacity), so the oldest always advances.
pub struct RequestScheduler<Store, Payload> {
    blocks: BlockManager<Store>,
    limits: Limits,
    /// In the order of their ids.
    running: Vec<Sequence<Payload>>,
    waiting: BTreeMap<u64, Sequence<Payload>>,
    parked: BTreeMap<u64, Parked>,
    short_of_memory: bool,
}

impl<Store: PageStore, Payload> RequestScheduler<Store, Payload> {
    /// A scheduler with nothing to do.
    pub fn new(blocks: BlockManager<Store>, limits: Limits) -> Self {
        let (running, waiting, parked) = Default::default();
        Self { blocks, limits, running, waiting, parked, short_of_memory: false }
    }

    /// The pool.
    pub fn blocks(&mut self) -> &mut BlockManager<Store> {
        &mut self.blocks
    }

    /// The sequences that have a place, in the order of the batch.
    pub fn running(&mut self) -> &mut [Sequence<Payload>] {
        &mut self.running
    }

    /// Every sequence, running or waiting.
    pub fn sequences(&mut self) -> impl Iterator<Item = &mut Sequence<Payload>> {
        self.running.iter_mut().chain(self.waiting.values_mut())
    }

    /// Whether the last plan left a sequence waiting for pages rather than for a place.
    pub fn is_short_of_memory(&self) -> bool {
        self.short_of_memory
    }

    /// Queues a sequence.
    pub fn add(&mut self, sequence: Sequence<Payload>) {
        self.waiting.insert(sequence.id, sequence);
    }

    /// Queues a [`Goal::Score`] sequence that keeps what it has in common with the one parked under `key`.
    pub fn add_continuing(&mut self, mut sequence: Sequence<Payload>, key: u64) {
        if let (Goal::Score { from }, Some(parked)) = (sequence.goal, self.parked.remove(&key)) {
            let kept = common_prefix(&parked.tokens, &sequence.tokens[..from]).min(parked.table.computed());
            (sequence.table, sequence.long_rope) = (parked.table, parked.long_rope);
            self.blocks.rewind(&mut sequence.table, kept);
        }
        self.add(sequence);
    }

    /// Frees what is parked under `key`.
    pub fn forget(&mut self, key: u64) {
        if let Some(mut parked) = self.parked.remove(&key) {
            self.blocks.release(&mut parked.table, &parked.tokens);
        }
    }

    /// Takes out the running sequences that are `done`, and with `waiting_too` the waiting ones. Those to which
    /// `park_under` gives a key keep their pages for [`Self::add_continuing`]. Not between a plan and its commit.
    pub fn remove(
        &mut self,
        waiting_too: bool,
        done: impl Fn(&Payload) -> bool,
        park_under: impl Fn(&Payload) -> Option<u64>,
    ) -> Vec<Sequence<Payload>> {
        let mut removed: Vec<_> = self.running.extract_if(.., |sequence| done(&sequence.payload)).collect();
        if waiting_too {
            let ids: Vec<_> =
                self.waiting.values().filter(|other| done(&other.payload)).map(|other| other.id).collect();
            removed.extend(ids.iter().filter_map(|id| self.waiting.remove(id)));
        }
        for sequence in &mut removed {
            let Some(key) = park_under(&sequence.payload) else {
                self.blocks.release(&mut sequence.table, &sequence.tokens);
                continue;
            };
            self.forget(key);
            let (tokens, table) = (sequence.tokens.clone(), std::mem::take(&mut sequence.table));
            self.parked.insert(key, Parked { tokens, table, long_rope: sequence.long_rope });
        }
        removed
    }

    /// Chooses the next step's tokens and finds them pages. Sequences for which the system had no memory are removed
    /// and returned.
    pub fn plan(&mut self) -> Vec<(Sequence<Payload>, Error)> {
        let mut failures = Vec::new();
        while let Err((id, error)) = self.try_plan() {
            self.abandon();
            if let Ok(index) = self.running.binary_search_by_key(&id, |sequence| sequence.id) {
                self.preempt(index);
            }
            failures.extend(self.waiting.remove(&id).map(|sequence| (sequence, error)));
        }
        failures
    }

    /// The sequences whose [entries](Sequence::entry) make up the planned step, and the memory to run it on.
    pub fn batch(&mut self) -> (&[Sequence<Payload>], &mut Store) {
        (&self.running, self.blocks.store())
    }

    /// Ends a step that ran. `accepted` gives each sequence's new tokens: none within a prompt, and otherwise the
    /// right guesses of its draft and one more.
    pub fn commit(&mut self, accepted: impl Fn(&Payload) -> &[u32]) {
        for sequence in &mut self.running {
            let Some(Plan { len, drafted }) = sequence.plan.take() else { continue };
            sequence.guesses.clear();
            let new_tokens = accepted(&sequence.payload);
            let computed = sequence.table.computed() + len - drafted + new_tokens.len().saturating_sub(1);
            sequence.tokens.truncate(sequence.tokens.len() - drafted);
            for &token in new_tokens {
                sequence.tokens.push(token);
                if let Some(drafter) = &mut sequence.drafter {
                    drafter.observe(&sequence.tokens);
                }
            }
            if let Goal::Score { from } = &mut sequence.goal {
                *from = computed.max(*from);
            }
            self.blocks.advance(&mut sequence.table, &sequence.tokens[..computed], sequence.prompt_len);
        }
    }

    /// Drops a planned step that has not begun.
    pub fn abandon(&mut self) {
        for sequence in &mut self.running {
            let Some(Plan { drafted, .. }) = sequence.plan.take() else { continue };
            sequence.tokens.truncate(sequence.tokens.len() - drafted);
            let computed = sequence.table.computed();
            self.blocks.advance(&mut sequence.table, &sequence.tokens[..computed], sequence.prompt_len);
        }
    }

    /// Ends a step that was broken off after it began. Recurrent states are then half advanced, so their sequences
    /// start again from a snapshot or from their tokens.
    pub fn break_off(&mut self) {
        let spoiled: Vec<_> =
            (0..self.running.len()).rev().filter(|index| self.running[*index].plan.is_some()).collect();
        self.abandon();
        for index in spoiled.into_iter().filter(|_| self.blocks.has_state()).collect::<Vec<_>>() {
            self.blocks.discard_state(&mut self.running[index].table);
            self.preempt(index);
        }
    }

    fn try_plan(&mut self) -> std::result::Result<(), (u64, Error)> {
        self.short_of_memory = false;
        // Every running sequence gets a page for its next token before any is planned, as that may preempt others.
        let mut index = 0;
        while let Some(sequence) = self.running.get(index) {
            let id = sequence.id;
            self.secure_next_token(index).map_err(|error| (id, error))?;
            index = self.running.partition_point(|sequence| sequence.id <= id);
        }
        self.admit()?;

        let mut decodes = 0;
        for sequence in self.running.iter_mut().filter(|sequence| !sequence.paused && sequence.is_decoding()) {
            sequence.plan = Some(Plan { len: 1, drafted: 0 });
            decodes += 1;
        }
        if !self.plan_prefills(decodes)? {
            self.plan_drafts(decodes)?;
        }
        if self.blocks.has_state() && self.limits.prefix_cache {
            self.plan_snapshots();
        }
        Ok(())
    }

    fn secure_next_token(&mut self, mut index: usize) -> Result<()> {
        let sequence = &self.running[index];
        let id = sequence.id;
        if sequence.paused {
            return Ok(());
        }
        if sequence.long_rope != self.needs_long_rope(sequence) {
            self.preempt(index);
            return Ok(());
        }
        while self.blocks.reserve(&mut self.running[index].table, 1)? == 0 {
            if !self.reclaim_idle_pages(id) {
                self.preempt(self.running.len() - 1);
            }
            let Ok(moved) = self.running.binary_search_by_key(&id, |sequence| sequence.id) else { break };
            index = moved;
        }
        Ok(())
    }

    fn needs_long_rope(&self, sequence: &Sequence<Payload>) -> bool {
        self.limits.long_rope_after.is_some_and(|after| sequence.tokens.len() > after)
    }

    fn preempt(&mut self, index: usize) {
        let mut sequence = self.running.remove(index);
        tracing::debug!(request = sequence.id, computed = sequence.table.computed(), "preempted");
        self.blocks.release(&mut sequence.table, &sequence.tokens);
        self.add(sequence);
    }

    /// Takes the pages of one holder that is not using them, other than `asking`. False if there is none.
    fn reclaim_idle_pages(&mut self, asking: u64) -> bool {
        let holds_pages = |sequence: &&mut Sequence<Payload>| sequence.id != asking && sequence.table.bytes() > 0;
        if let Some(&key) = self.parked.keys().next() {
            self.forget(key);
        } else if let Some(sequence) = self.waiting.values_mut().rfind(holds_pages) {
            self.blocks.release(&mut sequence.table, &sequence.tokens);
        } else if let Some(index) = self.running.iter().rposition(|sequence| sequence.paused) {
            self.preempt(index);
        } else {
            return false;
        }
        true
    }

    /// Starts waiting sequences, oldest first, while there are places and pages.
    fn admit(&mut self) -> std::result::Result<(), (u64, Error)> {
        let active = self.running.iter().filter(|sequence| !sequence.paused).count();
        let candidates = self.waiting.values().filter(|sequence| !sequence.paused).map(|sequence| sequence.id);
        for id in candidates.take(self.limits.max_sequences - active.min(self.limits.max_sequences)).collect::<Vec<_>>()
        {
            if let Some(leader) = self.leader_of(&self.waiting[&id]) {
                // Only whole pages are shared while their sequence runs.
                let (tokens, leader) = (self.waiting[&id].reusable(), &mut self.running[leader]);
                let fork = common_prefix(tokens, &leader.tokens) / PAGE_TOKENS * PAGE_TOKENS;
                if !leader.forks.contains(&fork) {
                    leader.forks.push(fork);
                }
                continue;
            }
            let Some(mut sequence) = self.waiting.remove(&id) else { continue };
            let started = self.start(&mut sequence);
            if started != Ok(true) {
                if started.is_err() {
                    self.blocks.release(&mut sequence.table, &sequence.tokens);
                }
                self.add(sequence);
                self.short_of_memory = true;
                return started.map(drop).map_err(|error| (id, error));
            }
            if self.running.len() >= self.limits.max_sequences
                && let Some(index) = self.running.iter().rposition(|sequence| sequence.paused)
            {
                // It gives up its place, but keeps its pages for as long as nobody needs them.
                let displaced = self.running.remove(index);
                self.add(displaced);
            }
            self.running.insert(self.running.partition_point(|other| other.id < id), sequence);
        }
        Ok(())
    }

    fn shares_pages(&self, sequence: &Sequence<Payload>) -> bool {
        self.limits.prefix_cache && sequence.shares_prefix
    }

    /// A running sequence that is about to compute a page that this one could then take from the cache.
    fn leader_of(&self, sequence: &Sequence<Payload>) -> Option<usize> {
        let is_ahead = |other: &Sequence<Payload>| {
            let next_page_end = (other.table.computed() / PAGE_TOKENS + 1) * PAGE_TOKENS;
            let shared = sequence.reusable().get(..next_page_end);
            let has_same_weights = other.salt() >> 1 == sequence.salt() >> 1;
            has_same_weights
                && !other.paused
                && !other.is_decoding()
                && shared.is_some_and(|shared| other.tokens.starts_with(shared))
        };
        self.running.iter().position(|other| self.shares_pages(sequence) && self.shares_pages(other) && is_ahead(other))
    }

    /// Gives a sequence its cached prefix and a page for its next token, if the pool can see it through its tokens.
    fn start(&mut self, sequence: &mut Sequence<Payload>) -> Result<bool> {
        if sequence.long_rope != self.needs_long_rope(sequence) {
            self.blocks.release(&mut sequence.table, &sequence.tokens);
            sequence.long_rope = !sequence.long_rope;
        }
        let looks_up = self.shares_pages(sequence) && sequence.table.bytes() == 0;
        loop {
            let prefix = looks_up.then(|| self.blocks.find_prefix(sequence.reusable(), sequence.salt()));
            let needed = self.shortfall(sequence).saturating_sub(prefix.as_ref().map_or(0, |hit| hit.shared_bytes));
            let promised = self.running.iter().filter(|other| !other.paused).map(|other| self.shortfall(other));
            if promised.sum::<usize>() + needed <= self.blocks.available() {
                if let Some(prefix) = prefix {
                    sequence.forks.extend(Some(prefix.common_tokens).filter(|common| *common >= PAGE_TOKENS));
                    self.blocks.adopt(&mut sequence.table, prefix)?;
                }
                sequence.cached_tokens.get_or_insert(if looks_up { sequence.table.computed() } else { 0 });
                return Ok(self.blocks.reserve(&mut sequence.table, 1)? == 1);
            }
            if !self.reclaim_idle_pages(sequence.id) {
                return Ok(false);
            }
        }
    }

    /// The bytes that a sequence may still need to compute the tokens that it has.
    fn shortfall(&self, sequence: &Sequence<Payload>) -> usize {
        self.blocks.footprint(sequence.tokens.len()).saturating_sub(sequence.table.bytes())
    }

    /// Shares the prefill budget. Short prompts go first, so that none waits behind a long one, but half of the budget
    /// is kept for the oldest, so that it cannot starve. Returns whether there was any prompt.
    fn plan_prefills(&mut self, decodes: usize) -> std::result::Result<bool, (u64, Error)> {
        let Limits { prefill_tokens, prefill_tokens_beside_decodes, mut scored_rows, .. } = self.limits;
        let mut budget = if decodes > 0 { prefill_tokens_beside_decodes } else { prefill_tokens };
        let mut prompts: Vec<_> =
            self.running.iter_mut().filter(|other| !other.paused && other.plan.is_none()).collect();
        let Some(oldest) = prompts.first() else { return Ok(false) };
        if self.limits.whole_prompts {
            let mut tokens = 0;
            for sequence in prompts {
                let len = sequence.remaining();
                if tokens > 0 && tokens + len > budget {
                    continue;
                }
                let len = self.blocks.reserve(&mut sequence.table, len).map_err(|error| (sequence.id, error))?;
                sequence.plan = Some(Plan { len, drafted: 0 });
                tokens += len;
            }
            return Ok(true);
        }
        let (oldest, mut kept) = (oldest.id, oldest.remaining().min(budget.div_ceil(2)));
        prompts.sort_by_key(|sequence| sequence.remaining());
        for sequence in prompts {
            if sequence.id == oldest {
                kept = 0;
            }
            let (start, mut wanted) = (sequence.table.computed(), sequence.remaining().min(budget - kept));
            if let Goal::Score { from } = sequence.goal {
                let unscored = from.saturating_sub(start);
                wanted = wanted.min(unscored + scored_rows);
                scored_rows -= wanted.saturating_sub(unscored);
            }
            let len = self.blocks.reserve(&mut sequence.table, wanted).map_err(|error| (sequence.id, error))?;
            sequence.plan = (len > 0).then_some(Plan { len, drafted: 0 });
            budget -= len;
        }
        Ok(true)
    }

    fn plan_snapshots(&mut self) {
        for sequence in &mut self.running {
            let (Some(Plan { len, drafted }), start) = (sequence.plan, sequence.table.computed()) else { continue };
            for position in
                sequence.snapshot_positions(start + 1..=start + len - drafted, self.limits.snapshot_interval)
            {
                self.blocks.plan_snapshot(&mut sequence.table, position);
            }
        }
    }

    /// Adds guesses to the decodes, as far as there are pages to spare.
    fn plan_drafts(&mut self, decodes: usize) -> std::result::Result<(), (u64, Error)> {
        let mut budget = DRAFT_BUDGET;
        for sequence in self.running.iter_mut().filter(|sequence| sequence.plan.is_some()) {
            let (Some(drafter), Goal::Generate { max_len, .. }) = (&sequence.drafter, sequence.goal) else { continue };
            let rope_border = self.limits.long_rope_after.filter(|_| !sequence.long_rope).unwrap_or(usize::MAX);
            let room = rope_border.min(max_len - 1).saturating_sub(sequence.tokens.len());
            let matched = drafter.worthwhile(decodes);
            let wanted = matched.max(sequence.guesses.len()).min(room).min(budget);
            let len = self.blocks.reserve(&mut sequence.table, 1 + wanted).map_err(|error| (sequence.id, error))?;
            if sequence.guesses.len() >= matched {
                sequence.tokens.extend(&sequence.guesses[..len - 1]);
            } else {
                drafter.draft(&mut sequence.tokens, len - 1);
            }
            sequence.plan = Some(Plan { len, drafted: len - 1 });
            budget -= len - 1;
        }
        Ok(())
    }
}
