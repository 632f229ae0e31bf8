//! SentencePiece vocabularies, and their own file format, `tokenizer.model`.

use std::collections::BTreeMap;
use std::path::Path;

use tokenizers::models::unigram::Unigram;
use tokenizers::normalizers::replace::ReplacePattern;
use tokenizers::normalizers::{Prepend, Replace, Sequence};
use tokenizers::pre_tokenizers::metaspace::{Metaspace, PrependScheme};
use tokenizers::{AddedToken, NormalizerWrapper};

use super::character_map;
use super::settings::Settings;
use crate::transformer::files::read_bytes;
use crate::transformer::tokenizer::blueprint::{Blueprint, Spelling};
use crate::transformer::tokenizer::corrupt;
use crate::transformer::tokenizer::merging::{MergeOrder, MergingModel};
use crate::transformer::tokenizer::pipeline::Model;
use crate::transformer::tokenizer::spelling::SPACE_MARK;
use crate::transformer::tokenizer::strings::{StringIndex, StringList};
use crate::{Result, ensure, error};

// The kinds of piece, as SentencePiece and GGUF both number them.
const NORMAL: i32 = 1;
const UNKNOWN: i32 = 2;
pub const CONTROL: i32 = 3;
const USER_DEFINED: i32 = 4;

/// The pieces that are matched whole: control tokens, and those that the vocabulary's makers added.
pub fn added_tokens(pieces: &StringList, kinds: &[i32]) -> BTreeMap<u32, AddedToken> {
    let numbered = (0..).zip(pieces.iter().zip(kinds));
    numbered
        .filter(|(_, (_, kind))| matches!(**kind, UNKNOWN | CONTROL | USER_DEFINED))
        .map(|(id, (piece, &kind))| {
            (id, AddedToken::from(String::from_utf8_lossy(piece), kind != USER_DEFINED).normalized(false))
        })
        .collect()
}

/// SentencePiece's BPE: the pair with the best score merges first, and unknown characters fall back to bytes.
fn blueprint(pieces: StringList, scores: Vec<f32>, kinds: &[i32], adds_space: bool) -> Result<Blueprint> {
    let mut added = added_tokens(&pieces, kinds);
    // Added tokens are matched before spaces become marks.
    for token in added.values_mut().filter(|token| !token.special) {
        token.content = token.content.replace(SPACE_MARK, " ");
    }
    let unknown = kinds.iter().position(|&kind| kind == UNKNOWN).map(|id| id as u32);
    let model = MergingModel { pieces: StringIndex::new(pieces), order: MergeOrder::Scored(scores), unknown };
    let mut steps: Vec<NormalizerWrapper> = vec![Replace::new(" ", SPACE_MARK).map_err(corrupt)?.into()];
    if adds_space {
        steps.push(Prepend::new(SPACE_MARK.into()).into());
    }
    Ok(Blueprint {
        normalizer: Some(Sequence::new(steps).into()),
        added,
        adds_leading_space: adds_space,
        ..Blueprint::new(Model::Merging(model), Spelling::SentencePiece)
    })
}

pub fn read(path: &Path, settings: &Settings) -> Result<Blueprint> {
    let bytes = read_bytes(path)?;
    let file = path.display();
    // Such a file starts with the line for `!`, in base64.
    ensure!(!bytes.starts_with(b"IQ== 0"), Unsupported, "{file} is a tiktoken file; use the model's tokenizer.json");
    let proto = ModelProto::parse(&bytes).filter(|proto| proto.is_complete);
    let proto = proto.ok_or_else(|| error!(CorruptFile, "{file} is cut off, or is not a SentencePiece model"))?;
    let proto = ModelProto { adds_space: settings.flag("add_prefix_space").unwrap_or(proto.adds_space), ..proto };
    let mut blueprint = proto.blueprint(settings.flag("legacy") == Some(false)).map_err(|cause| cause.within(file))?;
    settings.wrap_texts(&mut blueprint, true)?;
    Ok(blueprint)
}

/// The fields of `sentencepiece_model.proto` that encoding depends on.
pub struct ModelProto<'file> {
    pub pieces: StringList,
    pub scores: Vec<f32>,
    pub kinds: Vec<i32>,
    pub algorithm: u64,
    pub byte_fallback: bool,
    pub space_is_suffix: bool,
    /// The ids of the unknown token, BOS and EOS.
    pub special_ids: [u64; 3],
    pub character_map: &'file [u8],
    pub adds_space: bool,
    pub squeezes_spaces: bool,
    /// The normalizer's settings come last, so a file that has them was not cut off between two pieces.
    pub is_complete: bool,
}

pub const UNIGRAM: u64 = 1;
pub const BPE: u64 = 2;

impl<'file> ModelProto<'file> {
    fn parse(bytes: &'file [u8]) -> Option<Self> {
        let mut proto = Self {
            pieces: StringList::default(),
            scores: Vec::new(),
            kinds: Vec::new(),
            algorithm: UNIGRAM,
            byte_fallback: false,
            space_is_suffix: false,
            special_ids: [0, 1, 2],
            character_map: &[],
            adds_space: true,
            squeezes_spaces: true,
            is_complete: false,
        };
        for_each_field(bytes, |section, _, message| {
            let (mut piece, mut score, mut kind) = ("", 0.0, NORMAL);
            for_each_field(if section <= 3 { message } else { &[] }, |field, number, bytes| {
                match (section, field) {
                    (1, 1) => piece = str::from_utf8(bytes).ok()?,
                    (1, 2) => score = f32::from_le_bytes(bytes.try_into().ok()?),
                    (1, 3) => kind = number as i32,
                    (2, 3) => proto.algorithm = number,
                    (2, 24) => proto.space_is_suffix = number != 0,
                    (2, 35) => proto.byte_fallback = number != 0,
                    (2, 40..=42) => proto.special_ids[field as usize - 40] = number,
                    (3, 2) => proto.character_map = bytes,
                    (3, 3) => proto.adds_space = number != 0,
                    (3, 4) => proto.squeezes_spaces = number != 0,
                    _ => {}
                }
                Some(())
            })?;
            if section == 1 {
                proto.pieces.push(piece.as_bytes());
                proto.scores.push(score);
                proto.kinds.push(kind);
            }
            proto.is_complete |= section == 3;
            Some(())
        })?;
        Some(proto)
    }

    /// SentencePiece puts a space before the text after each added token too, unless it is to be `only_first`.
    pub fn blueprint(self, only_first: bool) -> Result<Blueprint> {
        ensure!(matches!(self.algorithm, UNIGRAM | BPE), Unsupported, "only unigram and BPE models are supported");
        ensure!(!self.space_is_suffix, Unsupported, "treat_whitespace_as_suffix is not supported");
        let text = |piece: &[u8]| String::from_utf8_lossy(piece).into_owned();
        let names = ["unk_token", "bos_token", "eos_token"].into_iter().zip(self.special_ids);
        let names = names.filter_map(|(name, id)| Some((name.into(), text(self.pieces.get(id.try_into().ok()?)?))));
        let special_tokens = names.collect();
        let unigram = (self.algorithm == UNIGRAM).then(|| {
            let scored = self.pieces.iter().zip(&self.scores).map(|(piece, &score)| (text(piece), f64::from(score)));
            Unigram::from(scored.collect(), Some(self.special_ids[0] as usize), self.byte_fallback).map_err(corrupt)
        });

        let mut steps: Vec<NormalizerWrapper> = Vec::new();
        if !self.character_map.is_empty() {
            steps.push(character_map::read(self.character_map)?.into());
        }
        if self.squeezes_spaces {
            steps.push(Replace::new(ReplacePattern::Regex(r"\A +| +\z".into()), "").map_err(corrupt)?.into());
            steps.push(Replace::new(ReplacePattern::Regex("  +".into()), " ").map_err(corrupt)?.into());
        }
        let (adds_space, only_first) = (self.adds_space, self.adds_space && only_first);
        let mut blueprint = blueprint(self.pieces, self.scores, &self.kinds, adds_space && !only_first)?;
        if only_first {
            blueprint.pre_tokenizer = Some(Metaspace::new('\u{2581}', PrependScheme::First, false).into());
            blueprint.adds_leading_space = true;
        }
        if let Some(unigram) = unigram {
            blueprint.model = Model::Library(Box::new(unigram?.into()));
        }
        steps.extend(blueprint.normalizer.take());
        blueprint.normalizer = Some(Sequence::new(steps).into());
        blueprint.chat.special_tokens = special_tokens;
        Ok(blueprint)
    }
}

/// Visits a protobuf message's fields: the field's number, and its value as an integer or as bytes.
fn for_each_field<'file>(
    mut rest: &'file [u8],
    mut visit: impl FnMut(u64, u64, &'file [u8]) -> Option<()>,
) -> Option<()> {
    while !rest.is_empty() {
        let key = take_varint(&mut rest)?;
        let (number, length) = match key & 7 {
            0 => (take_varint(&mut rest)?, 0),
            1 => (0, 8),
            2 => (0, take_varint(&mut rest)?),
            5 => (0, 4),
            _ => return None,
        };
        visit(key >> 3, number, rest.split_off(..usize::try_from(length).ok()?)?)?;
    }
    Some(())
}

fn take_varint(rest: &mut &[u8]) -> Option<u64> {
    let length = rest.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    Some(rest.split_off(..length)?.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}
