//! The tokenizer in a GGUF file's metadata.

use super::sentencepiece;
use crate::transformer::files::gguf::GgufFile;
use crate::transformer::tokenizer::blueprint::{Blueprint, END_OF_TURN, MAX_VOCAB_SIZE};
use crate::transformer::tokenizer::pre_tokenizers::WordRules;
use crate::transformer::tokenizer::strings::{StringIndex, StringList};
use crate::{Result, ensure, error};

/// The name that templates use for a special token, and the name that GGUF gives it.
const SPECIAL_TOKENS: [(&str, &str); 6] = [
    ("bos_token", "bos"),
    ("eos_token", "eos"),
    ("unk_token", "unknown"),
    ("pad_token", "padding"),
    ("eot_token", "eot"),
    ("eom_token", "eom"),
];

pub fn read(file: &GgufFile) -> Result<Blueprint> {
    let missing = |key: &str| error!(CorruptFile, "the file has no tokenizer.ggml.{key}");
    let no_tokenizer = || error!(NotFound, "the file holds no tokenizer");
    let model = file.string("tokenizer.ggml.model")?.ok_or_else(no_tokenizer)?;
    ensure!(
        matches!(model, "llama" | "gpt2"),
        Unsupported,
        "the tokenizer {model:?} is not supported; llama and gpt2 are"
    );
    let pieces: StringList = file.strings("tokenizer.ggml.tokens")?.ok_or_else(|| missing("tokens"))?.iter().collect();
    let size = pieces.len();
    ensure!(size <= MAX_VOCAB_SIZE, CorruptFile, "the vocabulary has {size} tokens; the limit is {MAX_VOCAB_SIZE}");
    let kinds = file.integers("tokenizer.ggml.token_type")?.unwrap_or_default();
    ensure!([0, size].contains(&kinds.len()), CorruptFile, "there are {size} tokens but {} token types", kinds.len());

    let mut special_tokens = Vec::new();
    for (name, key) in SPECIAL_TOKENS {
        // Some converters write -1 for "none".
        let id = file.integer(&format!("tokenizer.ggml.{key}_token_id"))?.filter(|&id| id as u32 != u32::MAX);
        let Some(id) = id else { continue };
        let piece = u32::try_from(id).ok().and_then(|id| pieces.get(id));
        let piece =
            piece.ok_or_else(|| error!(CorruptFile, "the {key} token {id} is outside the vocabulary of {size}"))?;
        special_tokens.push((name.to_owned(), String::from_utf8_lossy(piece).into_owned()));
    }

    let (mut blueprint, adds_bos) = if model == "llama" {
        let scores = file.floats("tokenizer.ggml.scores")?.ok_or_else(|| missing("scores"))?;
        ensure!(scores.len() == size, CorruptFile, "there are {size} tokens but {} scores", scores.len());
        let adds_space = file.bool("tokenizer.ggml.add_space_prefix")?.unwrap_or(true);
        let mut blueprint = sentencepiece::blueprint(pieces, scores, &kinds, adds_space)?;
        let defaults = [("unk_token", "<unk>"), ("bos_token", "<s>"), ("eos_token", "</s>")];
        let present = defaults.into_iter().filter(|(_, piece)| blueprint.model.token_id(piece).is_some());
        blueprint.chat.special_tokens.extend(present.map(|(name, piece)| (name.into(), piece.into())));
        (blueprint, true)
    } else {
        let merges = file.strings("tokenizer.ggml.merges")?.ok_or_else(|| missing("merges"))?;
        let (added, pieces) = (sentencepiece::added_tokens(&pieces, &kinds), StringIndex::new(pieces));
        let rules = word_rules(file, &pieces)?;
        (Blueprint { added, ..rules.blueprint(pieces, merges.iter().collect())? }, rules.adds_bos)
    };
    blueprint.chat.special_tokens.extend(special_tokens);
    mark_special_tokens(&mut blueprint);
    if file.bool("tokenizer.ggml.add_bos_token")?.unwrap_or(adds_bos) {
        blueprint.prefix.extend(blueprint.named_token("bos_token"));
    }
    if file.bool("tokenizer.ggml.add_eos_token")? == Some(true) {
        blueprint.suffix.extend(blueprint.named_token("eos_token"));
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
    Ok(blueprint)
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

/// Converters have often given these tokens the wrong type, and listed only one of the end tokens.
fn mark_special_tokens(blueprint: &mut Blueprint) {
    let named = |name: &str| blueprint.chat.special_tokens.get(name).cloned();
    let starts = named("bos_token").into_iter().chain(["<start_of_turn>".into(), "<|im_start|>".into()]);
    let ends = ["eos_token", "eot_token", "eom_token"].map(named).into_iter().flatten();
    for piece in starts {
        blueprint.mark_control(&piece);
    }
    for piece in ends.chain(END_OF_TURN.iter().map(|&piece| piece.into())) {
        let id = blueprint.mark_control(&piece);
        blueprint.end_tokens.extend(id);
    }
}

/// Phi's tags swallow the whitespace after them, which GGUF has no field for.
fn strip_after_phi_tags(blueprint: &mut Blueprint) {
    for token in blueprint.added.values_mut() {
        token.rstrip = token.content.starts_with('<') && !matches!(&*token.content, "<unk>" | "<s>" | "<|endoftext|>");
    }
}
