//! Turns the texts of a call into sequences, and gathers their vectors or scores.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, OnceLock};

use super::intake::Bounds;
use super::job::{Job, Scoring, Work};
use super::request::{Event, Listener};
use super::sequence::{Goal, Sequence};
use super::shared::{Gathering, Reply, RequestHandle, Shared, lock, spawn};
use super::texts::{Encoded, Opening, TextReader};
use crate::tensor::KernelSet;
use crate::transformer::layers::Map;
use crate::transformer::loader::{Ranking, TextSettings, Verdict};
use crate::transformer::models::ModelSpec;
use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, catch_panic, ensure, error};

/// What a call asks for.
#[derive(Clone, Debug, Default)]
pub struct TextOptions {
    /// With one, the texts are documents, and each gets two values: its logit and its score.
    pub query: Option<String>,
    /// Goes before each text, or before the query.
    pub prompt: Option<String>,
    /// One of the checkpoint's prompts, unless `prompt` is given.
    pub prompt_name: Option<String>,
    /// Cuts each vector, and normalizes it again if the model normalizes.
    pub dimensions: Option<usize>,
    /// Refuses a text that is too long, rather than cutting it.
    pub must_fit: bool,
}

/// The vectors or scores of some texts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Embeddings {
    /// `[texts, dimensions]`.
    pub values: Vec<f32>,
    /// The number of tokens that were read of each text.
    pub tokens: Vec<u32>,
}

/// What a call takes from the head's output.
#[derive(Clone, Copy)]
enum Yield {
    /// The first values. With kernels, they are normalized.
    Vector(usize, Option<KernelSet>),
    Score {
        yes: usize,
        no: Option<usize>,
        sigmoid: bool,
    },
}

impl Yield {
    fn of(self, mut output: Vec<f32>) -> Result<Vec<f32>> {
        match self {
            Self::Vector(len, kernels) => {
                output.truncate(len);
                kernels.into_iter().for_each(|kernels| Map::Normalize.apply(kernels, &mut output));
            }
            Self::Score { yes, no, sigmoid } => {
                let logit = output[yes] - no.map_or(0.0, |no| output[no]);
                output = vec![logit, if sigmoid { (1.0 + (-logit).exp()).recip() } else { logit }];
            }
        }
        let is_finite = output.iter().all(|value| value.is_finite());
        ensure!(is_finite, CorruptFile, "the model's output is not finite, so its weights may be damaged");
        Ok(output)
    }
}

/// The texts of one [`EmbeddingCall::add`], as their results come in.
struct Gathered {
    embeddings: Embeddings,
    wanted: Yield,
    missing: usize,
    /// Taken by the last result, or by the first failure.
    done: Option<Box<dyn FnOnce(Result<Embeddings>) + Send>>,
}

impl Gathered {
    fn note(&mut self, event: Event) {
        let outcome = match event {
            Event::Logits { index, data } => self.wanted.of(data).map(|data| self.put(index, &data)).transpose(),
            Event::Failed(error) => Some(Err(error)),
            _ => None,
        };
        if let Some((outcome, done)) = outcome.and_then(|outcome| Some((outcome, self.done.take()?))) {
            done(outcome);
        }
    }

    /// Returns all results with the last.
    fn put(&mut self, index: usize, data: &[f32]) -> Option<Embeddings> {
        let values = &mut self.embeddings.values;
        values.resize(self.embeddings.tokens.len() * data.len(), 0.0);
        values[index * data.len()..][..data.len()].copy_from_slice(data);
        self.missing -= 1;
        (self.missing == 0).then(|| std::mem::take(&mut self.embeddings))
    }
}

/// What holds for all lots of a call.
struct Terms {
    query: Option<String>,
    prompt: String,
    must_fit: bool,
    /// Worked out with the first text.
    opening: OnceLock<Result<Opening>>,
}

struct Lot {
    terms: Arc<Terms>,
    /// The place of its first text in the call.
    first: usize,
    texts: Vec<(String, Reply)>,
    gathered: Arc<Mutex<Gathered>>,
}

/// An open call. Dropping it cancels the texts that are still on their way.
pub struct EmbeddingCall {
    handle: RequestHandle,
    lots: Sender<Lot>,
    terms: Arc<Terms>,
    wanted: Yield,
    added: AtomicUsize,
}

impl EmbeddingCall {
    /// Queues more texts. `done` is called once, on one of the engine's threads, so it must not block.
    pub fn add(&self, texts: Vec<String>, done: impl FnOnce(Result<Embeddings>) + Send + 'static) {
        if texts.is_empty() {
            return done(Ok(Embeddings::default()));
        }
        let (missing, first) = (texts.len(), self.added.fetch_add(texts.len(), Ordering::Relaxed));
        let embeddings = Embeddings { values: Vec::new(), tokens: vec![0; missing] };
        let gathered = Gathered { embeddings, wanted: self.wanted, missing, done: Some(Box::new(done)) };
        let gathered = Arc::new(Mutex::new(gathered));
        let for_listener = Arc::clone(&gathered);
        let listener: Listener = Arc::new(move |event| lock(&for_listener).note(event));
        let texts = texts.into_iter().map(|text| (text, self.handle.shared_reply(Arc::clone(&listener)))).collect();
        // What cannot be sent is dropped, which fails it.
        drop(self.lots.send(Lot { terms: Arc::clone(&self.terms), first, texts, gathered }));
    }

    /// Ends the call, as dropping it does.
    pub fn cancel(&self) {
        self.handle.cancel();
    }
}

/// What is needed of a model's description once the engine's thread has it.
#[derive(Clone, Copy)]
pub(super) struct HeadShape {
    pub dimensions: Option<usize>,
    output_len: usize,
    pools_all_rows: bool,
    pools_first_row: [bool; 2],
    is_causal: bool,
}

impl HeadShape {
    pub fn of(spec: &ModelSpec) -> Self {
        let (dimensions, output_len) = (spec.dimensions(), spec.output_len(1));
        Self {
            dimensions,
            output_len,
            pools_all_rows: spec.pools_all_rows(),
            pools_first_row: spec.pools_first_row(),
            is_causal: spec.is_causal,
        }
    }
}

/// Tokenizes on a thread of its own, so that one lot of texts is read while the model runs the one before.
pub(super) struct Embedder {
    feeder: Arc<Feeder>,
    lots: Sender<Lot>,
    kernels: KernelSet,
}

impl Embedder {
    pub fn start(
        shared: &Arc<Shared>,
        (head, bounds, kernels): (HeadShape, Bounds, KernelSet),
        (settings, tokenizer): (TextSettings, Arc<Tokenizer>),
    ) -> Result<Self> {
        let reader = TextReader { tokenizer, settings, max_tokens: bounds.context_length };
        let (feeder, (lots, receiver)) =
            (Arc::new(Feeder { shared: Arc::clone(shared), reader, head, bounds }), channel());
        let own = Arc::clone(&feeder);
        spawn("tokenloom-texts", move || receiver.iter().for_each(|lot| own.enqueue(lot)))?;
        Ok(Self { feeder, lots, kernels })
    }

    /// Checks `options`, and only then takes a place by `admit`.
    pub fn open(&self, options: TextOptions, admit: impl FnOnce() -> Result<RequestHandle>) -> Result<EmbeddingCall> {
        let TextOptions { query, prompt, prompt_name, dimensions, must_fit } = options;
        let wanted = if query.is_some() { self.score()? } else { self.vector(dimensions)? };
        let prompt = self.feeder.reader.settings.prompt(prompt, prompt_name.as_deref())?;
        let terms = Arc::new(Terms { query, prompt, must_fit, opening: OnceLock::new() });
        Ok(EmbeddingCall { handle: admit()?, lots: self.lots.clone(), terms, wanted, added: 0.into() })
    }

    fn vector(&self, asked: Option<usize>) -> Result<Yield> {
        let settings = &self.feeder.reader.settings;
        let full =
            self.feeder.head.dimensions.ok_or_else(|| error!(InvalidArgument, "this model makes no embeddings"))?;
        let Some(len) = asked else { return Ok(Yield::Vector(settings.truncate_dim.unwrap_or(full), None)) };
        ensure!(
            (1..=full).contains(&len),
            InvalidArgument,
            "dimensions must be from 1 to this model's {full}, got {len}"
        );
        Ok(Yield::Vector(len, (settings.normalizes && len < full).then_some(self.kernels)))
    }

    fn score(&self) -> Result<Yield> {
        let TextReader { tokenizer, settings, .. } = &self.feeder.reader;
        let Ranking { verdict, sigmoid, .. } =
            settings.ranking.ok_or_else(|| no_reranker(settings.cannot_rank.as_deref()))?;
        let token = |word| {
            let id = tokenizer.token_id(word).map(|id| id as usize).filter(|id| *id < self.feeder.head.output_len);
            id.ok_or_else(|| no_reranker(Some(&format!("its vocabulary lacks the word {word}"))))
        };
        Ok(match verdict {
            Verdict::At(yes, no) => Yield::Score { yes, no, sigmoid },
            Verdict::YesOrNo => Yield::Score { yes: token("yes")?, no: Some(token("no")?), sigmoid },
        })
    }
}

pub(super) fn no_reranker(reason: Option<&str>) -> crate::Error {
    match reason {
        Some(reason) => error!(InvalidArgument, "this model cannot rerank: {reason}"),
        None => error!(InvalidArgument, "rerank needs a reranker, such as cross-encoder/ms-marco-MiniLM-L6-v2"),
    }
}

struct Feeder {
    shared: Arc<Shared>,
    reader: TextReader,
    head: HeadShape,
    bounds: Bounds,
}

impl Feeder {
    fn enqueue(&self, Lot { terms, first, texts, gathered }: Lot) {
        let (mut sequences, head) = (Vec::with_capacity(texts.len()), self.head);
        for (index, (text, mut reply)) in texts.into_iter().enumerate() {
            if reply.is_cancelled() || self.shared.is_closed() {
                return;
            }
            let Encoded { tokens, unpooled, second_text } =
                match catch_panic(|| self.encode(&terms, &text, first + index)) {
                    Ok(encoded) => encoded,
                    Err(error) => return reply.settle(Event::Failed(error)),
                };
            lock(&gathered).embeddings.tokens[index] = tokens.len() as u32;
            let (id, last) = (self.shared.new_id(), tokens.len() - 1);
            let reads_first = unpooled == 0 && head.pools_first_row[usize::from(terms.query.is_some())];
            let goal =
                Goal::Score { from: if head.pools_all_rows && !reads_first { unpooled.min(last) } else { last } };
            let work = Work::Score(Scoring { index, logits: Vec::new(), wanted: head.output_len, cache: None });
            let mut sequence = Sequence::new(id, tokens, goal, Job::new(reply, work, tracing::info_span!("embed", id)));
            // So a causal model computes a query or an instruction once.
            (sequence.shares_prefix, sequence.second_text) = (head.is_causal, second_text);
            sequence.reads_first = reads_first;
            sequences.push(sequence);
        }
        let _gathering = Gathering::new(&self.shared);
        sequences.into_iter().for_each(|sequence| self.shared.enqueue(sequence));
    }

    fn encode(&self, Terms { query, prompt, must_fit, opening }: &Terms, text: &str, place: usize) -> Result<Encoded> {
        let opening =
            opening.get_or_init(|| self.reader.open(prompt, query.as_deref())).as_ref().map_err(Clone::clone)?;
        let encoded = self.reader.encode(opening, text, !must_fit);
        let checked = encoded.and_then(|encoded| self.bounds.check(&encoded.tokens, 0).map(|()| encoded));
        checked.map_err(|cause| {
            cause.within(format_args!("{} {place}", if query.is_some() { "document" } else { "text" }))
        })
    }
}
