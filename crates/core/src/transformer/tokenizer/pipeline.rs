//! The steps from text to ids: added tokens, normalizer, pre-tokenizer, model.

use tokenizers::{
    AddedVocabulary, Model as _, ModelWrapper, NormalizerWrapper, OffsetReferential, OffsetType, PreTokenizedString,
    PreTokenizer, PreTokenizerWrapper,
};

use super::corrupt;
use super::merging::MergingModel;
use crate::{Result, error};

/// What turns one word into ids.
pub enum Model {
    Library(Box<ModelWrapper>),
    Merging(MergingModel),
    Bytes,
}

impl Model {
    pub fn token_id(&self, piece: &str) -> Option<u32> {
        match self {
            Self::Library(model) => model.token_to_id(piece),
            Self::Merging(model) => model.pieces.find(piece.as_bytes()),
            Self::Bytes => (piece.len() == 1).then(|| u32::from(piece.as_bytes()[0])),
        }
    }
}

pub struct Pipeline {
    pub added: AddedVocabulary,
    pub normalizer: Option<NormalizerWrapper>,
    pub pre_tokenizer: Option<PreTokenizerWrapper>,
    pub model: Model,
    pub unknown: Option<u32>,
}

impl Pipeline {
    pub fn bytes() -> Self {
        Self {
            added: AddedVocabulary::new(),
            normalizer: None,
            pre_tokenizer: None,
            model: Model::Bytes,
            unknown: None,
        }
    }

    pub fn token_id(&self, piece: &str) -> Option<u32> {
        self.added.get_vocab().get(piece).copied().or_else(|| self.model.token_id(piece))
    }

    /// The ids of `text`. A control token that would span one of `breaks` (ascending byte offsets) is read as text.
    pub fn encode(&self, text: &str, breaks: &[usize]) -> Result<Vec<u32>> {
        let mut words = self.split_at_added_tokens(text, breaks)?;
        if let Some(pre_tokenizer) = &self.pre_tokenizer {
            pre_tokenizer.pre_tokenize(&mut words).map_err(corrupt)?;
        }
        let mut ids = Vec::new();
        for (word, _, added) in words.get_splits(OffsetReferential::Normalized, OffsetType::Byte) {
            match (added, &self.model) {
                (Some(tokens), _) => ids.extend(tokens.iter().map(|token| token.id)),
                (None, Model::Library(model)) => self.encode_word(model, word, &mut ids)?,
                (None, Model::Merging(model)) => model.encode(word, |id| self.is_control(id), &mut ids),
                (None, Model::Bytes) => ids.extend(word.bytes().map(u32::from)),
            }
        }
        Ok(ids)
    }

    fn is_control(&self, id: u32) -> bool {
        self.added.get_added_tokens_decoder().get(&id).is_some_and(|token| token.special)
    }

    fn encode_word(&self, model: &ModelWrapper, word: &str, ids: &mut Vec<u32>) -> Result<()> {
        for token in model.tokenize(word).map_err(corrupt)? {
            // Some models can spell a control token from plain text. It then goes in character by character.
            let is_spelled = self.is_control(token.id) && Some(token.id) != self.unknown && word.contains(&token.value);
            if is_spelled && token.value.chars().nth(1).is_some() {
                for character in token.value.chars() {
                    self.encode_word(model, character.encode_utf8(&mut [0; 4]), ids)?;
                }
            } else {
                ids.push(token.id);
            }
        }
        Ok(())
    }

    /// Cuts out the added tokens and normalizes the rest.
    ///
    /// A control token that spans a break is hidden by a character put inside it, which is taken out again once the
    /// added tokens are found. The text around it is then tokenized as if that token did not exist.
    fn split_at_added_tokens(&self, text: &str, breaks: &[usize]) -> Result<PreTokenizedString> {
        let split = |text: &str| self.added.extract_and_normalize(self.normalizer.as_ref(), text);
        let mut words = split(text);
        let mut spanned = self.spanned_breaks(&words, breaks);
        if spanned.is_empty() {
            return Ok(words);
        }
        let wedge = unused_character(text)?;
        let (mut text, mut breaks) = (text.to_owned(), breaks.to_vec());
        // Hiding one control token can uncover another that overlapped it. Each round uses up breaks, so this ends.
        while !spanned.is_empty() {
            (text, breaks) = insert_at_breaks(&text, &breaks, &spanned, wedge);
            words = split(&text);
            spanned = self.spanned_breaks(&words, &breaks);
        }
        let remove_wedges = |word: &mut tokenizers::NormalizedString| {
            word.filter(|character| character != wedge);
            Ok(())
        };
        words.normalize(remove_wedges).map_err(corrupt)?;
        Ok(words)
    }

    /// The breaks that lie inside a control token.
    fn spanned_breaks(&self, words: &PreTokenizedString, breaks: &[usize]) -> Vec<usize> {
        let mut spanned = Vec::new();
        for (_, (start, end), tokens) in words.get_splits(OffsetReferential::Original, OffsetType::Byte) {
            if tokens.iter().flatten().any(|token| self.is_control(token.id)) {
                let after_start = &breaks[breaks.partition_point(|&offset| offset <= start)..];
                spanned.extend(after_start.iter().take_while(|&&offset| offset < end));
            }
        }
        spanned.dedup();
        spanned
    }
}

/// A noncharacter that `text` does not hold. Normalizers leave these alone.
fn unused_character(text: &str) -> Result<char> {
    ('\u{fdd0}'..='\u{fdef}')
        .find(|&character| !text.contains(character))
        .ok_or_else(|| error!(InvalidArgument, "the messages hold every noncharacter from U+FDD0 to U+FDEF"))
}

/// Puts `wedge` at the `chosen` breaks. Returns the new text, and where the other breaks are in it.
fn insert_at_breaks(text: &str, breaks: &[usize], chosen: &[usize], wedge: char) -> (String, Vec<usize>) {
    let (mut wedged, mut remaining, mut copied) = (String::new(), Vec::new(), 0);
    for &offset in breaks {
        wedged.push_str(&text[copied..offset]);
        copied = offset;
        if chosen.binary_search(&offset).is_ok() {
            wedged.push(wedge);
        } else {
            remaining.push(wedged.len());
        }
    }
    wedged.push_str(&text[copied..]);
    (wedged, remaining)
}
