//! How each family of byte-level BPE vocabularies cuts text into words. GGUF files name theirs in `tokenizer.ggml.pre`.

use tokenizers::normalizers::NFC;
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use tokenizers::pre_tokenizers::sequence::Sequence;
use tokenizers::pre_tokenizers::split::{Split, SplitPattern};
use tokenizers::{PreTokenizerWrapper, SplitDelimiterBehavior};

use super::blueprint::{Blueprint, Spelling};
use super::corrupt;
use super::merging::{MergeOrder, MergingModel};
use super::pipeline::Model;
use super::strings::{StringIndex, StringList};
use crate::{Result, error};

const GPT2: &str = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+";
const LLAMA3: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}",
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const QWEN2: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}",
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const QWEN35: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}",
    r"| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const TEKKEN: &str = concat!(
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+",
    r"|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*",
    r"|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
const GPT4O: &str = concat!(
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?",
    r"|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?",
    r"|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);

/// The rules that a byte-level vocabulary was trained with.
pub struct WordRules {
    names: &'static [&'static str],
    /// Each pattern cuts the words of the one before.
    patterns: &'static [&'static str],
    /// Text is brought into Unicode's composed form first.
    composes: bool,
    /// A word that is in the vocabulary is one token, even if no chain of merges reaches it.
    whole_words: bool,
    /// Whether BOS is added when the file does not say.
    pub adds_bos: bool,
}

const fn rules(names: &'static [&'static str], patterns: &'static [&'static str]) -> WordRules {
    WordRules { names, patterns, composes: false, whole_words: false, adds_bos: false }
}

const FAMILIES: &[WordRules] = &[
    rules(&["gpt-2", "phi-2", "roberta-bpe"], &[GPT2]),
    WordRules { composes: true, ..rules(&["modern-bert"], &[GPT2]) },
    rules(&["smollm", "starcoder", "refact"], &[r"\p{N}", GPT2]),
    WordRules { whole_words: true, adds_bos: true, ..rules(&["llama-bpe", "llama3", "llama-v3", "lfm2"], &[LLAMA3]) },
    WordRules { whole_words: true, ..rules(&["glm4"], &[LLAMA3]) },
    rules(&["smaug-bpe", "dbrx"], &[LLAMA3]),
    WordRules { composes: true, ..rules(&["qwen2", "deepseek-r1-qwen"], &[QWEN2]) },
    WordRules { composes: true, ..rules(&["qwen35"], &[QWEN35]) },
    WordRules { whole_words: true, adds_bos: true, ..rules(&["tekken", "pixtral"], &[TEKKEN]) },
    rules(&["gpt-4o"], &[GPT4O]),
    rules(&["default"], &[r"[\p{P}\$\+<=>\^~\|]+", GPT2, r"\p{N}+", "[0-9][0-9][0-9]"]),
];

impl WordRules {
    /// The rules with this name. Guessing at an unknown one would give wrong tokens silently.
    pub fn named(name: &str) -> Result<&'static Self> {
        FAMILIES.iter().find(|rules| rules.names.contains(&name)).ok_or_else(|| {
            let known: Vec<&str> = FAMILIES.iter().flat_map(|rules| rules.names).copied().collect();
            error!(Unsupported, "the pre-tokenizer {name:?} is not supported; these are: {}", known.join(", "))
        })
    }

    /// The tokenizer that these rules make of a vocabulary and its `left right` merges.
    pub fn blueprint(&self, pieces: StringIndex, merges: StringList) -> Result<Blueprint> {
        let mut steps: Vec<PreTokenizerWrapper> = Vec::new();
        for &pattern in self.patterns {
            let split = Split::new(SplitPattern::Regex(pattern.into()), SplitDelimiterBehavior::Isolated, false);
            steps.push(split.map_err(corrupt)?.into());
        }
        steps.push(ByteLevel::new(false, false, false).into());
        let order = MergeOrder::Listed { merges: StringIndex::new(merges), whole_words: self.whole_words };
        let model = MergingModel { pieces, order, unknown: None };
        Ok(Blueprint {
            normalizer: self.composes.then(|| NFC.into()),
            pre_tokenizer: Some(Sequence::new(steps).into()),
            ..Blueprint::new(Model::Merging(model), Spelling::ByteLevel)
        })
    }
}
