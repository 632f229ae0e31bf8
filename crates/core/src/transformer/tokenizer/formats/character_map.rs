//! SentencePiece's normalization table: the size of a trie, the trie as a double array, and the texts that it leads to.

use tokenizers::normalizers::Precompiled;

use crate::Result;
use crate::transformer::tokenizer::corrupt;

/// The library trusts every size and offset, so that a damaged table would panic on some later text.
pub fn read(bytes: &[u8]) -> Result<Precompiled> {
    let table = is_sound(bytes).filter(|is_sound| *is_sound).and_then(|_| Precompiled::from(bytes).ok());
    table.ok_or_else(|| corrupt("its character map cannot be read"))
}

fn is_sound(bytes: &[u8]) -> Option<bool> {
    const IS_VALUE: usize = 1 << 31;
    const HAS_VALUE: usize = 1 << 8;
    let (size, rest) = bytes.split_first_chunk()?;
    let (trie, texts) = rest.split_at_checked(u32::from_le_bytes(*size) as usize & !3)?;
    let (units, texts) = (trie.as_chunks().0, str::from_utf8(texts).ok()?);
    let unit = |at: usize| u32::from_le_bytes(units[at]) as usize;
    let mut nodes = (0..units.len()).filter(|at| *at == 0 || unit(*at) & IS_VALUE == 0);
    let leads_inside = |at: usize| {
        // A node's value is here, and each child at this place with its byte XORed in.
        let base = at ^ (unit(at) >> 10 << ((unit(at) & 512) >> 6));
        base | 255 < units.len() && (unit(at) & HAS_VALUE == 0 || texts.is_char_boundary(unit(base) & !IS_VALUE))
    };
    Some(!units.is_empty() && nodes.all(leads_inside))
}
