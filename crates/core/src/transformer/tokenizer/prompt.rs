//! The kinds of prompt, and their ids within a limit.

use super::{MAX_TEXT_BYTES, Tokenizer};
use crate::{Error, Result, error};

/// What a request asks the model to continue.
#[derive(Clone, Debug)]
pub enum Prompt {
    /// Plain text. It gets the tokenizer's special tokens, and control tokens in it count as such.
    Text(String),
    /// Token ids, taken as they are.
    Ids(Vec<u32>),
}

/// A rendered chat template, in which only the template's own control tokens count as such.
#[derive(Clone, Debug)]
pub struct ChatPrompt {
    text: String,
    /// Byte offsets in users' text, which no control token may span.
    breaks: Vec<usize>,
}

impl ChatPrompt {
    /// Takes every `marker` out of `marked`. A control token that had one inside is read as plain text.
    pub fn new(marked: String, marker: Option<char>) -> Self {
        let Some(marker) = marker else { return Self { text: marked, breaks: Vec::new() } };
        let (mut text, mut breaks) = (String::with_capacity(marked.len()), Vec::new());
        for part in marked.split(marker) {
            text.push_str(part);
            breaks.push(text.len());
        }
        Self { text, breaks }
    }

    /// The conversation without its markers.
    pub fn text(&self) -> &str {
        &self.text
    }
}

/// A long prompt is first counted in slices of this size, to stop soon after the limit.
const SLICE_BYTES: usize = 1 << 15;
/// More tokens than cutting a text in two can add.
const TOKENS_PER_CUT: usize = 32;

impl Tokenizer {
    /// The ids of a prompt, or `ContextOverflow` if there are more than `max_tokens`.
    /// The time that a refusal takes depends on `max_tokens`, not on the size of the prompt.
    pub fn encode_prompt(&self, prompt: &Prompt, max_tokens: usize) -> Result<Vec<u32>> {
        let ids = match prompt {
            Prompt::Ids(ids) => ids.clone(),
            Prompt::Text(text) => {
                self.refuse_oversized(text, max_tokens)?;
                self.with_one_bos(self.encode(text, true)?)
            }
        };
        within(ids, max_tokens)
    }

    /// Like [`Self::encode_prompt`], for a rendered conversation. It gets no special tokens but its own.
    pub fn encode_chat(&self, ChatPrompt { text, breaks }: &ChatPrompt, max_tokens: usize) -> Result<Vec<u32>> {
        self.refuse_oversized(text, max_tokens)?;
        within(self.encode_plain(text, breaks)?, max_tokens)
    }

    /// A text that was rendered from a template already starts with the BOS that encoding adds.
    fn with_one_bos(&self, mut ids: Vec<u32>) -> Vec<u32> {
        if matches!((&self.prefix[..], ids.get(1)), ([added], Some(first)) if added == first) {
            ids.remove(0);
        }
        ids
    }

    fn refuse_oversized(&self, text: &str, max_tokens: usize) -> Result<()> {
        let length = text.len();
        if length <= (4 * SLICE_BYTES).max(max_tokens) && length <= MAX_TEXT_BYTES {
            return Ok(());
        }
        let (mut rest, mut at_least) = (text, 0);
        while !rest.is_empty() {
            let (slice, after) = rest.split_at(char_border(rest, SLICE_BYTES));
            rest = after;
            at_least += self.pipeline.encode(slice, &[])?.len().saturating_sub(TOKENS_PER_CUT);
            if at_least > max_tokens || length > MAX_TEXT_BYTES {
                let estimate = (at_least as f64 * length as f64 / (length - rest.len()) as f64).round() as usize;
                return Err(if estimate > max_tokens {
                    overflow(format_args!("about {estimate}"), max_tokens)
                } else {
                    error!(ContextOverflow, "the prompt has {length} bytes, but the limit is {MAX_TEXT_BYTES}")
                });
            }
        }
        Ok(())
    }
}

fn within(ids: Vec<u32>, max_tokens: usize) -> Result<Vec<u32>> {
    if ids.len() > max_tokens { Err(overflow(ids.len(), max_tokens)) } else { Ok(ids) }
}

fn overflow(tokens: impl std::fmt::Display, max_tokens: usize) -> Error {
    error!(ContextOverflow, "the prompt has {tokens} tokens, but the context holds {max_tokens}")
}

/// The last border between characters at or before `offset`.
pub(super) fn char_border(text: &str, offset: usize) -> usize {
    (0..=offset.min(text.len())).rfind(|&offset| text.is_char_boundary(offset)).unwrap_or(0)
}
