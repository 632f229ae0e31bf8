//! What callers and the engine's thread share: the inbox, the count of open requests, and the statistics.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use super::job::Job;
use super::request::{Event, Listener};
use super::sequence::Sequence;
use crate::{Error, Result, ensure, error};

/// What an engine is doing, as of its last step, and its token counts since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Sequences that have a place in the batch.
    pub running: usize,
    /// The other open sequences.
    pub waiting: usize,
    /// Blocks that sequences and caches hold. Those that only the prefix cache keeps count as free.
    pub kv_blocks_used: usize,
    /// The size of the pool. A block is 32 tokens in all layers.
    pub kv_blocks_total: usize,
    /// The prompt tokens of requests that have started.
    pub prompt_tokens: u64,
    /// Those of them that came from the prefix cache.
    pub cached_tokens: u64,
    /// New tokens.
    pub generated_tokens: u64,
    /// Forward passes.
    pub steps: u64,
}

/// The engine thread's latest word.
#[derive(Clone, Copy, Default)]
pub(super) struct Status {
    pub stats: Stats,
    /// Sequences that wait for their readers. They take no place in the queue.
    pub paused: usize,
    /// Places in the batch that cannot be filled for lack of pages.
    pub unusable_places: usize,
}

#[derive(Default)]
pub(super) struct Inbox {
    pub arrivals: Vec<Sequence<Job>>,
    /// The keys of dropped caches.
    pub dropped_caches: Vec<u64>,
    /// Whether a request was cancelled or read from.
    pub handles_changed: bool,
    /// The number of live [`Gathering`]s.
    pub gathering: usize,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.arrivals.is_empty() && self.dropped_caches.is_empty() && !self.handles_changed
    }
}

#[derive(Default)]
pub(super) struct Shared {
    pub inbox: Mutex<Inbox>,
    pub inbox_changed: Condvar,
    pub status: Mutex<Status>,
    closed: AtomicBool,
    /// Sequences that are admitted and have neither ended nor been cancelled.
    open: AtomicUsize,
    next_id: AtomicU64,
}

/// Nothing behind these locks is left half-changed by a panic.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let builder = std::thread::Builder::new().name(name.into());
    builder.spawn(work).map_err(|cause| error!(OutOfMemory, "cannot start a thread: {cause}"))
}

pub(super) fn disposed() -> Error {
    error!(Disposed, "the model was disposed")
}

impl Shared {
    /// Changes the inbox and wakes the engine's thread.
    pub fn post<T>(&self, change: impl FnOnce(&mut Inbox) -> T) -> T {
        let result = change(&mut lock(&self.inbox));
        self.inbox_changed.notify_one();
        result
    }

    /// Hands a sequence to the engine's thread. After closing it is dropped, which fails it.
    pub fn enqueue(&self, sequence: Sequence<Job>) {
        let refused = self.post(|inbox| {
            if self.is_closed() {
                return Some(sequence);
            }
            inbox.arrivals.push(sequence);
            None
        });
        drop(refused);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub fn close(&self) {
        self.post(|_| self.closed.store(true, SeqCst));
    }

    pub fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn stats(&self) -> Stats {
        let (stats, open) = (lock(&self.status).stats, self.open.load(SeqCst));
        Stats { running: stats.running.min(open), waiting: open.saturating_sub(stats.running), ..stats }
    }

    /// Opens a request of `sequences` sequences, unless the places and the queue are taken.
    pub fn admit(self: &Arc<Self>, sequences: usize, places: usize, max_queue: usize) -> Result<RequestHandle> {
        if self.is_closed() {
            return Err(disposed());
        }
        let status = lock(&self.status);
        let active = self.open.load(SeqCst).saturating_sub(status.paused);
        let places = places - status.unusable_places;
        let waiting = active.saturating_sub(places);
        let has_room = active < places.saturating_add(max_queue);
        ensure!(has_room, QueueFull, "the queue is full: {waiting} requests wait, and maxQueue is {max_queue}");
        self.open.fetch_add(sequences, SeqCst);
        let (cancelled, tokens_read) = Default::default();
        Ok(RequestHandle(Arc::new(Control {
            shared: Arc::clone(self),
            open: sequences.into(),
            cancelled,
            tokens_read,
        })))
    }
}

struct Control {
    shared: Arc<Shared>,
    /// This request's part of [`Shared::open`].
    open: AtomicUsize,
    cancelled: AtomicBool,
    tokens_read: AtomicUsize,
}

/// The caller's end of an open request. Dropping it cancels the request.
pub struct RequestHandle(Arc<Control>);

impl RequestHandle {
    /// Ends the request. Its place in the queue is free at once, and its CPU time and pages within one step.
    pub fn cancel(&self) {
        let Control { shared, open, cancelled, .. } = &*self.0;
        let sequences = open.swap(0, SeqCst);
        if sequences > 0 {
            cancelled.store(true, SeqCst);
            shared.open.fetch_sub(sequences, SeqCst);
            shared.post(|inbox| inbox.handles_changed = true);
        }
    }

    /// Reports that the reader of a stream has taken this many more tokens.
    pub fn mark_read(&self, tokens: usize) {
        self.0.tokens_read.fetch_add(tokens, SeqCst);
        self.0.shared.post(|inbox| inbox.handles_changed = true);
    }

    /// The engine's end of one of the request's sequences.
    pub(super) fn reply_to(&self, listener: Listener) -> Reply {
        Reply { control: Arc::clone(&self.0), listener, has_place: true, is_settled: false }
    }

    /// The same for one of any number of sequences that share the request's one place in the queue.
    pub(super) fn shared_reply(&self, listener: Listener) -> Reply {
        Reply { control: Arc::clone(&self.0), listener, has_place: false, is_settled: false }
    }
}

impl Drop for RequestHandle {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// The engine's end of a sequence. It sends exactly one last event, even if it is dropped by a panic.
pub(super) struct Reply {
    control: Arc<Control>,
    pub listener: Listener,
    has_place: bool,
    is_settled: bool,
}

impl Reply {
    pub fn is_cancelled(&self) -> bool {
        self.control.cancelled.load(SeqCst)
    }

    pub fn tokens_read(&self) -> usize {
        self.control.tokens_read.load(SeqCst)
    }

    /// Frees the sequence's place in the queue, and then sends its last event.
    pub fn settle(&mut self, event: Event) {
        if std::mem::replace(&mut self.is_settled, true) {
            return;
        }
        if self.has_place && self.control.open.fetch_update(SeqCst, SeqCst, |open| open.checked_sub(1)).is_ok() {
            self.control.shared.open.fetch_sub(1, SeqCst);
        }
        (self.listener)(event);
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if !self.is_settled {
            let is_closed = self.control.shared.is_closed();
            self.settle(Event::Failed(if is_closed { disposed() } else { error!(Internal, "the request was lost") }));
        }
    }
}

/// While one lives, an idle engine puts off its next step for up to 2 ms, so that more requests can share it.
#[must_use]
pub struct Gathering(Arc<Shared>);

impl Gathering {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        lock(&shared.inbox).gathering += 1;
        Self(Arc::clone(shared))
    }
}

impl Drop for Gathering {
    fn drop(&mut self) {
        self.0.post(|inbox| inbox.gathering -= 1);
    }
}
