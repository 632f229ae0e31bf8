//! Finds pages by the tokens that led to them.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use crate::tensor::PAGE_TOKENS;

/// Names a page of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PageId(pub u32);

/// Stands for all the tokens before a page. It has 128 bits under a secret key, so no prompt can be made to collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Digest([u64; 2]);

impl Digest {
    /// What comes before the first page. Sequences with different salts share nothing.
    pub fn root(salt: u64) -> Self {
        Self([salt, 0])
    }
}

/// What a page holds. Pages that follow one prefix sort together, by their own tokens.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PageKey {
    pub group: usize,
    pub before: Digest,
    /// Fewer than [`PAGE_TOKENS`] in the last page of a sequence.
    pub tokens: Box<[u32]>,
}

/// A page that begins with `len` of the tokens asked for.
#[derive(Clone, Copy)]
pub(super) struct Hit {
    pub page: PageId,
    pub len: usize,
}

#[derive(Default)]
pub(super) struct PrefixIndex {
    pages: BTreeMap<PageKey, PageId>,
    hashers: [RandomState; 2],
}

impl PrefixIndex {
    /// The digest after one more full page.
    pub fn extend(&self, before: Digest, tokens: &[u32]) -> Digest {
        debug_assert_eq!(tokens.len(), PAGE_TOKENS);
        Digest(self.hashers.each_ref().map(|hasher| hasher.hash_one((before, tokens))))
    }

    /// The page that shares the most tokens with `key`, which in sorted order is one of its two neighbours.
    pub fn closest(&self, key: &PageKey) -> Option<Hit> {
        let neighbours = self.pages.range(key..).next().into_iter().chain(self.pages.range(..key).next_back());
        neighbours
            .filter(|(other, _)| (other.group, other.before) == (key.group, key.before))
            .map(|(other, &page)| Hit { page, len: common_prefix(&other.tokens, &key.tokens) })
            .filter(|hit| hit.len > 0)
            .max_by_key(|hit| hit.len)
    }

    /// The pages whose tokens are all a start of `key`'s, longest first. A snapshot is of use only whole.
    pub fn starts_of<'a>(&'a self, key: &'a PageKey) -> impl Iterator<Item = Hit> + 'a {
        let shortest = PageKey { tokens: key.tokens[..1].into(), ..*key };
        let candidates = self.pages.range(shortest..=key.clone()).rev();
        candidates
            .filter(|(other, _)| key.tokens.starts_with(&other.tokens))
            .map(|(other, &page)| Hit { page, len: other.tokens.len() })
    }

    pub fn insert(&mut self, key: PageKey, page: PageId) {
        self.pages.insert(key, page);
    }

    pub fn remove(&mut self, key: &PageKey) {
        self.pages.remove(key);
    }
}

/// How many tokens two sequences begin with alike.
pub(crate) fn common_prefix(a: &[u32], b: &[u32]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
