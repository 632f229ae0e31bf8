//! The memory of the KV cache: pages of 32 tokens. Who owns a page is the block manager's concern.

use crate::Result;
use crate::tensor::{AttentionPattern, Buffer, HeadLayout, KernelSet, KvType, PAGE_TOKENS};
use crate::transformer::models::ModelSpec;

/// Names a page of a [`KvStore`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PageId(pub u32);

/// Layers with one attention pattern. They need the same positions, so they share pages and a page table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KvGroup {
    /// The keys that these layers see.
    pub pattern: AttentionPattern,
    /// How many layers.
    pub layers: usize,
    /// The size of a page: `[layer][KV head]` heads of 32 tokens.
    pub page_bytes: usize,
}

struct Page {
    group: usize,
    /// `None` once it went back to the system.
    bytes: Option<Buffer>,
}

/// Pages of keys and values. It grows on demand, and keeps freed pages for reuse.
pub struct KvStore {
    layout: HeadLayout,
    kv_heads: usize,
    groups: Vec<KvGroup>,
    /// Each layer's group, and its place in that group.
    places: Vec<(usize, usize)>,
    pages: Vec<Page>,
    /// For each group, the freed pages that still have memory.
    free: Vec<Vec<PageId>>,
    /// Ids without memory.
    vacant: Vec<PageId>,
    bytes: usize,
}

impl KvStore {
    /// An empty store for this model.
    pub fn new(spec: &ModelSpec, kv_type: KvType) -> Self {
        let layout = HeadLayout { kv_type, head_dim: spec.head_dim };
        let mut groups = Vec::<KvGroup>::new();
        let mut places = Vec::new();
        for layer in &spec.layers {
            let index = groups.iter().position(|group| group.pattern == layer.pattern).unwrap_or(groups.len());
            if index == groups.len() {
                groups.push(KvGroup { pattern: layer.pattern, layers: 0, page_bytes: 0 });
            }
            places.push((index, groups[index].layers));
            groups[index].layers += 1;
            groups[index].page_bytes += spec.kv_heads * layout.bytes();
        }
        let free = vec![Vec::new(); groups.len()];
        Self { layout, kv_heads: spec.kv_heads, groups, places, pages: Vec::new(), free, vacant: Vec::new(), bytes: 0 }
    }

    /// The memory that one token takes in all layers.
    pub fn bytes_per_token(spec: &ModelSpec, kv_type: KvType) -> usize {
        spec.layers.len() * spec.kv_heads * (HeadLayout { kv_type, head_dim: spec.head_dim }.bytes() / PAGE_TOKENS)
    }

    /// The groups of layers. A sequence has one page table for each.
    pub fn groups(&self) -> &[KvGroup] {
        &self.groups
    }

    /// The memory held now, freed pages included.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// A page for `group`, with unspecified contents.
    pub fn allocate(&mut self, group: usize) -> Result<PageId> {
        if let Some(id) = self.free[group].pop() {
            return Ok(id);
        }
        // Memory that another group freed is traded in first, so the store never holds more than was in use at once.
        let page_bytes = self.groups[group].page_bytes;
        self.shrink_to(self.bytes.saturating_sub(page_bytes));
        let page = Page { group, bytes: Some(Buffer::zeroed(page_bytes)?) };
        self.bytes += page_bytes;
        let Some(id) = self.vacant.pop() else {
            self.pages.push(page);
            return Ok(PageId(self.pages.len() as u32 - 1));
        };
        self.pages[id.0 as usize] = page;
        Ok(id)
    }

    /// Makes a page available again.
    pub fn free(&mut self, id: PageId) {
        self.free[self.pages[id.0 as usize].group].push(id);
    }

    /// Copies a page onto another of its group.
    pub fn copy(&mut self, from: PageId, to: PageId) {
        let mut target = self.pages[to.0 as usize].bytes.take().expect("the page is allocated");
        target.copy_from_slice(self.page(from));
        self.pages[to.0 as usize].bytes = Some(target);
    }

    /// Returns the memory of all freed pages to the system.
    pub fn trim(&mut self) {
        self.shrink_to(0);
    }

    fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes {
            let Some(id) = self.free.iter_mut().find_map(Vec::pop) else { return };
            self.bytes -= self.pages[id.0 as usize].bytes.take().map_or(0, |page| page.len());
            self.vacant.push(id);
        }
    }

    fn page(&self, id: PageId) -> &[u8] {
        self.pages[id.0 as usize].bytes.as_deref().expect("the page is allocated")
    }

    pub(crate) fn layout(&self) -> HeadLayout {
        self.layout
    }

    pub(crate) fn group_of(&self, layer: usize) -> usize {
        self.places[layer].0
    }

    fn head_at(&self, layer: usize, kv_head: usize) -> usize {
        (self.places[layer].1 * self.kv_heads + kv_head) * self.layout.bytes()
    }

    /// One head's part of a page.
    pub(crate) fn head(&self, id: PageId, layer: usize, kv_head: usize) -> &[u8] {
        &self.page(id)[self.head_at(layer, kv_head)..][..self.layout.bytes()]
    }

    /// Stores one token's `keys` and `values`, each `[KV head, head_dim]`, in a `slot` of a page.
    pub(crate) fn write(
        &mut self,
        kernels: KernelSet,
        (id, slot): (PageId, usize),
        layer: usize,
        keys: &[f32],
        values: &[f32],
    ) {
        let (layout, start) = (self.layout, self.head_at(layer, 0));
        let page = self.pages[id.0 as usize].bytes.as_deref_mut().expect("the page is allocated");
        let heads = keys.chunks_exact(layout.head_dim).zip(values.chunks_exact(layout.head_dim));
        for (page, (key, value)) in page[start..].chunks_exact_mut(layout.bytes()).zip(heads) {
            kernels.store_kv(layout, page, slot, key, value);
        }
    }
}
