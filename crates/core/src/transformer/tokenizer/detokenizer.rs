//! Text from tokens that arrive one at a time.

use std::sync::Arc;

use super::Tokenizer;

/// Releases the text of a stream of tokens in whole characters.
pub struct Detokenizer {
    tokenizer: Arc<Tokenizer>,
    /// The start of a character whose other bytes have not arrived.
    held: Vec<u8>,
    drop_leading_space: bool,
    keep_control: bool,
}

impl Detokenizer {
    /// With `continues_text` the first token keeps its leading space. With `keep_control` control tokens are spelled out.
    pub fn new(tokenizer: Arc<Tokenizer>, continues_text: bool, keep_control: bool) -> Self {
        let drop_leading_space = tokenizer.adds_leading_space && !continues_text;
        Self { tokenizer, held: Vec::new(), drop_leading_space, keep_control }
    }

    /// Appends the characters that `id` completes. Bytes that can never be part of one become U+FFFD.
    pub fn push(&mut self, id: u32, text: &mut String) {
        let mut bytes = self.tokenizer.token_bytes(id);
        if bytes.is_empty() || (self.tokenizer.is_control(id) && !self.keep_control) {
            return;
        }
        if std::mem::take(&mut self.drop_leading_space) {
            bytes = bytes.strip_prefix(b" ").unwrap_or(bytes);
        }
        self.held.extend_from_slice(bytes);
        let tail = self.held.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
        let is_unfinished = str::from_utf8(tail).is_err_and(|cause| cause.error_len().is_none());
        let whole = self.held.len() - if is_unfinished { tail.len() } else { 0 };
        text.push_str(&String::from_utf8_lossy(&self.held[..whole]));
        self.held.drain(..whole);
    }

    /// Ends the stream. A character that was cut off becomes U+FFFD, as it does in [`Tokenizer::decode`].
    pub fn finish(&mut self, text: &mut String) {
        text.push_str(&String::from_utf8_lossy(&self.held));
        self.held.clear();
    }
}
