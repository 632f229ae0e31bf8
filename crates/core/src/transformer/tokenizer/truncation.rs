//! Texts and pairs of texts, cut to a number of tokens as the `tokenizers` library cuts them.

use std::ops::Range;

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

/// The lengths of two texts are compared up to twice this many tokens.
const COMPARED_TOKENS: usize = 1 << 14;

/// The ids of a pair's first text, to join with many second ones.
pub struct FirstText(Vec<u32>);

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
        Ok(self.wrap(side.keep(&self.encode_enough(text, &[], room, side)?, room)))
    }

    /// Two texts in the layout of a cross-encoder. The longer one is cut first, until all fits in `max_tokens`.
    pub fn encode_pair(&self, first: &str, second: &str, max_tokens: usize, side: Side) -> Result<Pair> {
        self.join_pair(&self.begin_pair(first, max_tokens, side)?, second, max_tokens, side)
    }

    /// The part of [`Self::encode_pair`] that does not depend on the second text.
    pub fn begin_pair(&self, first: &str, max_tokens: usize, side: Side) -> Result<FirstText> {
        self.encode_enough(first, &[], max_tokens.max(COMPARED_TOKENS), side).map(FirstText)
    }

    /// The rest of it.
    pub fn join_pair(&self, FirstText(first): &FirstText, second: &str, max_tokens: usize, side: Side) -> Result<Pair> {
        let room = max_tokens.saturating_sub(self.pair.ids.len() - 2);
        // An odd token goes to the longer text, so the second is read until it is known which that is.
        let needed = if room % 2 == 1 { room.max(first.len().min(COMPARED_TOKENS)) } else { room };
        let texts = [first, &self.encode_enough(second, &[], needed, side)?];
        let shorter = usize::from(texts[0].len() > texts[1].len());
        let mut kept = [room - texts[shorter].len().min(room / 2); 2];
        kept[shorter] = room / 2;

        let mut pair = Pair::default();
        for (id, &kind) in self.pair.ids.iter().zip(&self.pair.types) {
            pair.ids.extend_from_slice(match *id {
                FIRST_TEXT => side.keep(texts[0], kept[0]),
                SECOND_TEXT => side.keep(texts[1], kept[1]),
                _ => std::slice::from_ref(id),
            });
            pair.types.resize(pair.ids.len(), kind);
        }
        Ok(pair)
    }

    /// `texts` between the pieces of a prompt, which has one more. Only the pieces can spell control tokens. If all
    /// does not fit in `max_tokens`, the last piece still ends the result.
    pub fn encode_framed(&self, pieces: &[String], texts: &[&str], max_tokens: usize, side: Side) -> Result<Vec<u32>> {
        let (mut whole, mut literal) = (String::new(), Vec::new());
        for (piece, text) in pieces.iter().zip(texts.iter().chain([&""])) {
            whole.extend([piece.as_str(), text]);
            literal.push(whole.len() - text.len()..whole.len());
        }
        let ids = self.encode_enough(&whole, &literal, max_tokens, side)?;
        let mut kept = side.keep(&ids, max_tokens).to_vec();
        if let Some(last) = pieces.last().filter(|_| ids.len() > max_tokens) {
            let tail = self.encode_plain(last, &[])?;
            let tail = Side::Left.keep(&tail, max_tokens);
            kept[max_tokens - tail.len()..].copy_from_slice(tail);
        }
        Ok(kept)
    }

    /// The ids of as much of `text` as settles the `room` tokens that are kept. No control token is read in `literal`.
    fn encode_enough(&self, text: &str, literal: &[Range<usize>], room: usize, side: Side) -> Result<Vec<u32>> {
        // A cut changes only the tokens near it, so a part that gives twice the room settles the far half.
        let (mut length, longest) = (room.saturating_mul(16).max(4096), text.len().min(MAX_TEXT_BYTES - 4));
        loop {
            let part = match side {
                Side::Left => char_border(text, text.len() - length.min(longest))..text.len(),
                Side::Right => 0..char_border(text, length.min(longest)),
            };
            let inside = literal.iter().flat_map(|span| span.start.max(part.start) + 1..span.end.min(part.end));
            let breaks: Vec<_> = inside.filter(|at| text.is_char_boundary(*at)).map(|at| at - part.start).collect();
            let ids = self.encode_plain(&text[part], &breaks)?;
            if length >= longest || ids.len() >= 2 * room + self.longest_token {
                return Ok(ids);
            }
            length *= 4;
        }
    }
}
