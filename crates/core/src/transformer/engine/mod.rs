//! Serves many requests at once on a thread of its own, with the same output for each as if it were alone.
//!
//! ```no_run
//! # use tokenloom_core::transformer::{engine::*, loader::*, tokenizer::Prompt};
//! # fn main() -> tokenloom_core::Result<()> {
//! let compute = tokenloom_core::tensor::Compute::new(None)?;
//! let model = load("model.gguf".as_ref(), &LoadSettings::default(), &compute, &|_, _, _| true)?;
//! let engine = Engine::start(model, compute, &EngineSettings::default())?;
//! for chunk in engine.stream(Request::new(Prompt::Text("The future of AI".into())))? {
//!     print!("{}", chunk?.text);
//! }
//! # Ok(()) }
//! ```

mod adapters;
mod cache;
mod draft_model;
mod draft_policy;
mod drafter;
mod embedding;
mod generation;
mod intake;
mod job;
mod outbox;
mod request;
mod scheduler;
mod sequence;
mod settings;
mod shared;
mod stop;
mod stream;
mod texts;
mod worker;

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use adapters::Adapters;
use cache::CacheState;
pub use cache::KvCache;
use draft_model::DraftSetup;
use draft_policy::Size;
use embedding::{Embedder, HeadShape, no_reranker};
pub use embedding::{EmbeddingCall, Embeddings, TextOptions};
use intake::{Bounds, Intake, Preparer};
use job::{Job, Scoring, Work};
pub use request::*;
pub use scheduler::{Limits, RequestScheduler};
pub use sequence::{Goal, Sequence};
pub use settings::EngineSettings;
pub use shared::{Gathering, RequestHandle, Stats};
use shared::{Shared, disposed, lock, spawn};
pub use stop::StopMatcher;
pub use stream::Stream;
use stream::event_channel;
use worker::Worker;

use crate::tensor::Compute;
use crate::transformer::grammar::Grammars;
use crate::transformer::loader::{LoadedModel, memory_limit};
use crate::transformer::models::Adapter;
use crate::{Result, ensure, error};

/// The most memory that the logits of one call may take. It is also the most that one JavaScript array can hold.
const MAX_LOGIT_BYTES: u64 = u32::MAX as u64;

/// A model at work. Every method may be called from any thread. Dropping the engine closes it.
pub struct Engine {
    shared: Arc<Shared>,
    settings: EngineSettings,
    bounds: Bounds,
    max_logit_bytes: u64,
    intake: Mutex<Option<Intake>>,
    adapters: Adapters,
    /// Set for a model that makes embeddings or ranks documents.
    embedder: Option<Embedder>,
    has_logits: bool,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Engine {
    /// Starts the engine's thread, which sleeps until there is a request.
    pub fn start(model: LoadedModel, compute: Compute, settings: &EngineSettings) -> Result<Self> {
        let size =
            |model: &LoadedModel| Size { bytes: model.transformer.weights.bytes(), parameters: model.parameters };
        let sizes = [size(&model), size(model.draft.as_deref().unwrap_or(&model))];
        let LoadedModel { transformer, tokenizer, end_tokens, text_settings, draft, adapter_base, .. } = model;
        let transformer = Arc::new(transformer);
        let adapters = Adapters::new(adapter_base, &transformer, compute.kernels());
        let [budget, draft_budget] = settings.budgets(&transformer, draft.as_ref().map(|draft| &draft.transformer))?;
        let draft = draft.map(|draft| DraftSetup { transformer: draft.transformer, sizes, budget: draft_budget });
        let limits = Limits { whole_prompts: transformer.spec.pools_all_rows(), ..settings.limits(&transformer.spec)? };
        let (vocab_size, context_length) = (transformer.spec.vocab_size, transformer.spec.context_length);
        let (shared, kernels) = (Arc::new(Shared::default()), compute.kernels());
        let head = HeadShape::of(&transformer.spec);
        let mut worker =
            Worker::new(Arc::clone(&shared), transformer, compute, settings.kv_type, limits, budget, draft);
        let bounds = Bounds { vocab_size, context_length, pool_tokens: worker.pool_tokens() };
        let embedder =
            text_settings.zip(tokenizer.clone()).map(|text| Embedder::start(&shared, (head, bounds, kernels), text));
        let text = tokenizer
            .map(|tokenizer| (Arc::clone(&tokenizer), Grammars::new(tokenizer, vocab_size, end_tokens.clone())));
        let intake = Intake::new(Preparer { shared: Arc::clone(&shared), bounds, kernels, end_tokens, text });
        Ok(Self {
            thread: Mutex::new(Some(spawn("tokenloom-engine", move || worker.run())?)),
            intake: Mutex::new(Some(intake)),
            adapters,
            embedder: embedder.transpose()?,
            has_logits: head.dimensions.is_none(),
            max_logit_bytes: MAX_LOGIT_BYTES.min(memory_limit() / 2),
            settings: *settings,
            shared,
            bounds,
        })
    }

    /// Generates piece by piece.
    pub fn stream(&self, request: Request) -> Result<Stream> {
        let (listener, events) = event_channel();
        Ok(Stream { handle: self.submit(request, Delivery::Streamed, listener)?, events })
    }

    /// Generates a whole answer, and blocks until then. The chunk has the summary.
    pub fn generate(&self, request: Request) -> Result<Chunk> {
        let (listener, events) = event_channel();
        Stream { handle: self.submit(request, Delivery::Whole, listener)?, events }
            .next()
            .unwrap_or_else(|| Err(disposed()))
    }

    /// The logits `[tokens, vocab]` of `ids`. With a cache, it continues from it and extends it. Blocks until then.
    pub fn forward(&self, ids: &[u32], cache: Option<&mut KvCache>) -> Result<Vec<f32>> {
        let (listener, events) = event_channel();
        let _handle = self.submit_forward(&[(ids, cache.as_deref())], listener)?;
        match events.recv() {
            Ok(Event::Logits { data, .. }) => Ok(data),
            Ok(Event::Failed(error)) => Err(error),
            _ => Err(disposed()),
        }
    }

    /// Opens a request without blocking. A full queue is refused here; all other news goes to `listener`.
    pub fn submit(&self, request: Request, delivery: Delivery, listener: Listener) -> Result<RequestHandle> {
        self.ensure_generates()?;
        self.adapters.check(request.adapter.as_deref())?;
        let mut intake = lock(&self.intake);
        let intake = intake.as_mut().ok_or_else(disposed)?;
        let handle = self.admit(1)?;
        intake.take(request, delivery, handle.reply_to(listener));
        Ok(handle)
    }

    /// Opens a request for the logits of each sequence, which may continue a cache of this engine, without blocking.
    pub fn submit_forward(&self, batch: &[(&[u32], Option<&KvCache>)], listener: Listener) -> Result<RequestHandle> {
        self.submit_adapted_forward(batch, None, listener)
    }

    /// [`Self::submit_forward`], with an adapter for all of the batch.
    pub fn submit_adapted_forward(
        &self,
        batch: &[(&[u32], Option<&KvCache>)],
        adapter: Option<Arc<Adapter>>,
        listener: Listener,
    ) -> Result<RequestHandle> {
        self.ensure_generates()?;
        self.adapters.check(adapter.as_deref())?;
        let rows = batch.iter().map(|(ids, _)| ids.len()).sum::<usize>();
        for (ids, cache) in batch {
            let is_own = cache.is_none_or(|cache| Arc::ptr_eq(&cache.0.shared, &self.shared));
            ensure!(is_own, InvalidArgument, "the cache belongs to another model");
            cache.map_or(Ok(()), |cache| cache.continue_with(adapter.as_ref().map_or(0, |adapter| adapter.id)))?;
            self.bounds.check(ids, cache.map_or(0, KvCache::len))?;
        }
        let (bytes, limit) = (rows as u64 * self.bounds.vocab_size as u64 * 4, self.max_logit_bytes);
        ensure!(
            bytes <= limit,
            OutOfMemory,
            "the logits of {rows} tokens take {bytes} bytes, but the limit is {limit}"
        );
        let scorings = batch.iter().enumerate().map(|(index, (ids, cache))| {
            let (mut logits, wanted) = (Vec::new(), ids.len() * self.bounds.vocab_size);
            logits.try_reserve_exact(wanted).map_err(|_| error!(OutOfMemory, "cannot allocate {wanted} logits"))?;
            Ok(Scoring { index, logits, wanted, cache: cache.map(|cache| Arc::clone(&cache.0)) })
        });
        let scorings = scorings.collect::<Result<Vec<_>>>()?;

        let (handle, _gathering) = (self.admit(batch.len())?, self.gather());
        for (scoring, (ids, _)) in scorings.into_iter().zip(batch) {
            let mut tokens = scoring.cache.as_ref().map_or_else(Vec::new, |cache| lock(&cache.tokens).clone());
            let (id, goal) = (self.shared.new_id(), Goal::Score { from: tokens.len() });
            tokens.extend_from_slice(ids);
            let (reply, span) = (handle.reply_to(Arc::clone(&listener)), tracing::info_span!("forward", id));
            let mut sequence = Sequence::new(id, tokens, goal, Job::new(reply, Work::Score(scoring), span));
            sequence.adapter = adapter.clone();
            self.shared.enqueue(sequence);
        }
        Ok(handle)
    }

    /// A vector or a score for each text, with the same bits whatever the other texts and the threads. Blocks until then.
    pub fn embed(&self, texts: Vec<String>, options: TextOptions) -> Result<Embeddings> {
        let (call, (sender, receiver)) = (self.open_embedding(options)?, std::sync::mpsc::channel());
        call.add(texts, move |result| drop(sender.send(result)));
        receiver.recv().unwrap_or_else(|_| Err(disposed()))
    }

    /// Opens a call that takes texts a few at a time, without blocking. It has one place in the queue.
    pub fn open_embedding(&self, options: TextOptions) -> Result<EmbeddingCall> {
        match &self.embedder {
            Some(embedder) => embedder.open(options, || self.admit(1)),
            None if options.query.is_some() => Err(no_reranker(None)),
            None => Err(error!(InvalidArgument, "this model makes no embeddings")),
        }
    }

    fn ensure_generates(&self) -> Result<()> {
        ensure!(self.has_logits, InvalidArgument, "this model makes embeddings and has no logits: use embed()");
        Ok(())
    }

    fn admit(&self, sequences: usize) -> Result<RequestHandle> {
        self.shared.admit(sequences, self.settings.max_sequences, self.settings.max_queue)
    }

    /// Hold the result while submitting several requests, and they share their first step.
    pub fn gather(&self) -> Gathering {
        Gathering::new(&self.shared)
    }

    /// An empty cache for [`Self::forward`].
    pub fn create_cache(&self) -> KvCache {
        let (key, shared) = (self.shared.new_id(), Arc::clone(&self.shared));
        KvCache(Arc::new(CacheState { key, tokens: Mutex::default(), adapter: 0.into(), shared }))
    }

    /// What the engine is doing.
    pub fn stats(&self) -> Stats {
        let stats = self.shared.stats();
        if self.has_logits {
            return stats;
        }
        // Calls count, not texts, and all of them take turns.
        let calls = stats.running + stats.waiting;
        let running = calls.min(self.settings.max_sequences);
        Stats { running, waiting: calls - running, ..stats }
    }

    /// Refuses new requests and fails open ones with `Disposed`, without waiting. The thread then frees the model.
    pub fn close(&self) {
        self.shared.close();
        lock(&self.intake).take();
    }

    /// Closes the engine, and blocks until the model's memory is freed.
    pub fn shut_down(&self) {
        self.close();
        if let Some(thread) = lock(&self.thread).take() {
            // A thread that panicked has dropped the model too.
            drop(thread.join());
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.close();
    }
}
