//! A model's vocabulary as llguidance sees it.

use std::sync::Arc;

use llguidance::ParserFactory;
use llguidance::toktrie::{ApproximateTokEnv, SimpleVob, TokEnv, TokRxInfo, TokTrie};

use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, error};

/// Any of an object's optional properties may come next, and each is several items for the parser. These are room for
/// the 1,000 that a schema may have.
const MAX_ITEMS_IN_ROW: usize = 16_000;
const MAX_ITEMS_IN_STEP: usize = 400_000;

/// The trie of a vocabulary, and the tokens that constraints treat specially.
pub struct Vocabulary {
    pub factory: ParserFactory,
    pub end_tokens: Vec<u32>,
    /// The tokens that begin with a digit.
    pub digit_tokens: Vec<u32>,
    /// A letter that no JSON number has: where it is allowed, digits are text.
    pub letter: Option<u32>,
}

impl Vocabulary {
    pub fn new(tokenizer: &Tokenizer, vocab_size: usize, end_tokens: &[u32]) -> Result<Self> {
        // llguidance needs an end token, and a model may have none or several: it gets one of its own, past the last id.
        let end = vocab_size as u32;
        let word = |id: u32| match tokenizer.token_bytes(id) {
            bytes if id == end || end_tokens.contains(&id) || tokenizer.is_control(id) => {
                [&[TokTrie::SPECIAL_TOKEN_MARKER], bytes, format!("[{id}]").as_bytes()].concat()
            }
            // The marker's byte is never part of UTF-8 text.
            bytes if bytes.contains(&TokTrie::SPECIAL_TOKEN_MARKER) => Vec::new(),
            bytes => bytes.to_vec(),
        };
        let words: Vec<Vec<u8>> = (0..=end).map(word).collect();
        let digit_tokens = (0..end).filter(|&id| words[id as usize].first().is_some_and(u8::is_ascii_digit)).collect();
        let letter = (0..end).find(|&id| words[id as usize] == b"x");

        let tokens: TokEnv = Arc::new(ApproximateTokEnv::new(TokTrie::from(&TokRxInfo::new(end + 1, end), &words)));
        let mut factory = ParserFactory::new_simple(&tokens)
            .map_err(|cause| error!(Internal, "cannot index the vocabulary for constrained output: {cause}"))?;
        let limits = factory.quiet().limits_mut();
        limits.verbose_errors = false;
        (limits.max_items_in_row, limits.step_max_items) = (MAX_ITEMS_IN_ROW, MAX_ITEMS_IN_STEP);
        let end_tokens = end_tokens.iter().copied().filter(|&id| id < end).collect();
        Ok(Self { factory, end_tokens, digit_tokens, letter })
    }

    pub fn bytes(&self, token: u32) -> &[u8] {
        self.trie().token(token)
    }

    /// Removes llguidance's end token from a mask, and returns whether it was there.
    pub fn take_end(&self, allowed: &mut SimpleVob) -> bool {
        let end = self.trie().eos_token();
        let may_end = allowed.is_allowed(end);
        allowed.disallow_token(end);
        may_end
    }

    fn trie(&self) -> &TokTrie {
        self.factory.tok_env().tok_trie()
    }
}
