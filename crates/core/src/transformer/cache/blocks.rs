//! Gives each sequence the pages that its tokens see and its recurrent state, from the prefix cache where it can.
//!
//! A state cannot be cut back. So a model that has one can only resume where a snapshot of it was taken.

use std::ops::Range;

use super::pool::{KvGroup, PageStore, Pool};
use super::prefix::{Digest, Hit, PageId, PageKey};
use crate::Result;
use crate::tensor::{AttentionPattern, PAGE_TOKENS};

/// A page that slides out of a window stays cached only where another prompt is likely to branch off: within this
/// many first tokens, or at the end of the prompt. The rest is freed, so a window bounds resident memory too.
const SHARED_START_TOKENS: usize = 4096;

/// The pages of one sequence. It must go back through [`BlockManager::release`].
#[derive(Default)]
pub struct PageTable {
    pages: Vec<Vec<Option<PageId>>>,
    state: Option<PageId>,
    /// Pages for the snapshots of the planned step, with their positions.
    snapshots: Vec<(usize, PageId)>,
    computed: usize,
    /// What comes before each page, up to the one being filled. Empty if the sequence shares nothing.
    digests: Vec<Digest>,
    bytes: usize,
}

impl PageTable {
    /// `[group][position / PAGE_TOKENS]`, with `None` for pages that slid out of view.
    pub fn pages(&self) -> &[Vec<Option<PageId>>] {
        &self.pages
    }

    /// The recurrent state after the computed tokens.
    pub fn state(&self) -> Option<PageId> {
        self.state
    }

    /// Where the planned step must copy the state, and after how many tokens.
    pub fn snapshots(&self) -> &[(usize, PageId)] {
        &self.snapshots
    }

    /// How many tokens have their keys and values stored.
    pub fn computed(&self) -> usize {
        self.computed
    }

    /// Whether it publishes the pages that it fills.
    pub fn shares_pages(&self) -> bool {
        !self.digests.is_empty()
    }

    /// The size of its pages, shared ones included.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn has(&self, group: usize, number: usize) -> bool {
        self.pages.get(group).and_then(|pages| pages.get(number)).is_some_and(Option::is_some)
    }
}

/// The longest cached start of a sequence. It is valid until the manager next changes.
pub struct CachedPrefix {
    tokens: usize,
    /// `[page][group]`.
    hits: Vec<Vec<Option<Hit>>>,
    digests: Vec<Digest>,
    snapshot: Option<PageId>,
    /// How many tokens it has in common with an earlier sequence. For want of a snapshot, fewer may be reused.
    pub common_tokens: usize,
    /// The size of its pages that other sequences hold, and that therefore cost nothing.
    pub shared_bytes: usize,
}

/// The numbers of the pages that the tokens at `positions` see or write to.
fn pages_seen(pattern: AttentionPattern, positions: Range<usize>) -> impl Iterator<Item = usize> {
    let first = pattern.first_visible(positions.start) / PAGE_TOKENS;
    (0..sink_pages(pattern).min(first)).chain(first..positions.end.div_ceil(PAGE_TOKENS))
}

fn sink_pages(pattern: AttentionPattern) -> usize {
    pattern.sinks.div_ceil(PAGE_TOKENS)
}

/// The owner of a pool of pages. It sees no tensor.
pub struct BlockManager<Store> {
    store: Store,
    groups: Vec<KvGroup>,
    state_bytes: usize,
    pool: Pool,
}

impl<Store: PageStore> BlockManager<Store> {
    /// A pool of up to `budget` bytes.
    pub fn new(store: Store, budget: usize) -> Self {
        Self { groups: store.groups().to_vec(), state_bytes: store.state_bytes(), store, pool: Pool::new(budget) }
    }

    /// Whether sequences have a recurrent state.
    pub fn has_state(&self) -> bool {
        self.state_bytes > 0
    }

    /// The size of a block, which is one page of every group: 32 tokens in all layers.
    fn block_bytes(&self) -> usize {
        self.groups.iter().map(|group| group.page_bytes).sum()
    }

    /// How many blocks `bytes` come to. Without keys, a state counts as one.
    fn in_blocks(&self, bytes: usize) -> f64 {
        bytes as f64 / if self.groups.is_empty() { self.state_bytes.max(1) } else { self.block_bytes() } as f64
    }

    /// The size of the pool, in blocks.
    pub fn blocks_total(&self) -> usize {
        self.in_blocks(self.pool.budget()).ceil() as usize
    }

    /// The memory of the pages.
    pub fn store(&mut self) -> &mut Store {
        &mut self.store
    }

    /// The bytes that no sequence holds.
    pub fn available(&self) -> usize {
        self.pool.available()
    }

    /// The blocks that sequences hold, rounded up.
    pub fn blocks_used(&self) -> usize {
        self.in_blocks(self.pool.budget() - self.available()).ceil() as usize
    }

    /// The most bytes that a sequence needs at once to compute `tokens` tokens, one at a time.
    pub fn footprint(&self, tokens: usize) -> usize {
        let bytes = |&KvGroup { pattern, page_bytes, .. }: &KvGroup| {
            let reach =
                pattern.window.into_iter().chain(pattern.blocks.map(|(size, count)| size.saturating_mul(count)));
            let in_view = reach.min().map(|reach| sink_pages(pattern) + (reach - 1).div_ceil(PAGE_TOKENS) + 1);
            tokens.div_ceil(PAGE_TOKENS).min(in_view.unwrap_or(usize::MAX)).saturating_mul(page_bytes)
        };
        self.groups.iter().map(bytes).fold(self.state_bytes, usize::saturating_add)
    }

    /// The most tokens, up to `limit`, that one sequence can compute with the whole pool to itself.
    pub fn capacity(&self, limit: usize) -> usize {
        let (mut fits, mut too_many) = (0, limit + 1);
        while too_many - fits > 1 {
            let middle = fits.midpoint(too_many);
            *(if self.footprint(middle) <= self.pool.budget() { &mut fits } else { &mut too_many }) = middle;
        }
        fits
    }

    /// Looks up the start of `tokens`, to the token, among sequences with the same `salt`.
    pub fn find_prefix(&self, tokens: &[u32], salt: u64) -> CachedPrefix {
        let (mut hits, mut digests) = (Vec::new(), vec![Digest::root(salt)]);
        for (number, tokens) in tokens.chunks(PAGE_TOKENS).enumerate() {
            let before = digests[number];
            let closest = |group| self.pool.index.closest(&PageKey { group, before, tokens: tokens.into() });
            hits.push((0..self.groups.len()).map(closest).collect::<Vec<_>>());
            if tokens.len() == PAGE_TOKENS {
                digests.push(self.pool.index.extend(before, tokens));
            }
        }

        // A prefix will do if every group has the pages that the next token sees. Windowed groups may lack the rest.
        let hit_len = |number: usize, group: usize| hits[number][group].map_or(0, |hit| hit.len);
        let in_page = |last: usize| (0..self.groups.len()).map(|group| hit_len(last, group)).min();
        let will_do = |&end: &usize| {
            self.needed(end..end).all(|(group, number)| {
                number * PAGE_TOKENS + hit_len(number, group) >= end.min((number + 1) * PAGE_TOKENS)
            })
        };
        let ends =
            (0..hits.len()).rev().filter_map(|last| Some(last * PAGE_TOKENS + in_page(last).filter(|len| *len > 0)?));
        let common_tokens = { ends }.find(will_do).unwrap_or(0);
        let snapshot_in = |(number, tokens): (usize, &[u32])| {
            let key = PageKey { group: self.groups.len(), before: digests[number], tokens: tokens.into() };
            let mut snapshots =
                self.pool.index.starts_of(&key).map(|hit| (number * PAGE_TOKENS + hit.len, Some(hit.page)));
            snapshots.find(|(end, _)| will_do(end))
        };
        let (tokens, snapshot) = match self.has_state() {
            true => tokens.chunks(PAGE_TOKENS).enumerate().rev().find_map(snapshot_in).unwrap_or_default(),
            false => (common_tokens, None),
        };
        let is_shared = |&(group, number): &(usize, usize)| {
            number < tokens / PAGE_TOKENS && hits[number][group].is_some_and(|hit| self.pool.is_held(hit.page))
        };
        let shared_bytes = self.bytes_of(self.needed(tokens..tokens).filter(is_shared));
        digests.truncate(tokens / PAGE_TOKENS + 1);
        CachedPrefix { tokens, hits, digests, snapshot, common_tokens, shared_bytes }
    }

    /// Starts an empty table from a cached prefix. From then on it publishes the pages that it fills.
    /// The sequence's [footprint](Self::footprint), less the prefix's shared bytes, must be available.
    pub fn adopt(&mut self, table: &mut PageTable, prefix: CachedPrefix) -> Result<()> {
        let CachedPrefix { tokens, hits, digests, snapshot, .. } = prefix;
        table.pages = vec![vec![None; tokens.div_ceil(PAGE_TOKENS)]; self.groups.len()];
        for (group, number) in self.needed(tokens..tokens).collect::<Vec<_>>() {
            let page = hits[number][group].expect("a prefix has every page that it needs").page;
            self.pool.hold(page);
            table.pages[group][number] = Some(page);
            table.bytes += self.groups[group].page_bytes;
        }
        if let Some(snapshot) = snapshot {
            self.pool.hold(snapshot);
            (table.state, table.bytes) = (Some(snapshot), table.bytes + self.state_bytes);
            table.state = Some(self.pool.make_private(&mut self.store, self.groups.len(), snapshot)?);
        }
        for (group, pages) in table.pages.iter_mut().enumerate() {
            if let Some(Some(unfinished)) = pages.get_mut(tokens / PAGE_TOKENS) {
                *unfinished = self.pool.make_private(&mut self.store, group, *unfinished)?;
            }
        }
        (table.computed, table.digests) = (tokens, digests);
        Ok(())
    }

    /// Gives the table pages for up to `wanted` more tokens, as far as the pool allows. Returns for how many.
    pub fn reserve(&mut self, table: &mut PageTable, wanted: usize) -> Result<usize> {
        table.pages.resize(self.groups.len(), Vec::new());
        if self.has_state() && table.state.is_none() {
            if self.available() < self.footprint(1) {
                return Ok(0);
            }
            table.state = Some(self.pool.allocate(&mut self.store, self.groups.len())?);
            table.bytes += self.state_bytes;
        }
        let (start, end) = (table.computed, table.computed + wanted);
        for number in start / PAGE_TOKENS..end.div_ceil(PAGE_TOKENS) {
            if self.groups.is_empty() || table.has(0, number) {
                continue;
            }
            if self.available() < self.block_bytes() {
                return Ok((number * PAGE_TOKENS).saturating_sub(start));
            }
            for (group, pages) in table.pages.iter_mut().enumerate() {
                pages.push(Some(self.pool.allocate(&mut self.store, group)?));
                table.bytes += self.groups[group].page_bytes;
            }
        }
        Ok(wanted)
    }

    /// Has the planned step take a snapshot after `position` tokens, if there is room. Positions must rise.
    pub fn plan_snapshot(&mut self, table: &mut PageTable, position: usize) {
        if !table.digests.is_empty() && self.available() >= self.state_bytes {
            // Without memory for it, later requests are only slower.
            table.snapshots.extend(self.pool.allocate(&mut self.store, self.groups.len()).map(|page| (position, page)));
        }
    }

    /// Records that `tokens` are now computed. Snapshots and pages that were filled are published, and those that the next token
    /// does not see are given back. The first `prompt_len` tokens are the prompt.
    pub fn advance(&mut self, table: &mut PageTable, tokens: &[u32], prompt_len: usize) {
        table.computed = tokens.len();
        self.drop_unused_end(table);
        while let Some(&before) = table.digests.last().filter(|_| table.digests.len() <= tokens.len() / PAGE_TOKENS) {
            let filled = &tokens[(table.digests.len() - 1) * PAGE_TOKENS..][..PAGE_TOKENS];
            self.publish_last(table, filled);
            table.digests.push(self.pool.index.extend(before, filled));
        }
        while let Some((position, snapshot)) = table.snapshots.pop() {
            self.leave_state(snapshot, &table.digests, tokens.get(..position).unwrap_or_default());
        }
        for (pages, &KvGroup { pattern, page_bytes, .. }) in table.pages.iter_mut().zip(&self.groups) {
            for number in (sink_pages(pattern)..pattern.first_visible(tokens.len()) / PAGE_TOKENS).rev() {
                let Some(page) = pages[number].take() else { break };
                table.bytes -= page_bytes;
                let start = number * PAGE_TOKENS;
                let ends_prompt = start + 2 * PAGE_TOKENS > pattern.first_visible(prompt_len);
                if start < prompt_len && (start < SHARED_START_TOKENS || ends_prompt) {
                    self.pool.release(&mut self.store, page);
                } else {
                    self.pool.discard(&mut self.store, page);
                }
            }
        }
    }

    /// Takes a table that shares nothing back to `computed` tokens, or to none if what that needs is gone.
    pub fn rewind(&mut self, table: &mut PageTable, computed: usize) {
        debug_assert!(table.digests.is_empty() && computed <= table.computed);
        let is_intact = self.needed(computed..computed).all(|(group, number)| table.has(group, number));
        let is_intact = is_intact && (table.state.is_none() || computed == table.computed);
        table.computed = if is_intact { computed } else { 0 };
        self.drop_unused_end(table);
    }

    /// Empties the table of a sequence with these `tokens`. What it published stays cached.
    pub fn release(&mut self, table: &mut PageTable, tokens: &[u32]) {
        let unfinished = &tokens[table.computed / PAGE_TOKENS * PAGE_TOKENS..table.computed];
        if !table.digests.is_empty() && !unfinished.is_empty() {
            self.publish_last(table, unfinished);
        }
        self.give_up_state(table, &tokens[..table.computed]);
        table.digests.clear();
        table.computed = 0;
        self.drop_unused_end(table);
    }

    /// Throws away a state that a step left half advanced. The table must then be released.
    pub fn discard_state(&mut self, table: &mut PageTable) {
        self.give_up_state(table, &[]);
    }

    fn give_up_state(&mut self, table: &mut PageTable, tokens: &[u32]) {
        if let Some(state) = table.state.take() {
            table.bytes -= self.state_bytes;
            self.leave_state(state, &table.digests, tokens);
        }
    }

    /// Lets go of the state after `tokens`. It stays cached as a snapshot if there are any, and digests for them.
    fn leave_state(&mut self, mut state: PageId, digests: &[Digest], tokens: &[u32]) {
        if let Some((number, last)) = tokens.chunks(PAGE_TOKENS).enumerate().next_back().filter(|_| !digests.is_empty())
        {
            let key = PageKey { group: self.groups.len(), before: digests[number], tokens: last.into() };
            state = self.pool.publish(&mut self.store, state, key);
        }
        self.pool.release(&mut self.store, state);
    }

    /// `(group, page number)` of every page that the tokens at `positions` need.
    fn needed(&self, positions: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        let groups = self.groups.iter().enumerate();
        groups
            .flat_map(move |(index, group)| pages_seen(group.pattern, positions.clone()).map(move |page| (index, page)))
    }

    fn bytes_of(&self, pages: impl Iterator<Item = (usize, usize)>) -> usize {
        pages.map(|(group, _)| self.groups[group].page_bytes).sum()
    }

    /// Publishes the page after the table's last digest, which holds `tokens`.
    fn publish_last(&mut self, table: &mut PageTable, tokens: &[u32]) {
        let number = table.digests.len() - 1;
        for (group, pages) in table.pages.iter_mut().enumerate() {
            if let Some(page) = &mut pages[number] {
                let key = PageKey { group, before: table.digests[number], tokens: tokens.into() };
                *page = self.pool.publish(&mut self.store, *page, key);
            }
        }
    }

    /// Gives back the pages past the computed tokens. The last go first, so a prefix outlives what follows it.
    fn drop_unused_end(&mut self, table: &mut PageTable) {
        if table.computed == 0 {
            self.discard_state(table);
        }
        let kept = table.computed.div_ceil(PAGE_TOKENS);
        for number in (kept..table.pages.iter().map(Vec::len).max().unwrap_or(0)).rev() {
            for (pages, group) in table.pages.iter_mut().zip(&self.groups) {
                if let Some(page) = pages.drain(number.min(pages.len())..).flatten().next() {
                    self.pool.release(&mut self.store, page);
                    table.bytes -= group.page_bytes;
                }
            }
        }
    }
}
