//! Vocabularies that are plain lists: GPT-2's `vocab.json` with `merges.txt`, and BERT's `vocab.txt`.

use std::path::Path;

use tokenizers::decoders::wordpiece::WordPiece as WordPieceDecoder;
use tokenizers::models::bpe::Vocab;
use tokenizers::models::wordpiece::WordPiece;
use tokenizers::normalizers::BertNormalizer;
use tokenizers::pre_tokenizers::bert::BertPreTokenizer;
use tokenizers::pre_tokenizers::byte_level::ByteLevel;

use super::damage::{check_length, read_whole_text};
use super::settings::Settings;
use crate::transformer::files::{file_in, read_json};
use crate::transformer::tokenizer::blueprint::{Blueprint, MAX_VOCAB_SIZE, Spelling};
use crate::transformer::tokenizer::pipeline::Model;
use crate::transformer::tokenizer::pre_tokenizers::WordRules;
use crate::transformer::tokenizer::strings::{StringIndex, StringList};
use crate::transformer::tokenizer::{Pair, corrupt};
use crate::{Result, ensure, error};

pub fn read_bpe(path: &Path, settings: &Settings) -> Result<Blueprint> {
    let vocabulary = read_json(path)?;
    let malformed = || error!(CorruptFile, "{} must map tokens to ids below {MAX_VOCAB_SIZE}", path.display());
    let mut pieces: Vec<&str> = Vec::new();
    for (piece, id) in vocabulary.as_object().ok_or_else(malformed)? {
        let id = id.as_u64().filter(|&id| id < MAX_VOCAB_SIZE as u64).ok_or_else(malformed)? as usize;
        pieces.resize(pieces.len().max(id + 1), "");
        pieces[id] = piece;
    }
    let pieces = StringIndex::new(pieces.into_iter().collect());
    let (merges, warning) = read_merges(&file_in(&path.with_file_name(""), "merges.txt"), &pieces)?;

    let rules = WordRules::named(if settings.is_family("qwen") { "qwen2" } else { "gpt-2" })?;
    let mut blueprint = rules.blueprint(pieces, merges)?;
    blueprint.warnings.extend(warning);
    if settings.flag("add_prefix_space") == Some(true) && !settings.is_family("qwen") {
        blueprint.pre_tokenizer = Some(ByteLevel::new(true, false, true).into());
    }
    name_gpt2_tokens(&mut blueprint);
    settings.wrap_texts(&mut blueprint, false)?;
    Ok(blueprint)
}

/// GPT-2's files do not name its one special token: its class in transformers does.
pub fn name_gpt2_tokens(blueprint: &mut Blueprint) {
    if blueprint.token_id("<|endoftext|>").is_some() {
        let names = ["bos_token", "eos_token", "unk_token"];
        blueprint.chat.special_tokens.extend(names.map(|name| (name.into(), "<|endoftext|>".into())));
    }
}

/// The merges, and a warning if some seem to be missing.
fn read_merges(path: &Path, pieces: &StringIndex) -> Result<(StringList, Option<String>)> {
    let (mut merges, text) = (StringList::default(), read_whole_text(path)?);
    for (index, line) in lines(&text).enumerate() {
        let parts: Vec<&str> = line.split_ascii_whitespace().collect();
        if parts.is_empty() || line.starts_with("#version") {
            continue;
        }
        let is_merge = parts.len() == 2 && pieces.find(parts.concat().as_bytes()).is_some();
        let (file, number) = (path.display(), index + 1);
        ensure!(is_merge, CorruptFile, "{file}, line {number}: {line:.80} is not two halves of a token in vocab.json");
        merges.push(parts.join(" ").as_bytes());
    }
    // A merge makes each piece that is neither a byte nor a tag.
    let is_merged = |piece: &&[u8]| !piece.starts_with(b"<") && String::from_utf8_lossy(piece).chars().nth(1).is_some();
    let warning = check_length(path, &text, merges.len(), pieces.strings.iter().filter(is_merged).count())?;
    Ok((merges, warning))
}

/// Lines that end in LF, CRLF or CR, as Python reads them.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split_terminator('\n').flat_map(|line| line.trim_end_matches('\r').split('\r'))
}

pub fn read_wordpiece(path: &Path, settings: &Settings) -> Result<Blueprint> {
    let text = read_whole_text(path)?;
    let mut pieces: Vec<String> = lines(&text).map(|line| line.trim_end().to_owned()).collect();
    // An editor may leave blank lines, for which the model has no rows.
    while (1..pieces.len()).contains(&settings.vocab_size()) && pieces.last().is_some_and(String::is_empty) {
        pieces.pop();
    }
    let count = pieces.len();
    let [chinese, lower_case] =
        ["tokenize_chinese_chars", "do_lower_case"].map(|name| settings.flag(name) != Some(false));
    let normalizer = BertNormalizer::new(true, chinese, settings.flag("strip_accents"), lower_case);
    let blueprint = wordpiece(pieces, normalizer, |name| settings.token(name));
    let mut blueprint = blueprint.map_err(|cause| cause.within(path.display()))?;
    settings.add_tokens(&mut blueprint)?;
    let added = blueprint.added.range(count as u32..).count();
    blueprint.warnings.extend(check_length(path, &text, count + added, settings.vocab_size())?);
    Ok(blueprint)
}

/// BERT's tokenizer. `named` gives the spelling of a token such as `cls_token`, where it is not BERT's own.
pub fn wordpiece<'a>(
    pieces: Vec<String>,
    normalizer: BertNormalizer,
    named: impl Fn(&str) -> Option<&'a str>,
) -> Result<Blueprint> {
    let vocabulary: Vocab = pieces.into_iter().zip(0..).collect();
    let token = |name, default| named(name).unwrap_or(default);
    let model = WordPiece::builder().vocab(vocabulary).unk_token(token("unk_token", "[UNK]").into());
    let model = Model::Library(Box::new(model.build().map_err(corrupt)?.into()));

    let mut blueprint = Blueprint::new(model, Spelling::Decoder(Some(WordPieceDecoder::default().into())));
    blueprint.normalizer = Some(normalizer.into());
    blueprint.pre_tokenizer = Some(BertPreTokenizer.into());
    blueprint.adds_leading_space = true;
    let names = [("cls_token", "[CLS]"), ("sep_token", "[SEP]"), ("unk_token", "[UNK]")];
    for (name, default) in names.into_iter().chain([("pad_token", "[PAD]"), ("mask_token", "[MASK]")]) {
        blueprint.chat.special_tokens.insert(name.into(), token(name, default).into());
    }
    let [first, last, unknown] = names.map(|(name, default)| {
        blueprint.named_token(name).ok_or_else(|| error!(CorruptFile, "the vocabulary lacks {}", token(name, default)))
    });
    unknown?;
    (blueprint.prefix, blueprint.suffix) = (vec![first?], vec![last?]);
    blueprint.pair = Some(Pair::layout(&blueprint.prefix, &blueprint.suffix, &blueprint.suffix, 1));
    Ok(blueprint)
}
