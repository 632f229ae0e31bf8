//! Sentence embeddings from BERT-family checkpoints, as sentence-transformers computes them.

mod bert;
mod head;
mod inspect;
mod load;
mod settings;
mod weights;

use std::sync::Arc;

use bert::Bert;
pub use bert::EncoderScratch;
use head::Head;
pub use load::{EncoderSettings, is_encoder};

use super::tokenizer::Tokenizer;
use crate::Result;
use crate::tensor::Compute;

/// Tokens in one pass, unless one text has more. It bounds the scratch, and keeps activations in the cache.
const PASS_TOKENS: usize = 512;

/// A model that turns texts into vectors.
pub struct Encoder {
    /// The checkpoint's `model_type`.
    pub architecture: String,
    /// The most tokens that are read of a text, `[CLS]` and `[SEP]` included.
    pub max_tokens: usize,
    /// The number of weights.
    pub parameters: usize,
    /// The memory that the weights take.
    pub weight_bytes: usize,
    /// The checkpoint's tokenizer.
    pub tokenizer: Arc<Tokenizer>,
    /// Goes before each text.
    prompt: String,
    lowercase: bool,
    bert: Bert,
    head: Head,
}

/// The vectors of some texts.
pub struct Embeddings {
    /// `[texts, dimensions]`.
    pub values: Vec<f32>,
    /// The number of tokens that were read of each text.
    pub tokens: Vec<u32>,
}

impl Encoder {
    /// The length of a vector.
    pub fn dimensions(&self) -> usize {
        self.head.dimensions(self.bert.width())
    }

    /// One vector for each text, with the same bits whatever the other texts and the threads. Returns `None` if
    /// `keep_going`, which is asked between layers, says no.
    pub fn embed(
        &self,
        compute: &Compute,
        texts: &[impl AsRef<str> + Sync],
        scratch: &mut EncoderScratch,
        keep_going: &dyn Fn() -> bool,
    ) -> Result<Option<Embeddings>> {
        let mut encoded = vec![Ok(Vec::new()); texts.len()];
        compute.for_each_chunk(&mut encoded, 1, |index, ids| ids[0] = self.encode(texts[index].as_ref()));
        let sequences = encoded.into_iter().collect::<Result<Vec<_>>>()?;

        let mut values = Vec::with_capacity(texts.len() * self.dimensions());
        let mut rest = &sequences[..];
        while !rest.is_empty() {
            let mut tokens = 0;
            let fitting = rest.iter().take_while(|ids| {
                tokens += ids.len();
                tokens <= PASS_TOKENS
            });
            let pass;
            (pass, rest) = rest.split_at(fitting.count().max(1));
            let _turn = compute.turn();
            let Some(hidden) = self.bert.forward(compute, pass, scratch, keep_going)? else { return Ok(None) };
            values.extend(self.head.forward(compute, hidden, self.bert.width(), pass));
        }
        Ok(Some(Embeddings { values, tokens: sequences.iter().map(|ids| ids.len() as u32).collect() }))
    }

    fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let text = [&self.prompt, text].concat();
        self.tokenizer.encode_truncated(&if self.lowercase { text.to_lowercase() } else { text }, self.max_tokens)
    }
}
