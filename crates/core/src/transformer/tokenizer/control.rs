//! Finds the spellings of control tokens in a text.

use std::ops::Range;

/// A vocabulary's control tokens, in the order of their spellings.
#[derive(Default)]
pub struct ControlTokens(Vec<(String, u32)>);

impl ControlTokens {
    pub(super) fn new(mut tokens: Vec<(String, u32)>) -> Self {
        tokens.sort_unstable();
        Self(tokens)
    }

    /// All the spellings.
    pub fn spellings(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(spelling, _)| spelling.as_str())
    }

    /// Where `text` spells a control token, and its id. Of two that begin at one place, the longer counts.
    pub fn find(&self, text: &str) -> Vec<(Range<usize>, u32)> {
        let (mut found, mut at) = (Vec::new(), 0);
        while at < text.len() {
            let longest = self.narrow(&text.as_bytes()[at..]).0;
            found.extend(longest.map(|(length, id)| (at..at + length, id)));
            at += longest.map_or(1, |(length, _)| length);
        }
        found
    }

    /// Whether `text` begins with a control token, or is the start of one.
    pub fn may_begin(&self, text: &str) -> bool {
        matches!(self.narrow(text.as_bytes()), (Some(_), _) | (_, true))
    }

    /// The length and id of the longest token that `text` begins with, and whether a token begins with all of `text`.
    fn narrow(&self, text: &[u8]) -> (Option<(usize, u32)>, bool) {
        let (mut candidates, mut longest) = (&self.0[..], None);
        for (index, byte) in text.iter().enumerate() {
            let start = candidates.partition_point(|(spelling, _)| spelling.as_bytes().get(index) < Some(byte));
            let end = candidates.partition_point(|(spelling, _)| spelling.as_bytes().get(index) <= Some(byte));
            candidates = &candidates[start..end];
            match candidates.first() {
                None => return (longest, false),
                Some((spelling, id)) if spelling.len() == index + 1 => longest = Some((index + 1, *id)),
                Some(_) => {}
            }
        }
        (longest, true)
    }
}
