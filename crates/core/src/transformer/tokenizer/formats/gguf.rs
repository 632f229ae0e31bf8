//! The tokenizer in a GGUF file's metadata.

use std::collections::BTreeMap;

use tokenizers::normalizers::{BertNormalizer, NFC, Replace};

use super::plain::wordpiece;
use super::sentencepiece::{self, BPE, CONTROL, ModelProto, UNIGRAM};
use crate::transformer::files::gguf::GgufFile;
use crate::transformer::tokenizer::blueprint::{Blueprint, MAX_VOCAB_SIZE, Spelling};
use crate::transformer::tokenizer::end_tokens::CODE_SEPARATORS;
use crate::transformer::tokenizer::merging::{MergeOrder, MergingModel};
use crate::transformer::tokenizer::pipeline::Model;
use crate::transformer::tokenizer::pre_tokenizers::WordRules;
use crate::transformer::tokenizer::spelling::SPACE_MARK;
use crate::transformer::tokenizer::strings::{StringIndex, StringList};
use crate::transformer::tokenizer::{Pair, corrupt};
use crate::{Error, Result, ensure, error};

/// The name that templates use for a special token, and the name that GGUF gives it.
const SPECIAL_TOKENS: [(&str, &str); 9] = [
    ("bos_token", "bos"),
    ("eos_token", "eos"),
    ("unk_token", "unknown"),
    ("pad_token", "padding"),
    ("eot_token", "eot"),
    ("eom_token", "eom"),
    ("cls_token", "cls"),
    ("sep_token", "seperator"),
    ("mask_token", "mask"),
];

/// Tokens that structure a prompt, whatever their type. Converters have got the first two wrong, and give Gemma 4's
/// the type of text so that llama.cpp prints them.
const ALWAYS_CONTROL: [&str; 8] = [
    "<start_of_turn>",
    "<|im_start|>",
    "<|channel>",
    "<channel|>",
    "<|tool_call>",
    "<tool_call|>",
    "<tool_response|>",
    "<|\"|>",
];

/// What every kind of tokenizer starts from.
struct Vocabulary<'file> {
    file: &'file GgufFile,
    pieces: StringList,
    kinds: Vec<i32>,
    special_tokens: BTreeMap<String, String>,
}

fn missing(key: &str) -> Error {
    error!(CorruptFile, "the file has no tokenizer.ggml.{key}")
}

pub fn read(file: &GgufFile) -> Result<Blueprint> {
    let model = file.string("tokenizer.ggml.model")?.ok_or_else(|| error!(NotFound, "the file holds no tokenizer"))?;
    // Each gives whether BOS is added when the file does not say.
    let make: fn(Vocabulary) -> Result<(Blueprint, bool)> = match model {
        "llama" => |vocabulary| Ok((vocabulary.sentence_pieces(BPE)?, true)),
        "t5" => |vocabulary| Ok((vocabulary.sentence_pieces(UNIGRAM)?, false)),
        "gpt2" => |vocabulary| vocabulary.byte_level(),
        "gemma4" => |vocabulary| Ok((vocabulary.merged_text()?, true)),
        "bert" => |vocabulary| Ok((vocabulary.word_pieces()?, false)),
        _ => {
            return Err(error!(
                Unsupported,
                "the tokenizer {model:?} is not supported; llama, gpt2, gemma4, bert and t5 are"
            ));
        }
    };
    let key = "tokenizer.ggml.metaspace.prepend_scheme";
    let prepends = file.string(key)?.is_some_and(|scheme| scheme != "never");
    ensure!(!(prepends && matches!(model, "gpt2" | "gemma4")), Unsupported, "{key} is not supported with {model:?}");
    let vocabulary = Vocabulary::read(file)?;
    let special_tokens = vocabulary.special_tokens.clone();
    let (mut blueprint, adds_bos) = make(vocabulary)?;
    blueprint.chat.special_tokens.extend(special_tokens);
    mark_special_tokens(file, &mut blueprint)?;
    if model != "bert" {
        wrap_texts(file, &mut blueprint, model, adds_bos)?;
    }
    if file.string("general.architecture")? == Some("phi3") {
        strip_after_phi_tags(&mut blueprint);
    }
    for key in file.keys() {
        let name =
            key.strip_prefix("tokenizer.chat_template.").or((key == "tokenizer.chat_template").then_some("default"));
        if let Some(name) = name {
            blueprint.chat.templates.extend(file.string(key)?.map(|source| (name.into(), source.into())));
        }
    }
    blueprint.chat.origin = "the GGUF file".into();
    Ok(blueprint)
}

/// Some converters write -1 for "none".
fn token_id(file: &GgufFile, key: &str) -> Result<Option<i64>> {
    Ok(file.integer(&format!("tokenizer.ggml.{key}_token_id"))?.filter(|&id| id as u32 != u32::MAX))
}

impl<'file> Vocabulary<'file> {
    fn read(file: &'file GgufFile) -> Result<Self> {
        let pieces = file.strings("tokenizer.ggml.tokens")?.ok_or_else(|| missing("tokens"))?;
        let (size, pieces) = (pieces.len(), StringList::from_iter(pieces));
        ensure!(size <= MAX_VOCAB_SIZE, CorruptFile, "the vocabulary has {size} tokens; the limit is {MAX_VOCAB_SIZE}");
        let kinds = file.integers("tokenizer.ggml.token_type")?.unwrap_or_default();
        let count = kinds.len();
        ensure!([0, size].contains(&count), CorruptFile, "there are {size} tokens but {count} token types");

        let mut special_tokens = BTreeMap::new();
        for (name, key) in SPECIAL_TOKENS {
            let Some(id) = token_id(file, key)? else { continue };
            let piece = u32::try_from(id).ok().and_then(|id| pieces.get(id));
            let piece =
                piece.ok_or_else(|| error!(CorruptFile, "the {key} token {id} is outside the vocabulary of {size}"))?;
            special_tokens.insert(name.to_owned(), String::from_utf8_lossy(piece).into_owned());
        }
        Ok(Self { file, pieces, kinds, special_tokens })
    }

    fn sentence_pieces(self, algorithm: u64) -> Result<Blueprint> {
        let Self { file, pieces, kinds, .. } = self;
        let scores = file.floats("tokenizer.ggml.scores")?.ok_or_else(|| missing("scores"))?;
        let size = pieces.len();
        ensure!(scores.len() == size, CorruptFile, "there are {size} tokens but {} scores", scores.len());
        let is_unigram = algorithm == UNIGRAM;
        let character_map = file.integers("tokenizer.ggml.precompiled_charsmap")?.filter(|_| is_unigram);
        let character_map: Vec<u8> = character_map.into_iter().flatten().map(|byte| byte as u8).collect();
        let scheme = file.string("tokenizer.ggml.metaspace.prepend_scheme")?;
        let position = |piece: &str| pieces.iter().position(|each| each == piece.as_bytes()).map(|id| id as u64);
        let [unknown, bos, eos] = ["<unk>", "<s>", "</s>"].map(|piece| position(piece).unwrap_or(u64::MAX));
        let proto = ModelProto {
            special_ids: [token_id(file, "unknown")?.map_or(unknown, |id| id as u64), bos, eos],
            byte_fallback: position("<0x00>").is_some(),
            space_is_suffix: false,
            character_map: &character_map,
            adds_space: file.bool("tokenizer.ggml.add_space_prefix")?.unwrap_or(!is_unigram) && scheme != Some("never"),
            squeezes_spaces: is_unigram && file.bool("tokenizer.ggml.remove_extra_whitespaces")? == Some(true),
            is_complete: true,
            pieces,
            scores,
            kinds,
            algorithm,
        };
        proto.blueprint(scheme == Some("first"))
    }

    fn merges(&self) -> Result<StringList> {
        Ok(self.file.strings("tokenizer.ggml.merges")?.ok_or_else(|| missing("merges"))?.iter().collect())
    }

    fn byte_level(self) -> Result<(Blueprint, bool)> {
        let (merges, added) = (self.merges()?, sentencepiece::added_tokens(&self.pieces, &self.kinds));
        let pieces = StringIndex::new(self.pieces);
        let rules = word_rules(self.file, &pieces)?;
        let mut blueprint = Blueprint { added, ..rules.blueprint(pieces, merges)? };
        if let Some(composes) = self.file.bool("tokenizer.ggml.normalizer.nfc")? {
            blueprint.normalizer = composes.then(|| NFC.into());
        }
        Ok((blueprint, rules.adds_bos))
    }

    /// Gemma 4's: listed merges over the whole text, in SentencePiece's spelling.
    fn merged_text(self) -> Result<Blueprint> {
        let order = MergeOrder::Listed { merges: StringIndex::new(self.merges()?), whole_words: false };
        let (added, pieces) = (sentencepiece::added_tokens(&self.pieces, &self.kinds), StringIndex::new(self.pieces));
        let unknown = self.special_tokens.get("unk_token").and_then(|piece| pieces.find(piece.as_bytes()));
        Ok(Blueprint {
            normalizer: Some(Replace::new(" ", SPACE_MARK).map_err(corrupt)?.into()),
            added,
            ..Blueprint::new(Model::Merging(MergingModel { pieces, order, unknown }), Spelling::SentencePiece)
        })
    }

    /// The converter marks the pieces that start a word, where BERT marks those that continue one.
    fn word_pieces(self) -> Result<Blueprint> {
        let respell = |(id, piece): (usize, &[u8])| {
            let piece = String::from_utf8_lossy(piece);
            let is_tag = self.kinds.get(id) == Some(&CONTROL) || (piece.starts_with('[') && piece.ends_with(']'));
            match piece.strip_prefix(SPACE_MARK) {
                Some(start) => start.to_owned(),
                None if is_tag => piece.into_owned(),
                None => format!("##{piece}"),
            }
        };
        let pieces: Vec<String> = self.pieces.iter().enumerate().map(respell).collect();
        let added = sentencepiece::added_tokens(&pieces.iter().collect(), &self.kinds);
        let lower_case = self.file.bool("tokenizer.ggml.normalizer.lowercase")?.unwrap_or(true);
        let strips_accents = self.file.bool("tokenizer.ggml.normalizer.strip_accents")?;
        let token = |name: &str| self.special_tokens.get(name).map(|piece| piece.trim_start_matches(SPACE_MARK));
        let named = |name: &str| token(name).or_else(|| token("bos_token").filter(|_| name == "cls_token"));
        Ok(Blueprint {
            added,
            ..wordpiece(pieces, BertNormalizer::new(true, true, strips_accents, lower_case), named)?
        })
    }
}

/// Sets the tokens around a text, and around two.
fn wrap_texts(file: &GgufFile, blueprint: &mut Blueprint, model: &str, adds_bos: bool) -> Result<()> {
    // Early files of Gemma 4 wrongly say that it has no BOS.
    if file.bool("tokenizer.ggml.add_bos_token")?.unwrap_or(adds_bos) || model == "gemma4" {
        blueprint.prefix.extend(blueprint.named_token("bos_token"));
    }
    if file.bool("tokenizer.ggml.add_eos_token")?.unwrap_or(model == "t5") {
        blueprint.suffix.extend(blueprint.named_token("eos_token"));
    }
    let rules = file.string("tokenizer.ggml.pre")?;
    let is_roberta = (model == "t5" && !blueprint.prefix.is_empty()) || rules == Some("roberta-bpe");
    if file.bool("tokenizer.ggml.add_sep_token")?.unwrap_or(is_roberta) {
        let mut between = blueprint.suffix.clone();
        between.extend(blueprint.named_token("sep_token").or_else(|| blueprint.named_token("eos_token")));
        blueprint.pair = Some(Pair::layout(&blueprint.prefix, &between, &blueprint.suffix, 0));
    }
    if is_roberta || rules == Some("modern-bert") {
        let masks = blueprint.added.values_mut().filter(|token| matches!(&*token.content, "<mask>" | "[MASK]"));
        masks.for_each(|mask| mask.lstrip = true);
    }
    Ok(())
}

/// Files from before GGUF had `tokenizer.ggml.pre` are judged by their architecture.
fn word_rules(file: &GgufFile, pieces: &StringIndex) -> Result<&'static WordRules> {
    WordRules::named(match (file.string("tokenizer.ggml.pre")?, file.string("general.architecture")?) {
        (Some(name), _) => name,
        (None, Some("gpt2")) => "gpt-2",
        (None, Some("qwen2" | "qwen3")) => "qwen2",
        (None, _) if pieces.find(b"<|begin_of_text|>").is_some() => "llama-bpe",
        (None, _) => "default",
    })
}

fn mark_special_tokens(file: &GgufFile, blueprint: &mut Blueprint) -> Result<()> {
    let named = |name: &str| blueprint.chat.special_tokens.get(name).cloned();
    let (start, ends) = (named("bos_token"), ["eos_token", "eot_token", "eom_token"].map(named));
    for piece in start.as_deref().into_iter().chain(ALWAYS_CONTROL) {
        blueprint.mark_control(piece);
    }
    for piece in ends.iter().flatten() {
        let id = blueprint.mark_control(piece);
        blueprint.end_tokens.extend(id);
    }
    blueprint.end_as_llama_cpp();
    for (key, spellings) in CODE_SEPARATORS {
        let spelled = || spellings.iter().find_map(|piece| blueprint.token_id(piece));
        let id = token_id(file, key)?.map(|id| id as u32).or_else(spelled);
        blueprint.end_tokens.extend(id);
    }
    Ok(())
}

/// Phi's tags swallow the whitespace after them, which GGUF has no field for.
fn strip_after_phi_tags(blueprint: &mut Blueprint) {
    for token in blueprint.added.values_mut() {
        token.rstrip = token.content.starts_with('<') && !matches!(&*token.content, "<unk>" | "<s>" | "<|endoftext|>");
    }
}
