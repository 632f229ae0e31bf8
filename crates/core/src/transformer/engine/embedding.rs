//! Turns texts into sequences for a pooling head, and gathers their vectors.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};

use super::job::{Job, Scoring, Work};
use super::request::{Event, Listener};
use super::sequence::{Goal, Sequence};
use super::shared::{Gathering, Reply, RequestHandle, Shared, lock, spawn};
use crate::transformer::loader::TextSettings;
use crate::transformer::models::ModelSpec;
use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, catch_panic};

/// The vectors of some texts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Embeddings {
    /// `[texts, dimensions]`.
    pub values: Vec<f32>,
    /// The number of tokens that were read of each text.
    pub tokens: Vec<u32>,
}

/// The texts of one [`EmbeddingCall::add`], as their vectors come in.
struct Gathered {
    embeddings: Embeddings,
    missing: usize,
    /// Taken by the last vector, or by the first failure.
    done: Option<Box<dyn FnOnce(Result<Embeddings>) + Send>>,
}

impl Gathered {
    fn note(&mut self, event: Event) {
        let outcome = match event {
            Event::Logits { index, data } => {
                let values = &mut self.embeddings.values;
                values.resize(self.embeddings.tokens.len() * data.len(), 0.0);
                values[index * data.len()..][..data.len()].copy_from_slice(&data);
                self.missing -= 1;
                (self.missing == 0).then(|| Ok(std::mem::take(&mut self.embeddings)))
            }
            Event::Failed(error) => Some(Err(error)),
            _ => None,
        };
        if let Some((outcome, done)) = outcome.and_then(|outcome| Some((outcome, self.done.take()?))) {
            done(outcome);
        }
    }
}

type Texts = (Vec<(String, Reply)>, Arc<Mutex<Gathered>>);

/// An open call. Dropping it cancels the texts that are still on their way.
pub struct EmbeddingCall {
    handle: RequestHandle,
    texts: Sender<Texts>,
}

impl EmbeddingCall {
    /// Queues more texts. `done` is called once, on one of the engine's threads, so it must not block.
    pub fn add(&self, texts: Vec<String>, done: impl FnOnce(Result<Embeddings>) + Send + 'static) {
        if texts.is_empty() {
            return done(Ok(Embeddings::default()));
        }
        let embeddings = Embeddings { values: Vec::new(), tokens: vec![0; texts.len()] };
        let gathered = Arc::new(Mutex::new(Gathered { embeddings, missing: texts.len(), done: Some(Box::new(done)) }));
        let for_listener = Arc::clone(&gathered);
        let listener: Listener = Arc::new(move |event| lock(&for_listener).note(event));
        let texts = texts.into_iter().map(|text| (text, self.handle.shared_reply(Arc::clone(&listener))));
        // What cannot be sent is dropped, which fails it.
        drop(self.texts.send((texts.collect(), gathered)));
    }

    /// Ends the call, as dropping it does.
    pub fn cancel(&self) {
        self.handle.cancel();
    }
}

/// Tokenizes on a thread of its own, so that one lot of texts is read while the model runs the one before.
pub(super) struct Embedder(Sender<Texts>);

impl Embedder {
    pub fn start(
        shared: &Arc<Shared>,
        spec: &ModelSpec,
        tokenizer: Arc<Tokenizer>,
        text: TextSettings,
    ) -> Result<Self> {
        // All but the token that closes a text.
        let unpooled = if text.pools_prompt || text.prompt.is_empty() {
            0
        } else {
            tokenizer.encode(&text.prompt, true)?.len() - 1
        };
        let (max_tokens, dimensions) = (spec.context_length, spec.output_len(1));
        let reader = Reader { shared: Arc::clone(shared), tokenizer, text, unpooled, max_tokens, dimensions };
        let (sender, receiver) = channel();
        spawn("tokenloom-texts", move || receiver.iter().for_each(|texts| reader.enqueue(texts)))?;
        Ok(Self(sender))
    }

    pub fn open(&self, handle: RequestHandle) -> EmbeddingCall {
        EmbeddingCall { handle, texts: self.0.clone() }
    }
}

struct Reader {
    shared: Arc<Shared>,
    tokenizer: Arc<Tokenizer>,
    text: TextSettings,
    /// The first tokens, those of a prompt, that pooling leaves out.
    unpooled: usize,
    max_tokens: usize,
    dimensions: usize,
}

impl Reader {
    fn enqueue(&self, (texts, gathered): Texts) {
        let mut sequences = Vec::with_capacity(texts.len());
        for (index, (text, mut reply)) in texts.into_iter().enumerate() {
            if reply.is_cancelled() || self.shared.is_closed() {
                return;
            }
            let tokens = match catch_panic(|| self.encode(&text)) {
                Ok(tokens) => tokens,
                Err(error) => return reply.settle(Event::Failed(error)),
            };
            lock(&gathered).embeddings.tokens[index] = tokens.len() as u32;
            let (id, goal) = (self.shared.new_id(), Goal::Score { from: self.unpooled.min(tokens.len() - 1) });
            let work = Work::Score(Scoring { index, logits: Vec::new(), wanted: self.dimensions, cache: None });
            sequences.push(Sequence::new(id, tokens, goal, Job::new(reply, work, tracing::info_span!("embed", id))));
        }
        let _gathering = Gathering::new(&self.shared);
        sequences.into_iter().for_each(|sequence| self.shared.enqueue(sequence));
    }

    fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let text = [&self.text.prompt, text].concat();
        self.tokenizer.encode_truncated(&if self.text.lowercase { text.to_lowercase() } else { text }, self.max_tokens)
    }
}
