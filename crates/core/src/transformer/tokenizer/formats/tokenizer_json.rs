//! `tokenizer.json`, whose parts the `tokenizers` crate reads and runs.

use std::path::Path;

use serde::Deserialize;
use serde::de::IgnoredAny;
use tokenizers::models::bpe::BPE;
use tokenizers::pre_tokenizers::metaspace::PrependScheme;
use tokenizers::{
    AddedToken, Decoder, DecoderWrapper, Encoding, ModelWrapper, NormalizerWrapper, PostProcessor,
    PostProcessorWrapper, PreTokenizerWrapper, Token,
};

use super::settings::Settings;
use crate::transformer::files::{read_json, read_text};
use crate::transformer::tokenizer::blueprint::{Blueprint, Spelling};
use crate::transformer::tokenizer::corrupt;
use crate::transformer::tokenizer::pipeline::Model;
use crate::transformer::tokenizer::spelling::SPACE_MARK;
use crate::transformer::tokenizer::truncation::{FIRST_TEXT, Pair, SECOND_TEXT, Side};
use crate::{Result, catch_panic, error};

/// Of the file's padding and truncation only the side is taken: a prompt is never cut silently.
#[derive(Deserialize)]
struct File<FileModel> {
    #[serde(default)]
    added_tokens: Vec<NumberedToken>,
    #[serde(default)]
    truncation: serde_json::Value,
    normalizer: Option<NormalizerWrapper>,
    pre_tokenizer: Option<PreTokenizerWrapper>,
    post_processor: Option<PostProcessorWrapper>,
    decoder: Option<DecoderWrapper>,
    model: FileModel,
}

#[derive(Deserialize)]
struct NumberedToken {
    id: u32,
    #[serde(flatten)]
    token: AddedToken,
}

pub fn read(path: &Path, settings: &Settings) -> Result<Blueprint> {
    let mut text = read_text(path)?;
    if serde_json::from_str::<IgnoredAny>(&text).is_err() {
        // This slower reader takes Python's `NaN`, and names what else is wrong.
        text = read_json(path)?.to_string();
    }
    // The crate panics on some malformed files, such as one whose post-processor names a token that it lacks.
    let parsed = catch_panic(|| {
        // `ModelWrapper` first copies the model into a tree of values, so the usual kind is tried directly.
        if let Ok(mut file) = serde_json::from_str::<File<BPE>>(&text) {
            file.model.dropout = None;
            // Its cache is kept for each thread, where it would outlive the tokenizer.
            file.model.resize_cache(0);
            return blueprint(file);
        }
        blueprint(serde_json::from_str::<File<ModelWrapper>>(&text).map_err(corrupt)?)
    });
    let mut blueprint = parsed.map_err(|cause| error!(CorruptFile, "{}: {cause}", path.display()))?;
    if settings.is_family("gpt2") {
        super::plain::name_gpt2_tokens(&mut blueprint);
    }
    Ok(blueprint)
}

fn blueprint(file: File<impl Into<ModelWrapper>>) -> Result<Blueprint> {
    let (prefix, suffix) = file.post_processor.as_ref().map(surrounding_tokens).transpose()?.unwrap_or_default();
    let steps = match &file.decoder {
        Some(DecoderWrapper::Sequence(sequence)) => sequence.get_decoders(),
        single => single.as_slice(),
    };
    let marks_spaces = |step: &DecoderWrapper| match step {
        DecoderWrapper::Metaspace(_) | DecoderWrapper::ByteFallback(_) => true,
        DecoderWrapper::Replace(replace) => replace.decode(vec![SPACE_MARK.into()]).is_ok_and(|text| text == " "),
        _ => false,
    };
    let drops_first_space = |step: &DecoderWrapper| match step {
        DecoderWrapper::Metaspace(metaspace) => metaspace.get_prepend_scheme() != PrependScheme::Never,
        DecoderWrapper::Strip(strip) => strip.content == ' ' && strip.start > 0,
        step => matches!(step, DecoderWrapper::WordPiece(_)),
    };
    let adds_leading_space = file.decoder.is_none() || steps.iter().any(drops_first_space);
    let spelling = if steps.iter().any(|step| matches!(step, DecoderWrapper::ByteLevel(_))) {
        Spelling::ByteLevel
    } else if steps.iter().any(marks_spaces) {
        Spelling::SentencePiece
    } else {
        Spelling::Decoder(file.decoder)
    };
    Ok(Blueprint {
        normalizer: file.normalizer,
        pre_tokenizer: file.pre_tokenizer,
        added: file.added_tokens.into_iter().map(|added| (added.id, added.token)).collect(),
        prefix,
        suffix,
        pair: file.post_processor.as_ref().and_then(pair_layout),
        truncation_side: if file.truncation["direction"] == "Left" { Side::Left } else { Side::Right },
        adds_leading_space,
        ..Blueprint::new(Model::Library(Box::new(file.model.into())), spelling)
    })
}

fn stand_in(text: u32, kind: u32) -> Encoding {
    Encoding::from_tokens(vec![Token::new(text, "a".into(), (0, 1))], kind)
}

/// The ids that a post-processor puts before and after a text, found by running it on a stand-in.
fn surrounding_tokens(processor: &PostProcessorWrapper) -> Result<(Vec<u32>, Vec<u32>)> {
    let processed = processor.process(stand_in(FIRST_TEXT, 0), None, true).map_err(corrupt)?;
    match processed.get_ids().split(|&id| id == FIRST_TEXT).collect::<Vec<_>>()[..] {
        [prefix, suffix] => Ok((prefix.to_vec(), suffix.to_vec())),
        _ => Err(corrupt("its post-processor must keep the text once")),
    }
}

/// How a post-processor joins two texts. A model that never reads pairs may leave that broken.
fn pair_layout(processor: &PostProcessorWrapper) -> Option<Pair> {
    let join = || processor.process(stand_in(FIRST_TEXT, 0), Some(stand_in(SECOND_TEXT, 1)), true).map_err(corrupt);
    let joined = catch_panic(join).ok()?;
    let has_both = [FIRST_TEXT, SECOND_TEXT].iter().all(|text| joined.get_ids().contains(text));
    has_both.then(|| Pair { ids: joined.get_ids().to_vec(), types: joined.get_type_ids().to_vec() })
}
