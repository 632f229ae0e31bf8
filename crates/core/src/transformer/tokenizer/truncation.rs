//! Texts and pairs of texts, cut to a number of tokens as the `tokenizers` library cuts them.

use super::prompt::char_border;
use super::{MAX_TEXT_BYTES, Tokenizer};
use crate::Result;

/// The end of a text that is cut off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Side {
    /// Its start.
    Left,
    /// Its end.
    #[default]
    Right,
}

/// Two texts as one sequence.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pair {
    /// The ids, with the special tokens around and between the texts.
    pub ids: Vec<u32>,
    /// The token type of each id.
    pub types: Vec<u32>,
}

/// What stands in the layout of a pair, beside the ids of special tokens.
pub(super) const FIRST_TEXT: u32 = u32::MAX;
pub(super) const SECOND_TEXT: u32 = u32::MAX - 1;

impl Pair {
    /// The layout in which `between` parts the texts, and the second text and all after it have `second_type`.
    pub(super) fn layout(prefix: &[u32], between: &[u32], suffix: &[u32], second_type: u32) -> Self {
        let ids = [prefix, &[FIRST_TEXT], between, &[SECOND_TEXT], suffix].concat();
        let mut types = vec![0; prefix.len() + 1 + between.len()];
        types.resize(ids.len(), second_type);
        Self { ids, types }
    }
}

impl Side {
    fn keep(self, ids: &[u32], count: usize) -> &[u32] {
        let count = count.min(ids.len());
        if self == Self::Left { &ids[ids.len() - count..] } else { &ids[..count] }
    }
}

impl Tokenizer {
    /// The side that the checkpoint's `truncation_side` names.
    pub fn truncation_side(&self) -> Side {
        self.truncation_side
    }

    /// [`Self::encode_cut`] on the checkpoint's side.
    pub fn encode_truncated(&self, text: &str, max_tokens: usize) -> Result<Vec<u32>> {
        self.encode_cut(text, max_tokens, self.truncation_side)
    }

    /// Like [`Self::encode`] with special tokens, but the text is cut so that all of it fits in `max_tokens`.
    pub fn encode_cut(&self, text: &str, max_tokens: usize, side: Side) -> Result<Vec<u32>> {
        let room = max_tokens.saturating_sub(self.prefix.len() + self.suffix.len());
        Ok(self.wrap(side.keep(&self.encode_enough(text, room, side)?, room)))
    }

    /// Two texts in the layout of a cross-encoder. The longer one is cut first, until all fits in `max_tokens`.
    pub fn encode_pair(&self, first: &str, second: &str, max_tokens: usize, side: Side) -> Result<Pair> {
        let room = max_tokens.saturating_sub(self.pair.ids.len() - 2);
        let encode = |room| Ok([self.encode_enough(first, room, side)?, self.encode_enough(second, room, side)?]);
        let mut texts = encode(room)?;
        // An odd token goes to the longer text, which only their whole lengths tell.
        if room % 2 == 1 && texts.iter().all(|ids| ids.len() > room) {
            texts = encode(MAX_TEXT_BYTES)?;
        }
        let shorter = usize::from(texts[0].len() > texts[1].len());
        let mut kept = [room - texts[shorter].len().min(room / 2); 2];
        kept[shorter] = room / 2;

        let mut pair = Pair::default();
        for (id, &kind) in self.pair.ids.iter().zip(&self.pair.types) {
            pair.ids.extend_from_slice(match *id {
                FIRST_TEXT => side.keep(&texts[0], kept[0]),
                SECOND_TEXT => side.keep(&texts[1], kept[1]),
                _ => std::slice::from_ref(id),
            });
            pair.types.resize(pair.ids.len(), kind);
        }
        Ok(pair)
    }

    /// The ids of as much of `text` as settles the `room` tokens that are kept.
    fn encode_enough(&self, text: &str, room: usize, side: Side) -> Result<Vec<u32>> {
        // A cut changes only the tokens near it, so a part that gives twice the room settles the far half.
        let (mut length, longest) = (room.saturating_mul(16).max(4096), text.len().min(MAX_TEXT_BYTES - 4));
        loop {
            let part = match side {
                Side::Left => &text[char_border(text, text.len() - length.min(longest))..],
                Side::Right => &text[..char_border(text, length.min(longest))],
            };
            let ids = self.encode_plain(part, &[])?;
            if length >= longest || ids.len() >= 2 * room + self.longest_token {
                return Ok(ids);
            }
            length *= 4;
        }
    }
}
