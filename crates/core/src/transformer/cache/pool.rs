//! Counts the holders of each page, keeps the pool within its budget, and evicts cached pages that nobody holds.

use std::collections::BTreeMap;

use super::prefix::{PageId, PageKey, PrefixIndex};
use crate::tensor::AttentionPattern;
use crate::{Result, error};

/// Slots with one attention pattern. They need the same positions, so they share pages and a page table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KvGroup {
    /// The keys that their queries see.
    pub pattern: AttentionPattern,
    /// The size of a page: `[slot][KV head]` heads of 32 tokens.
    pub page_bytes: usize,
}

/// Where pages come from: real memory, or a stand-in without tensors.
pub trait PageStore {
    /// The groups of slots. A sequence has one page table for each.
    fn groups(&self) -> &[KvGroup];
    /// The size of a recurrent state, or 0. States are the pages of one more group, after the others.
    fn state_bytes(&self) -> usize;
    /// The size of a page of `group`.
    fn page_bytes(&self, group: usize) -> usize {
        self.groups().get(group).map_or(self.state_bytes(), |group| group.page_bytes)
    }
    /// A page for `group`, with unspecified contents.
    fn allocate(&mut self, group: usize) -> Result<PageId>;
    /// Takes a page back.
    fn free(&mut self, page: PageId);
    /// Copies a page onto another of its group.
    fn copy(&mut self, from: PageId, to: PageId);
}

#[derive(Clone, Default)]
struct Page {
    bytes: usize,
    holders: usize,
    /// Set while the page is in the prefix index. Nobody may then write to it.
    key: Option<PageKey>,
    /// Its place in [`Pool::idle`], while it has no holder.
    released_at: u64,
}

pub(super) struct Pool {
    pub index: PrefixIndex,
    /// By page id.
    pages: Vec<Page>,
    /// Pages that only the index keeps, least recently used first.
    idle: BTreeMap<u64, PageId>,
    clock: u64,
    budget: usize,
    held_bytes: usize,
    idle_bytes: usize,
}

impl Pool {
    pub fn new(budget: usize) -> Self {
        let (index, idle) = Default::default();
        Self { index, pages: Vec::new(), idle, clock: 0, budget, held_bytes: 0, idle_bytes: 0 }
    }

    pub fn budget(&self) -> usize {
        self.budget
    }

    /// The bytes that no sequence holds. Cached pages count, as they give way.
    pub fn available(&self) -> usize {
        self.budget - self.held_bytes
    }

    pub fn is_held(&self, page: PageId) -> bool {
        self.pages[page.0 as usize].holders > 0
    }

    /// A page with one holder.
    pub fn allocate(&mut self, store: &mut impl PageStore, group: usize) -> Result<PageId> {
        let bytes = store.page_bytes(group);
        while self.idle_bytes + bytes > self.available() {
            let (_, &oldest) =
                self.idle.first_key_value().ok_or_else(|| error!(Internal, "the KV pool is overdrawn"))?;
            self.hold(oldest);
            self.discard(store, oldest);
        }
        let page = store.allocate(group)?;
        self.pages.resize(self.pages.len().max(page.0 as usize + 1), Page::default());
        self.pages[page.0 as usize] = Page { bytes, holders: 1, ..Page::default() };
        self.held_bytes += bytes;
        Ok(page)
    }

    /// Adds a holder to a page that is held or cached.
    pub fn hold(&mut self, id: PageId) {
        let page = &mut self.pages[id.0 as usize];
        page.holders += 1;
        if page.holders == 1 {
            self.idle.remove(&page.released_at);
            self.idle_bytes -= page.bytes;
            self.held_bytes += page.bytes;
        }
    }

    /// Takes a holder away. After the last one, a published page stays cached and any other is freed.
    pub fn release(&mut self, store: &mut impl PageStore, id: PageId) {
        let page = &mut self.pages[id.0 as usize];
        page.holders -= 1;
        if page.holders > 0 {
            return;
        }
        self.held_bytes -= page.bytes;
        if page.key.is_none() {
            return store.free(id);
        }
        self.clock += 1;
        page.released_at = self.clock;
        self.idle.insert(self.clock, id);
        self.idle_bytes += page.bytes;
    }

    /// Like [`Self::release`], but the page is not kept for the cache's sake.
    pub fn discard(&mut self, store: &mut impl PageStore, page: PageId) {
        self.withdraw(page);
        self.release(store, page);
    }

    /// Offers a page to other sequences. Returns the page to hold from now on: an equal one, if there was one.
    pub fn publish(&mut self, store: &mut impl PageStore, page: PageId, key: PageKey) -> PageId {
        // A page of keys serves for any start of its tokens, but a state only for all of them.
        let is_state = key.group == store.groups().len();
        let similar = if is_state { self.index.starts_of(&key).next() } else { self.index.closest(&key) };
        if let Some(twin) = similar.filter(|hit| hit.len == key.tokens.len()) {
            self.hold(twin.page);
            self.release(store, page);
            return twin.page;
        }
        self.index.insert(key.clone(), page);
        self.pages[page.0 as usize].key = Some(key);
        page
    }

    /// Trades a held, published page for one with the same contents that its holder may write to.
    pub fn make_private(&mut self, store: &mut impl PageStore, group: usize, page: PageId) -> Result<PageId> {
        // A copy leaves the original to others, so the page is taken over only where there is no room for both.
        if self.available() < self.pages[page.0 as usize].bytes && self.withdraw(page) {
            return Ok(page);
        }
        let copy = self.allocate(store, group)?;
        store.copy(page, copy);
        self.release(store, page);
        Ok(copy)
    }

    /// Takes a page out of the index, unless it has other holders.
    fn withdraw(&mut self, id: PageId) -> bool {
        let page = &mut self.pages[id.0 as usize];
        if let Some(key) = page.key.take_if(|_| page.holders == 1) {
            self.index.remove(&key);
        }
        page.key.is_none()
    }
}
