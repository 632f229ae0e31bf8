//! Text to token ids and back, for every way in which checkpoints store a vocabulary.
//!
//! Each file format fills in one [`Blueprint`]; encoding and decoding then know nothing of formats.

mod blueprint;
mod control;
mod detokenizer;
mod end_tokens;
mod formats;
mod merging;
mod pipeline;
mod pre_tokenizers;
mod prompt;
mod spelling;
mod strings;
mod truncation;

use std::path::Path;

use blueprint::Blueprint;
pub use blueprint::ChatSettings;
pub use control::ControlTokens;
pub use detokenizer::Detokenizer;
pub(crate) use end_tokens::END_OF_TURN;
use pipeline::Pipeline;
pub use prompt::{ChatPrompt, Prompt};
use strings::StringList;
pub use truncation::{FirstText, Pair, Side};

use crate::transformer::files::gguf::GgufFile;
use crate::{Result, ensure, error};

/// The longest text that is tokenized in one call. Tokenizing takes up to 200 times the text's size in memory.
pub const MAX_TEXT_BYTES: usize = 8 << 20;

/// A model's tokenizer, with the chat templates that came with it.
pub struct Tokenizer {
    pipeline: Pipeline,
    /// What each id stands for in text.
    token_bytes: StringList,
    longest_token: usize,
    is_control: Vec<bool>,
    control_tokens: ControlTokens,
    /// Ids that go before and after a text, such as BOS.
    prefix: Vec<u32>,
    suffix: Vec<u32>,
    /// How two texts are joined.
    pair: Pair,
    truncation_side: Side,
    /// Encoding puts a space before a text, so decoding takes it off again.
    adds_leading_space: bool,
    bos: Option<u32>,
    end_tokens: Vec<u32>,
    chat: ChatSettings,
    warnings: Vec<String>,
}

impl Tokenizer {
    /// Reads a model's folder, a GGUF file, or one tokenizer file together with the settings beside it.
    pub fn open(path: &Path) -> Result<Self> {
        formats::open(path)?.build().map_err(|cause| cause.within(path.display()))
    }

    /// Reads the tokenizer of a Hugging Face folder, or returns `None` if it has no tokenizer files.
    pub fn from_folder(folder: &Path) -> Result<Option<Self>> {
        let blueprint = formats::read_folder(folder)?;
        blueprint.map(Blueprint::build).transpose().map_err(|cause| cause.within(folder.display()))
    }

    /// Reads the tokenizer that a GGUF file embeds.
    pub fn from_gguf(file: &GgufFile) -> Result<Self> {
        formats::gguf::read(file)?.build()
    }

    /// A tokenizer whose first 256 ids are the bytes of UTF-8. Any further ids stand for no text.
    pub fn bytes(vocab_size: usize) -> Self {
        let mut token_bytes = StringList::default();
        (0..=u8::MAX).for_each(|byte| token_bytes.push(&[byte]));
        Self {
            pipeline: Pipeline::bytes(),
            token_bytes,
            longest_token: 1,
            is_control: vec![false; vocab_size.max(256)],
            control_tokens: ControlTokens::default(),
            prefix: Vec::new(),
            suffix: Vec::new(),
            pair: Pair::layout(&[], &[], &[], 0),
            truncation_side: Side::Right,
            adds_leading_space: false,
            bos: None,
            end_tokens: Vec::new(),
            chat: ChatSettings::default(),
            warnings: Vec::new(),
        }
    }

    /// The ids of `text`. With `add_special`, BOS and the like are added where the model's tokenizer adds them.
    pub fn encode(&self, text: &str, add_special: bool) -> Result<Vec<u32>> {
        let ids = self.encode_plain(text, &[])?;
        Ok(if add_special { self.wrap(&ids) } else { ids })
    }

    /// The text of `ids`. Bytes that are no UTF-8 become U+FFFD.
    pub fn decode(&self, ids: &[u32], skip_special: bool) -> Result<String> {
        let mut bytes = Vec::new();
        for &id in ids {
            if id as usize >= self.vocab_size() {
                return Err(error!(
                    InvalidArgument,
                    "token id {id} is outside the vocabulary of {}",
                    self.vocab_size()
                ));
            }
            if !(skip_special && self.is_control(id)) {
                bytes.extend_from_slice(self.token_bytes(id));
            }
        }
        let skipped = usize::from(self.adds_leading_space && bytes.first() == Some(&b' '));
        Ok(String::from_utf8_lossy(&bytes[skipped..]).into_owned())
    }

    /// The bytes that `id` adds to a text, with control tokens spelled out. Empty for an id that stands for nothing.
    pub fn token_bytes(&self, id: u32) -> &[u8] {
        self.token_bytes.get(id).unwrap_or_default()
    }

    /// The id of the token that the vocabulary spells as `piece`.
    pub fn token_id(&self, piece: &str) -> Option<u32> {
        self.pipeline.token_id(piece)
    }

    /// Whether `id` structures a prompt, as `<|im_end|>` does, rather than standing for text.
    pub fn is_control(&self, id: u32) -> bool {
        self.is_control.get(id as usize).is_some_and(|&control| control)
    }

    /// The spellings of all control tokens.
    pub fn control_tokens(&self) -> &ControlTokens {
        &self.control_tokens
    }

    /// One more than the largest id.
    pub fn vocab_size(&self) -> usize {
        self.is_control.len()
    }

    /// The token that begins a text, whether or not encoding adds it.
    pub fn bos(&self) -> Option<u32> {
        self.bos
    }

    /// The tokens that end a text or a turn.
    pub fn end_tokens(&self) -> &[u32] {
        &self.end_tokens
    }

    /// The chat templates, and the special tokens that they refer to.
    pub fn chat(&self) -> &ChatSettings {
        &self.chat
    }

    /// Changes the chat settings.
    pub fn chat_mut(&mut self) -> &mut ChatSettings {
        &mut self.chat
    }

    /// What looked wrong in the tokenizer's files, though they could be read.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn encode_plain(&self, text: &str, breaks: &[usize]) -> Result<Vec<u32>> {
        let length = text.len();
        ensure!(
            length <= MAX_TEXT_BYTES,
            InvalidArgument,
            "the text has {length} bytes; the limit is {MAX_TEXT_BYTES}"
        );
        self.pipeline.encode(text, breaks)
    }

    fn wrap(&self, ids: &[u32]) -> Vec<u32> {
        [&self.prefix, ids, &self.suffix].concat()
    }
}

/// A failure of the `tokenizers` crate, which always comes from the tokenizer's files.
fn corrupt(cause: impl std::fmt::Display) -> crate::Error {
    error!(CorruptFile, "the tokenizer is malformed: {cause}")
}
