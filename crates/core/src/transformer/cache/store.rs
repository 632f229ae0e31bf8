//! The memory of the cache: pages of 32 tokens, and of one sequence's state. Who owns a page is the block manager's
//! concern.

use std::ops::Range;

use super::layout::{CacheLayout, KvShape};
use super::pool::{KvGroup, PageStore};
use super::prefix::PageId;
use crate::Result;
use crate::tensor::{Buffer, KvLayout, KvType};

/// Where a slot's heads lie, one after another, in the pages of its group.
#[derive(Clone, Copy)]
pub(crate) struct SlotPlace {
    pub shape: KvShape,
    pub layout: KvLayout,
    pub group: usize,
    pub offset: usize,
}

/// It grows on demand, and keeps freed pages for reuse.
pub struct KvStore {
    groups: Vec<KvGroup>,
    slots: Vec<SlotPlace>,
    state_bytes: usize,
    /// By id; `None` once a page went back to the system.
    pages: Vec<Option<Buffer>>,
    group_of_page: Vec<usize>,
    /// For each group, the freed pages that still have memory.
    free: Vec<Vec<PageId>>,
    /// Ids without memory.
    vacant: Vec<PageId>,
    bytes: usize,
}

impl KvStore {
    /// An empty store.
    pub fn new(cache: &CacheLayout, kv_type: KvType) -> Self {
        let (mut groups, mut slots) = (Vec::<KvGroup>::new(), Vec::new());
        for &shape in &cache.slots {
            let group = groups.iter().position(|group| group.pattern == shape.pattern).unwrap_or(groups.len());
            if group == groups.len() {
                groups.push(KvGroup { pattern: shape.pattern, page_bytes: 0 });
            }
            let layout = shape.head_layout(kv_type);
            slots.push(SlotPlace { shape, layout, group, offset: groups[group].page_bytes });
            groups[group].page_bytes += shape.kv_heads * layout.bytes();
        }
        let (free, (pages, group_of_page, vacant, bytes)) = (vec![Vec::new(); groups.len() + 1], Default::default());
        Self { groups, slots, state_bytes: cache.state_bytes(), pages, group_of_page, free, vacant, bytes }
    }

    /// The memory held now, freed pages included.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the memory of all freed pages to the system.
    pub fn trim(&mut self) {
        self.shrink_to(0);
    }

    fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes {
            let Some(id) = self.free.iter_mut().find_map(Vec::pop) else { return };
            self.bytes -= self.pages[id.0 as usize].take().map_or(0, |page| page.len());
            self.vacant.push(id);
        }
    }

    pub(crate) fn slot(&self, slot: usize) -> SlotPlace {
        self.slots[slot]
    }

    /// One head's part of a page.
    pub(crate) fn head(&self, id: PageId, place: &SlotPlace, kv_head: usize) -> &[u8] {
        let page = self.pages[id.0 as usize].as_deref().expect("the page is allocated");
        &page[place.offset + kv_head * place.layout.bytes()..][..place.layout.bytes()]
    }

    /// All pages by id, for threads that write to different ones.
    pub(crate) fn pages(&mut self) -> &mut [Option<Buffer>] {
        &mut self.pages
    }

    pub(crate) fn contents(page: &mut Option<Buffer>) -> &mut [u8] {
        page.as_deref_mut().expect("the page is allocated")
    }

    pub(crate) fn copy_part(&mut self, from: PageId, to: PageId, bytes: Range<usize>) {
        let [from, to] = self.pages.get_disjoint_mut([from.0 as usize, to.0 as usize]).expect("they are two pages");
        Self::contents(to)[bytes.clone()].copy_from_slice(&Self::contents(from)[bytes]);
    }
}

impl PageStore for KvStore {
    fn groups(&self) -> &[KvGroup] {
        &self.groups
    }

    fn state_bytes(&self) -> usize {
        self.state_bytes
    }

    fn allocate(&mut self, group: usize) -> Result<PageId> {
        if let Some(id) = self.free[group].pop() {
            return Ok(id);
        }
        // Memory that another group freed is traded in first, so the store never holds more than was in use at once.
        let page_bytes = self.page_bytes(group);
        self.shrink_to(self.bytes.saturating_sub(page_bytes));
        let page = Some(Buffer::zeroed(page_bytes)?);
        self.bytes += page_bytes;
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.pages.push(None);
            self.group_of_page.push(group);
            PageId(self.pages.len() as u32 - 1)
        });
        (self.pages[id.0 as usize], self.group_of_page[id.0 as usize]) = (page, group);
        Ok(id)
    }

    fn free(&mut self, id: PageId) {
        self.free[self.group_of_page[id.0 as usize]].push(id);
    }

    fn copy(&mut self, from: PageId, to: PageId) {
        self.copy_part(from, to, 0..self.page_bytes(self.group_of_page[from.0 as usize]));
    }
}
