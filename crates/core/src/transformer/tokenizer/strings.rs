//! Hundreds of thousands of short strings in a few allocations, so that a vocabulary is small and quick to build.

use std::hash::{BuildHasher, RandomState};

/// Byte strings, stored end to end and numbered in order.
#[derive(Default)]
pub struct StringList {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl StringList {
    pub fn push(&mut self, string: &[u8]) {
        self.push_with(|bytes| bytes.extend_from_slice(string));
    }

    /// Adds the string that `write` appends.
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.ends.push(self.bytes.len());
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn get(&self, index: u32) -> Option<&[u8]> {
        let index = index as usize;
        let end = *self.ends.get(index)?;
        Some(&self.bytes[if index == 0 { 0 } else { self.ends[index - 1] }..end])
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }
}

impl<Item: AsRef<[u8]>> FromIterator<Item> for StringList {
    fn from_iter<Items: IntoIterator<Item = Item>>(items: Items) -> Self {
        let mut list = Self::default();
        items.into_iter().for_each(|item| list.push(item.as_ref()));
        list
    }
}

/// A [`StringList`] that also finds the number of a string. Of equal strings, it finds the first.
pub struct StringIndex {
    pub strings: StringList,
    /// Open addressing, at most half full. The bits that a number leaves free hold part of its string's hash,
    /// which spares most comparisons.
    slots: Vec<u32>,
    /// Random, so that a crafted vocabulary cannot make its strings collide.
    seed: u64,
}

const EMPTY: u32 = u32::MAX;

impl StringIndex {
    pub fn new(strings: StringList) -> Self {
        let slots = vec![EMPTY; (strings.len() * 2).next_power_of_two()];
        let mut index = Self { strings, slots, seed: RandomState::new().hash_one(0) };
        for (number, string) in index.strings.iter().enumerate() {
            let (slot, tag) = index.slot_of(string);
            if index.slots[slot] == EMPTY {
                index.slots[slot] = tag | number as u32;
            }
        }
        index
    }

    pub fn find(&self, string: &[u8]) -> Option<u32> {
        let (slot, tag) = self.slot_of(string);
        (self.slots[slot] != EMPTY).then_some(self.slots[slot] ^ tag)
    }

    /// The slot that holds `string`, or the empty one where it belongs, and the string's tag.
    fn slot_of(&self, string: &[u8]) -> (usize, u32) {
        let (hash, mask) = (self.hash(string) as u32, (self.slots.len() - 1) as u32);
        let (mut slot, tag) = (hash & mask, hash & !mask);
        loop {
            let entry = self.slots[slot as usize];
            if entry == EMPTY || (entry & !mask == tag && self.strings.get(entry & mask) == Some(string)) {
                return (slot as usize, tag);
            }
            slot = (slot + 1) & mask;
        }
    }

    fn hash(&self, string: &[u8]) -> u64 {
        string.chunks(8).fold(self.seed ^ string.len() as u64, |state, chunk| {
            let word = chunk.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
            let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
            (product >> 64) as u64 ^ product as u64
        })
    }
}
