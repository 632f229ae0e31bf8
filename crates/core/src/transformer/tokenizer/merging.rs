//! Byte-pair encoding over a compact vocabulary.
//!
//! The `tokenizers` crate allocates several strings for each entry, and needs a list of merges that a SentencePiece
//! vocabulary does not have. This model loads in the time that it takes to hash the entries once.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::strings::StringIndex;

/// Which of two neighbouring pairs merges first.
pub enum MergeOrder {
    /// The earlier in a list of `left right` entries. With `whole_words`, a word in the vocabulary skips the merges.
    Listed { merges: StringIndex, whole_words: bool },
    /// The one whose joined piece has the higher score, as in SentencePiece. Indexed by id.
    Scored(Vec<f32>),
}

/// A vocabulary and the order of its merges.
pub struct MergingModel {
    pub pieces: StringIndex,
    pub order: MergeOrder,
    /// For a character that has neither a piece nor byte pieces.
    pub unknown: Option<u32>,
}

/// A stretch of the word, linked to its neighbours. It is empty once it has merged into the one before.
#[derive(Clone, Copy)]
struct Symbol {
    start: usize,
    end: usize,
    previous: Option<usize>,
    next: usize,
}

/// A merge of symbol `left` with the next. It is stale unless that one still ends at `end`.
struct Candidate {
    priority: f64,
    left: usize,
    end: usize,
}

impl Ord for Candidate {
    fn cmp(&self, other: &Self) -> Ordering {
        self.priority.total_cmp(&other.priority).then(other.left.cmp(&self.left))
    }
}

impl PartialOrd for Candidate {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Candidate {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Candidate {}

impl MergingModel {
    /// Appends the ids of one pre-tokenized word. Text never gives an id for which `is_control` holds.
    pub fn encode(&self, word: &str, is_control: impl Fn(u32) -> bool, ids: &mut Vec<u32>) {
        let find = |piece: &[u8]| self.pieces.find(piece).filter(|&id| !is_control(id));
        if matches!(self.order, MergeOrder::Listed { whole_words: true, .. })
            && let Some(id) = find(word.as_bytes())
        {
            return ids.push(id);
        }
        let first = ids.len();
        for symbol in self.merge(word, find).iter().filter(|symbol| symbol.start < symbol.end) {
            let piece = &word.as_bytes()[symbol.start..symbol.end];
            if let Some(id) = find(piece) {
                ids.push(id);
                continue;
            }
            let bytes: Option<Vec<u32>> = piece.iter().map(|byte| find(format!("<0x{byte:02X}>").as_bytes())).collect();
            match bytes {
                Some(bytes) => ids.extend(bytes),
                None if ids[first..].last().copied() == self.unknown => {}
                None => ids.extend(self.unknown),
            }
        }
    }

    fn merge(&self, word: &str, find: impl Fn(&[u8]) -> Option<u32>) -> Vec<Symbol> {
        let characters = word.char_indices().enumerate();
        let mut symbols: Vec<Symbol> = characters
            .map(|(index, (start, character))| Symbol {
                start,
                end: start + character.len_utf8(),
                previous: index.checked_sub(1),
                next: index + 1,
            })
            .collect();
        let word = word.as_bytes();
        let mut entry = Vec::new();
        let mut candidate = |symbols: &[Symbol], left: usize| {
            let (first, second) = (symbols[left], *symbols.get(symbols[left].next)?);
            let joined = find(&word[first.start..second.end])?;
            let priority = match &self.order {
                // Adding zero turns -0.0 into 0.0, which `total_cmp` would tell apart.
                MergeOrder::Scored(scores) => f64::from(*scores.get(joined as usize)?) + 0.0,
                MergeOrder::Listed { merges, .. } => {
                    entry.clear();
                    entry.extend_from_slice(&word[first.start..first.end]);
                    entry.push(b' ');
                    entry.extend_from_slice(&word[second.start..second.end]);
                    -f64::from(merges.find(&entry)?)
                }
            };
            Some(Candidate { priority, left, end: second.end })
        };

        let mut queue: BinaryHeap<Candidate> =
            (0..symbols.len()).filter_map(|left| candidate(&symbols, left)).collect();
        while let Some(Candidate { left, end, .. }) = queue.pop() {
            let Symbol { start, end: left_end, previous, next: right } = symbols[left];
            if start == left_end || symbols.get(right).is_none_or(|symbol| symbol.end != end) {
                continue;
            }
            let next = symbols[right].next;
            symbols[left] = Symbol { start, end, previous, next };
            symbols[right].start = end;
            if let Some(symbol) = symbols.get_mut(next) {
                symbol.previous = Some(left);
            }
            queue.extend(previous.into_iter().chain([left]).filter_map(|left| candidate(&symbols, left)));
        }
        symbols
    }
}
