//! A model without tensors. Its "keys" are hashes of the tokens so far, and it checks every one that a token sees.

use std::collections::BTreeMap;

use tokenloom_core::tensor::{AttentionPattern, PAGE_TOKENS};
use tokenloom_core::transformer::cache::{BlockManager, KvGroup, PageId, PageStore};
use tokenloom_core::transformer::engine::{Goal, Limits, RequestScheduler, Sequence};
use tokenloom_core::{Result, ensure};

pub const LIMITS: Limits = Limits {
    max_sequences: 8,
    prefill_tokens: 128,
    prefill_tokens_beside_decodes: 16,
    scored_rows: 24,
    prefix_cache: true,
    whole_prompts: false,
    snapshot_interval: 256,
    long_rope_after: None,
};

pub fn window(window: usize, sinks: usize) -> AttentionPattern {
    AttentionPattern { window: Some(window), sinks, ..AttentionPattern::CAUSAL }
}

pub struct FakeStore {
    groups: Vec<KvGroup>,
    state_bytes: usize,
    /// Ids are never reused, so a page that is used after it was freed is noticed.
    pages: BTreeMap<PageId, (usize, [u64; PAGE_TOKENS])>,
    next_id: u32,
    pub peak_bytes: usize,
    /// Allocations fail while this is set.
    pub is_exhausted: bool,
}

impl PageStore for FakeStore {
    fn groups(&self) -> &[KvGroup] {
        &self.groups
    }

    fn state_bytes(&self) -> usize {
        self.state_bytes
    }

    fn allocate(&mut self, group: usize) -> Result<PageId> {
        ensure!(!self.is_exhausted, OutOfMemory, "no memory");
        self.next_id += 1;
        self.pages.insert(PageId(self.next_id), (group, [0; PAGE_TOKENS]));
        let bytes = self.pages.values().map(|(group, _)| self.page_bytes(*group)).sum();
        self.peak_bytes = self.peak_bytes.max(bytes);
        Ok(PageId(self.next_id))
    }

    fn free(&mut self, page: PageId) {
        self.pages.remove(&page).expect("a page is freed once");
    }

    fn copy(&mut self, from: PageId, to: PageId) {
        self.pages.insert(to, self.pages[&from]);
    }
}

/// The key of each position.
fn keys(tokens: &[u32], long_rope: bool) -> Vec<u64> {
    let mix = |state: &mut u64, token: &u32| {
        *state = (*state ^ u64::from(*token)).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
        Some(*state)
    };
    tokens.iter().scan(1 + u64::from(long_rope), mix).collect()
}

/// What the model makes of a context.
#[derive(Clone, Copy)]
pub enum Style {
    /// Never the same token twice.
    Novel,
    /// Repeats itself with a period of 7, but for one token in this many.
    Repetitive(u64),
}

impl Style {
    fn next(self, tokens: &[u32], key: u64) -> u32 {
        match self {
            Self::Repetitive(slips) if tokens.len() >= 7 && !key.is_multiple_of(slips) => tokens[tokens.len() - 7],
            Self::Repetitive(_) => (key >> 40) as u32 % 20,
            Self::Novel => (key >> 32) as u32,
        }
    }

    /// The prompt and its answer, without any scheduler.
    pub fn solo(self, prompt: &[u32], new_tokens: usize, long_rope_after: Option<usize>) -> Vec<u32> {
        let mut tokens = prompt.to_vec();
        for _ in 0..new_tokens {
            let is_long = long_rope_after.is_some_and(|after| tokens.len() > after);
            tokens.push(self.next(&tokens, keys(&tokens, is_long)[tokens.len() - 1]));
        }
        tokens
    }
}

#[derive(Default)]
pub struct Progress {
    pub id: u64,
    /// New tokens, or rows of logits, that are still wanted.
    left: usize,
    is_scoring: bool,
    cache: Option<u64>,
    accepted: Vec<u32>,
}

pub struct Finished {
    pub tokens: Vec<u32>,
    pub cached_tokens: usize,
}

/// Drives a scheduler as the engine does.
pub struct Simulation {
    pub scheduler: RequestScheduler<FakeStore, Progress>,
    pub style: Style,
    pub finished: BTreeMap<u64, Finished>,
    pub failed: Vec<u64>,
}

impl Simulation {
    /// Group `i` has pages of `i + 1` bytes.
    pub fn new(patterns: &[AttentionPattern], blocks: usize, limits: Limits) -> Self {
        Self::with_state(patterns, 0, blocks, limits)
    }

    /// The pool has room for `blocks` blocks and one state.
    pub fn with_state(patterns: &[AttentionPattern], state_bytes: usize, blocks: usize, limits: Limits) -> Self {
        let groups = patterns.iter().zip(1..).map(|(&pattern, page_bytes)| KvGroup { pattern, page_bytes });
        let budget = state_bytes + blocks * (1..=patterns.len()).sum::<usize>().max(1);
        let store = FakeStore {
            groups: groups.collect(),
            state_bytes,
            pages: BTreeMap::new(),
            next_id: 0,
            peak_bytes: 0,
            is_exhausted: false,
        };
        let scheduler = RequestScheduler::new(BlockManager::new(store, budget), limits);
        Self { scheduler, style: Style::Novel, finished: BTreeMap::new(), failed: Vec::new() }
    }

    pub fn generate(&mut self, id: u64, prompt: &[u32], new_tokens: usize, speculate: bool) {
        self.chat(id, prompt, None, new_tokens, speculate);
    }

    pub fn chat(&mut self, id: u64, prompt: &[u32], history_end: Option<usize>, new_tokens: usize, speculate: bool) {
        let goal = Goal::Generate { max_len: prompt.len() + new_tokens, speculate };
        let mut sequence =
            Sequence::new(id, prompt.to_vec(), goal, Progress { id, left: new_tokens, ..Progress::default() });
        sequence.history_end = history_end;
        self.scheduler.add(sequence);
    }

    /// Begins a step, and stops it when the states are half advanced.
    pub fn break_off(&mut self) {
        assert!(self.scheduler.plan().is_empty());
        let (running, store) = self.scheduler.batch();
        for state in running.iter().filter_map(|sequence| sequence.entry()?.state) {
            store.pages.get_mut(&state).unwrap().1[0] = 0;
        }
        self.scheduler.break_off();
    }

    pub fn score(&mut self, id: u64, tokens: &[u32], from: usize, cache: u64) {
        let progress =
            Progress { id, left: tokens.len() - from, is_scoring: true, cache: Some(cache), ..Progress::default() };
        self.scheduler.add_continuing(Sequence::new(id, tokens.to_vec(), Goal::Score { from }, progress), cache);
    }

    /// Whether it was still open.
    pub fn cancel(&mut self, id: u64) -> bool {
        !self.scheduler.remove(true, |progress| progress.id == id, |progress| progress.cache).is_empty()
    }

    pub fn pause(&mut self, id: u64, paused: bool) {
        self.scheduler.sequences().filter(|sequence| sequence.payload.id == id).for_each(|found| found.paused = paused);
    }

    /// Runs one step, and returns the id and the number of tokens of each entry.
    pub fn step(&mut self) -> Vec<(u64, usize)> {
        self.failed.extend(self.scheduler.plan().iter().map(|(sequence, _)| sequence.payload.id));
        let (running, store) = self.scheduler.batch();
        let outputs: Vec<_> = running.iter().map(|sequence| forward(sequence, store, self.style)).collect();
        let mut entries = Vec::new();
        for (sequence, output) in self.scheduler.running().iter_mut().zip(outputs) {
            entries.extend(sequence.entry().map(|entry| (sequence.payload.id, entry.tokens.len())));
            let (draft, progress) = sequence.draft_and_payload();
            let right_guesses = output.iter().zip(draft).take_while(|(token, guess)| token == guess).count();
            progress.accepted =
                output.iter().copied().take(if progress.is_scoring { 0 } else { right_guesses + 1 }).collect();
            let done = if progress.is_scoring { output.len() } else { progress.accepted.len() };
            progress.left = progress.left.checked_sub(done).expect("nothing is made past the limit");
        }
        self.scheduler.commit(|progress| &progress.accepted);
        for sequence in self.scheduler.remove(false, |progress| progress.left == 0, |progress| progress.cache) {
            let finished = Finished { tokens: sequence.tokens().to_vec(), cached_tokens: sequence.cached_tokens() };
            self.finished.insert(sequence.payload.id, finished);
        }
        entries
    }

    /// Runs until there is nothing to do, and returns the steps.
    pub fn drain(&mut self) -> Vec<Vec<(u64, usize)>> {
        let steps: Vec<_> =
            std::iter::repeat_with(|| self.step()).take_while(|step| !step.is_empty()).take(100_000).collect();
        assert!(steps.len() < 100_000, "the scheduler goes round in circles");
        steps
    }
}

/// Stores the entry's keys, checks those that it sees, and returns the token chosen at each row of logits.
fn forward(sequence: &Sequence<Progress>, store: &mut FakeStore, style: Style) -> Vec<u32> {
    let Some(entry) = sequence.entry() else { return Vec::new() };
    let tokens = [&sequence.tokens()[..entry.start], entry.tokens].concat();
    let keys = keys(&tokens, entry.long_rope);
    for (group, pattern) in store.groups.iter().map(|group| group.pattern).enumerate() {
        let first = pattern.first_visible(entry.start);
        for position in (0..pattern.sinks.min(first)).chain(first..tokens.len()) {
            let page = entry.pages[group][position / PAGE_TOKENS].expect("a visible page is in the table");
            let (owner, slots) = store.pages.get_mut(&page).expect("a visible page is allocated");
            if position >= entry.start {
                slots[position % PAGE_TOKENS] = keys[position];
            }
            assert_eq!((*owner, slots[position % PAGE_TOKENS]), (group, keys[position]), "position {position}");
        }
    }
    let chosen: Vec<_> =
        (tokens.len() - entry.output_rows..tokens.len()).map(|last| style.next(&tokens[..=last], keys[last])).collect();
    assert_eq!(entry.state.is_some(), store.state_bytes > 0);
    if let Some(state) = entry.state {
        // A state is the key of the last token that it took in.
        assert!(entry.start == 0 || store.pages[&state].1[0] == keys[entry.start - 1], "the state at {}", entry.start);
        let certain = tokens.len() - entry.drafted;
        let right_guesses = chosen.iter().zip(&tokens[certain..]).take_while(|(token, guess)| token == guess).count();
        assert!(entry.snapshots.iter().all(|(position, _)| (entry.start + 1..=certain).contains(position)));
        for &(position, page) in entry.snapshots.iter().chain([&(certain + right_guesses, state)]) {
            store.pages.get_mut(&page).expect("a state is allocated").1[0] = keys[position - 1];
        }
    }
    chosen
}
