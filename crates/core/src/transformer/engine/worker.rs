//! The engine's thread: take news, plan a step, run it, sample, and report.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use super::draft_model::{DraftModel, DraftSetup};
use super::job::{Job, Work};
use super::outbox::Outbox;
use super::request::Delivery;
use super::scheduler::{Limits, RequestScheduler};
use super::sequence::Sequence;
use super::shared::{Inbox, Shared, Stats, Status, disposed, lock};
use crate::tensor::{Compute, KvType};
use crate::transformer::cache::{BlockManager, KvStore};
use crate::transformer::models::{Scratch, Transformer};
use crate::{Error, Result, catch_panic};

/// The longest that an idle engine waits for requests that are about to follow its first.
const GATHER: Duration = Duration::from_millis(2);
/// After this long without work, scratch and free pages go back to the system.
const IDLE_BEFORE_TRIM: Duration = Duration::from_secs(5);

pub(super) struct Worker {
    shared: Arc<Shared>,
    transformer: Arc<Transformer>,
    compute: Compute,
    kv_type: KvType,
    limits: Limits,
    /// The size of the pool, in bytes.
    budget: usize,
    scheduler: RequestScheduler<KvStore, Job>,
    draft: Option<DraftModel>,
    scratch: Scratch,
    outbox: Outbox,
    stats: Stats,
    /// How long the last step took.
    step_time: Duration,
}

impl Worker {
    pub fn new(
        shared: Arc<Shared>,
        transformer: impl Into<Arc<Transformer>>,
        compute: Compute,
        kv_type: KvType,
        limits: Limits,
        budget: usize,
        draft: Option<DraftSetup>,
    ) -> Self {
        let transformer: Arc<Transformer> = transformer.into();
        let draft =
            draft.map(|setup| DraftModel::new(setup, kv_type, transformer.spec.vocab_size, limits.prefix_cache));
        let blocks = BlockManager::new(KvStore::new(&transformer.spec.cache, kv_type), budget);
        let stats = Stats { kv_blocks_total: blocks.blocks_total(), ..Stats::default() };
        let scheduler = RequestScheduler::new(blocks, limits);
        let (scratch, outbox, step_time) = (Scratch::default(), Outbox::new(), Duration::ZERO);
        let mut worker = Self {
            shared,
            transformer,
            compute,
            kv_type,
            limits,
            budget,
            scheduler,
            draft,
            scratch,
            outbox,
            stats,
            step_time,
        };
        worker.publish_status();
        worker
    }

    /// The most tokens of one sequence that the pool can hold.
    pub fn pool_tokens(&mut self) -> usize {
        self.scheduler.blocks().capacity(self.transformer.spec.context_length)
    }

    /// Serves until the engine is closed.
    pub fn run(mut self) {
        while let Err(error) = catch_panic(|| self.serve()) {
            tracing::error!(%error, "the scheduler starts afresh");
            self.fail_all(&error);
        }
        self.fail_all(&disposed());
        let arrivals = std::mem::take(&mut lock(&self.shared.inbox).arrivals);
        drop(arrivals);
    }

    /// Replaces the scheduler, whose books cannot be trusted after a panic.
    fn fail_all(&mut self, error: &Error) {
        let store = KvStore::new(&self.transformer.spec.cache, self.kv_type);
        let fresh = RequestScheduler::new(BlockManager::new(store, self.budget), self.limits);
        let mut old = std::mem::replace(&mut self.scheduler, fresh);
        self.publish_status();
        self.outbox.flush();
        self.draft = None;
        for sequence in old.sequences() {
            sequence.payload.reply.settle(super::Event::Failed(error.clone()));
        }
    }

    fn serve(&mut self) -> Result<()> {
        let mut is_idle = true;
        while !self.shared.is_closed() {
            self.take_news(is_idle);
            self.ask_draft();
            let failures = self.scheduler.plan().into_iter().map(|(mut sequence, error)| {
                sequence.payload.outcome = Some(Err(error));
                sequence
            });
            self.settle(failures.collect());
            is_idle = !self.step();
        }
        Ok(())
    }

    /// A draft that fails is dropped, since nothing but speed depends on it.
    fn ask_draft(&mut self) {
        let Some(draft) = &mut self.draft else { return };
        if let Err(error) = catch_panic(|| draft.guess(&self.compute, self.scheduler.running())) {
            tracing::error!(%error, "the draft model is no longer used");
            self.draft = None;
        }
    }

    /// Applies what is in the inbox. An idle engine sleeps until there is something.
    fn take_news(&mut self, is_idle: bool) {
        let shared = Arc::clone(&self.shared);
        let has_no_news = |inbox: &mut Inbox| inbox.is_empty() && !shared.is_closed();
        let wait = |inbox, timeout, condition: &dyn Fn(&mut Inbox) -> bool| {
            shared.inbox_changed.wait_timeout_while(inbox, timeout, condition).unwrap_or_else(PoisonError::into_inner).0
        };
        let mut inbox = lock(&shared.inbox);
        if is_idle {
            inbox = wait(inbox, IDLE_BEFORE_TRIM, &has_no_news);
            if has_no_news(&mut inbox) {
                drop(inbox);
                self.scratch = Scratch::default();
                self.scheduler.blocks().store().trim();
                self.draft.iter_mut().for_each(DraftModel::trim);
                let woken = shared.inbox_changed.wait_while(lock(&shared.inbox), has_no_news);
                inbox = woken.unwrap_or_else(PoisonError::into_inner);
            }
            inbox = wait(inbox, GATHER, &|inbox| inbox.gathering > 0 && !inbox.arrivals.is_empty());
        }
        let (arrivals, dropped_caches) =
            (std::mem::take(&mut inbox.arrivals), std::mem::take(&mut inbox.dropped_caches));
        let handles_changed = std::mem::take(&mut inbox.handles_changed);
        drop(inbox);

        // A request may have been cancelled on its way here, after the news of that was taken.
        let must_sweep = handles_changed || arrivals.iter().any(|sequence| sequence.payload.is_over());
        for sequence in arrivals {
            match sequence.payload.cache_key() {
                Some(key) => self.scheduler.add_continuing(sequence, key),
                None => self.scheduler.add(sequence),
            }
        }
        for key in dropped_caches {
            self.scheduler.forget(key);
        }
        if must_sweep {
            for sequence in self.scheduler.sequences() {
                sequence.paused = sequence.payload.has_slow_reader();
            }
            let cancelled = self.scheduler.remove(true, Job::is_over, Job::cache_key);
            self.settle(cancelled);
        }
    }

    /// Runs the planned step. False if there is none.
    fn step(&mut self) -> bool {
        let (mut sequences, mut tokens, mut is_decode_only) = (0, 0, true);
        for sequence in self.scheduler.running() {
            if let Some(entry) = sequence.entry() {
                (sequences, tokens) = (sequences + 1, tokens + entry.tokens.len());
                is_decode_only &= sequence.is_decoding();
            }
            let (cached_tokens, job) = (sequence.cached_tokens(), &mut sequence.payload);
            job.accepted.clear();
            let is_prompt = sequence.shares_prefix || self.transformer.spec.dimensions().is_some();
            if !std::mem::replace(&mut job.is_counted, true) && is_prompt {
                self.stats.prompt_tokens += sequence.prompt_len as u64;
                self.stats.cached_tokens += cached_tokens as u64;
            }
        }
        self.publish_status();
        if sequences > 0 && is_decode_only {
            self.outbox.flush_before(self.step_time)
        } else {
            self.outbox.flush()
        }
        if sequences == 0 {
            return false;
        }

        let _span = tracing::debug_span!("step", sequences, tokens).entered();
        let started = Instant::now();
        let outcome = catch_panic(|| self.forward_and_sample(tokens));
        let was_broken_off = outcome != Ok(true);
        match outcome {
            Ok(true) => {
                self.step_time = started.elapsed();
                self.stats.steps += 1;
                self.scheduler.commit(|job| &job.accepted);
                self.collect_chunks();
            }
            Ok(false) => self.scheduler.break_off(),
            Err(error) => {
                for sequence in self.scheduler.running().iter_mut().filter(|sequence| sequence.plan.is_some()) {
                    sequence.payload.outcome = Some(Err(error.clone()));
                }
                self.scheduler.break_off();
            }
        }
        let ended = self.scheduler.remove(was_broken_off, Job::is_over, Job::cache_key);
        self.settle(ended);
        true
    }

    /// False if the pass was broken off, because the engine closed or most of its tokens were cancelled.
    fn forward_and_sample(&mut self, tokens: usize) -> Result<bool> {
        let _turn = self.compute.turn();
        let (spec, has_state) = (&self.transformer.spec, self.scheduler.blocks().has_state());
        let (running, store) = self.scheduler.batch();
        let mut batch = Vec::with_capacity(running.len());
        batch.extend(running.iter().filter_map(Sequence::entry));
        let keep_going = || {
            let wanted = running.iter().filter(|sequence| !sequence.payload.reply.is_cancelled());
            let wanted: usize = wanted.filter_map(|sequence| sequence.plan).map(|plan| plan.len).sum();
            // Breaking off costs the others their recurrent states, and not only this step.
            !self.shared.is_closed() && if has_state { wanted > 0 } else { 4 * wanted > tokens }
        };
        let Some(mut logits) =
            self.transformer.forward(&self.compute, &batch, store, &mut self.scratch, &keep_going)?
        else {
            return Ok(false);
        };

        let len_of =
            |sequence: &mut Sequence<Job>| sequence.entry().map_or(0, |entry| spec.output_len(entry.output_rows));
        let mut consumers = Vec::with_capacity(batch.len());
        for sequence in self.scheduler.running() {
            let own = logits.split_off_mut(..len_of(sequence)).filter(|own| !own.is_empty());
            consumers.extend(own.map(|own| (own, sequence.draft_and_payload())));
        }
        self.compute.for_each_chunk(&mut consumers, 1, |_, consumers| {
            for (logits, (draft, job)) in consumers {
                job.consume(logits, draft);
            }
        });
        if has_state {
            self.accept_drafts();
        }
        Ok(true)
    }

    /// Brings recurrent states up to the guesses that were right.
    fn accept_drafts(&mut self) {
        let (running, store) = self.scheduler.batch();
        let planned = running.iter().filter(|sequence| sequence.plan.is_some());
        let right: Vec<_> = planned.map(|sequence| sequence.payload.accepted.len().saturating_sub(1)).collect();
        if right.iter().any(|guesses| *guesses > 0) {
            let batch: Vec<_> = running.iter().filter_map(Sequence::entry).collect();
            self.transformer.accept(&self.compute, &batch, &right, store, &mut self.scratch);
        }
    }

    /// Moves the step's tokens to the outbox, and pauses streams whose readers are behind.
    fn collect_chunks(&mut self) {
        let mut most_tokens = 0;
        for sequence in self.scheduler.running() {
            let Job { reply, work: Work::Generate(generation), accepted, outcome, .. } = &mut sequence.payload else {
                continue;
            };
            let new_tokens = generation.completion_tokens - generation.counted_tokens;
            generation.counted_tokens = generation.completion_tokens;
            self.stats.generated_tokens += new_tokens as u64;
            if generation.delivery == Delivery::Streamed && !accepted.is_empty() && outcome.is_none() {
                let is_first = new_tokens == generation.completion_tokens;
                self.outbox.push(&reply.listener, std::mem::take(&mut generation.pending), is_first);
                most_tokens = most_tokens.max(new_tokens);
                sequence.paused = sequence.payload.has_slow_reader();
            }
        }
        self.outbox.end_step(most_tokens);
    }

    /// Sends the last events of sequences that left the scheduler, once the statistics no longer count them.
    fn settle(&mut self, ended: Vec<Sequence<Job>>) {
        if !ended.is_empty() {
            self.publish_status();
            self.outbox.flush();
            for sequence in ended {
                self.draft.iter_mut().for_each(|draft| draft.forget(&sequence));
                sequence.settle();
            }
        }
    }

    fn publish_status(&mut self) {
        let active = self.scheduler.running().iter().filter(|sequence| !sequence.paused).count();
        let is_short = self.scheduler.is_short_of_memory();
        let status = Status {
            stats: Stats {
                running: self.scheduler.running().len(),
                kv_blocks_used: self.scheduler.blocks().blocks_used(),
                ..self.stats
            },
            paused: self.scheduler.sequences().filter(|sequence| sequence.paused).count(),
            unusable_places: if is_short { self.limits.max_sequences.saturating_sub(active.max(1)) } else { 0 },
        };
        *lock(&self.shared.status) = status;
    }
}
