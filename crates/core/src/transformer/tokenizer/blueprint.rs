//! What the file formats have in common: the parts of a tokenizer, before they are put together.

use std::collections::BTreeMap;

use tokenizers::models::wordlevel::WordLevel;
use tokenizers::{
    AddedToken, AddedVocabulary, Decoder, DecoderWrapper, Model as _, NormalizerWrapper, PreTokenizerWrapper,
};

use super::pipeline::{Model, Pipeline};
use super::spelling::{decode_byte_level, decode_sentencepiece};
use super::strings::StringList;
use super::{ControlTokens, Pair, Side, Tokenizer, corrupt};
use crate::{Result, ensure};

/// No id may reach this, so that no file can size an allocation.
pub const MAX_VOCAB_SIZE: usize = 1 << 22;

/// What rendering a conversation needs from a checkpoint.
#[derive(Clone, Debug, Default)]
pub struct ChatSettings {
    /// Jinja sources by name. The usual one is `default`.
    pub templates: BTreeMap<String, String>,
    /// Spellings by the name that templates use, such as `bos_token`.
    pub special_tokens: BTreeMap<String, String>,
    /// The file that the templates came from, for errors to name.
    pub origin: String,
    /// transformers' `response_template`, which describes the model's answers, or null.
    pub response_template: serde_json::Value,
}

impl ChatSettings {
    /// The source of the template for a conversation with or without tools.
    pub fn template(&self, with_tools: bool) -> Option<&str> {
        let for_tools = self.templates.get("tool_use").filter(|_| with_tools);
        for_tools.or(self.templates.get("default")).map(String::as_str)
    }
}

/// How the vocabulary's pieces spell their bytes.
pub enum Spelling {
    ByteLevel,
    SentencePiece,
    /// As this decoder says, or as words between spaces if there is none.
    Decoder(Option<DecoderWrapper>),
}

impl Spelling {
    fn append(&self, piece: &[u8], bytes: &mut Vec<u8>) {
        match self {
            Self::ByteLevel => decode_byte_level(piece, bytes),
            Self::SentencePiece => decode_sentencepiece(piece, bytes),
            Self::Decoder(None) => bytes.extend(b" ".iter().chain(piece)),
            Self::Decoder(Some(decoder)) => {
                // Decoders treat the first token apart, so each piece is decoded after another.
                let text = decoder.decode(vec!["a".into(), String::from_utf8_lossy(piece).into()]).unwrap_or_default();
                bytes.extend_from_slice(text.strip_prefix('a').unwrap_or(&text).as_bytes());
            }
        }
    }
}

pub struct Blueprint {
    pub model: Model,
    pub spelling: Spelling,
    pub normalizer: Option<NormalizerWrapper>,
    pub pre_tokenizer: Option<PreTokenizerWrapper>,
    /// Tokens that are matched whole before the model sees the text. The `special` ones are control tokens.
    pub added: BTreeMap<u32, AddedToken>,
    pub prefix: Vec<u32>,
    pub suffix: Vec<u32>,
    /// Default: each text with its suffix, after one prefix.
    pub pair: Option<Pair>,
    pub truncation_side: Side,
    pub adds_leading_space: bool,
    pub end_tokens: Vec<u32>,
    /// Models often have more embedding rows than tokens. Those ids are valid, and stand for no text.
    pub padded_size: usize,
    pub chat: ChatSettings,
    pub warnings: Vec<String>,
}

impl Blueprint {
    pub fn new(model: Model, spelling: Spelling) -> Self {
        Self {
            model,
            spelling,
            normalizer: None,
            pre_tokenizer: None,
            added: BTreeMap::new(),
            prefix: Vec::new(),
            suffix: Vec::new(),
            pair: None,
            truncation_side: Side::Right,
            adds_leading_space: false,
            end_tokens: Vec::new(),
            padded_size: 0,
            chat: ChatSettings::default(),
            warnings: Vec::new(),
        }
    }

    pub fn token_id(&self, piece: &str) -> Option<u32> {
        let added = self.added.iter().find(|(_, token)| token.content == piece);
        added.map(|(&id, _)| id).or_else(|| self.model.token_id(piece))
    }

    /// The id of the token that templates know as `name`, such as `bos_token`.
    pub fn named_token(&self, name: &str) -> Option<u32> {
        self.token_id(self.chat.special_tokens.get(name)?)
    }

    /// Makes `piece` a control token, if the vocabulary has it, and returns its id.
    pub fn mark_control(&mut self, piece: &str) -> Option<u32> {
        let id = self.token_id(piece)?;
        self.added.entry(id).or_insert_with(|| AddedToken::from(piece, true)).special = true;
        Some(id)
    }

    pub fn build(mut self) -> Result<Tokenizer> {
        self.added.retain(|_, token| !token.content.is_empty());
        let token_bytes = self.spell_tokens()?;
        let mut is_control = vec![false; token_bytes.len().max(self.padded_size.min(MAX_VOCAB_SIZE))];
        for (&id, token) in &self.added {
            is_control[id as usize] = token.special;
        }
        for &id in self.prefix.iter().chain(&self.suffix).chain(&self.end_tokens) {
            ensure!((id as usize) < is_control.len(), CorruptFile, "special token {id} is outside the vocabulary");
        }
        self.end_tokens.sort_unstable();
        self.end_tokens.dedup();
        let control = self.added.iter().filter(|(_, token)| token.special);
        let control_tokens = ControlTokens::new(control.map(|(&id, token)| (token.content.clone(), id)).collect());
        let (bos, unknown) = (self.named_token("bos_token"), self.named_token("unk_token"));

        // The crate takes an added token's id from a model, so it is given one that holds just those.
        let ids = self.added.iter().map(|(&id, token)| (token.content.clone(), id));
        let ids = WordLevel::builder().vocab(ids.collect()).build().map_err(corrupt)?;
        let mut added = AddedVocabulary::new();
        added.add_tokens(self.added.into_values(), &ids, self.normalizer.as_ref()).map_err(corrupt)?;

        let Self { normalizer, pre_tokenizer, model, .. } = self;
        Ok(Tokenizer {
            pipeline: Pipeline { added, normalizer, pre_tokenizer, model, unknown },
            longest_token: token_bytes.iter().map(<[u8]>::len).max().unwrap_or(1),
            token_bytes,
            is_control,
            control_tokens,
            pair: self.pair.unwrap_or_else(|| Pair::layout(&self.prefix, &self.suffix, &self.suffix, 0)),
            truncation_side: self.truncation_side,
            prefix: self.prefix,
            suffix: self.suffix,
            adds_leading_space: self.adds_leading_space,
            bos,
            end_tokens: self.end_tokens,
            chat: self.chat,
            warnings: self.warnings,
        })
    }

    /// The bytes of every id up to the largest.
    fn spell_tokens(&self) -> Result<StringList> {
        let model_size = match &self.model {
            Model::Library(model) => model.get_vocab().into_values().max().map_or(0, |id| id as usize + 1),
            Model::Merging(model) => model.pieces.strings.len(),
            Model::Bytes => 0,
        };
        ensure!(model_size > 0, CorruptFile, "the vocabulary is empty");
        let size = model_size.max(self.added.keys().last().map_or(0, |&id| id as usize + 1));
        ensure!(size <= MAX_VOCAB_SIZE, CorruptFile, "the vocabulary has {size} ids; the limit is {MAX_VOCAB_SIZE}");

        let mut list = StringList::default();
        let mut added = self.added.iter().peekable();
        for id in 0..size as u32 {
            let added = added.next_if(|(added_id, _)| **added_id == id).map(|(_, token)| &token.content);
            list.push_with(|bytes| match (added, &self.model, &self.spelling) {
                (Some(content), _, Spelling::ByteLevel) => bytes.extend_from_slice(content.as_bytes()),
                (Some(content), _, spelling) => spelling.append(content.as_bytes(), bytes),
                (None, Model::Library(model), spelling) => {
                    model.id_to_token(id).iter().for_each(|piece| spelling.append(piece.as_bytes(), bytes));
                }
                (None, Model::Merging(model), spelling) => {
                    spelling.append(model.pieces.strings.get(id).unwrap_or_default(), bytes);
                }
                (None, Model::Bytes, _) => {}
            });
        }
        Ok(list)
    }
}
