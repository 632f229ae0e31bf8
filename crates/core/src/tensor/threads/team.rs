//! Parallel loops that cost well under a microsecond to start.
//!
//! A decode step has over a hundred loops of a few microseconds each, too short to wake a thread for. So helpers are
//! rayon jobs that stay for a moment after a loop and watch for the next. The caller works too and takes over the
//! shares of absent helpers: it only ever waits for a task that has begun.
#![allow(unsafe_code, reason = "lends a stack frame to other threads")]

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::default_threads;
use super::read_ahead::{Progress, ReadAhead};
use crate::{Result, error};

/// How long a helper waits for the next loop: enough to bridge the sampling between two steps.
const LINGER: Duration = Duration::from_micros(600);
/// Polls before a waiting thread starts to offer its core to others, if each thread has a core.
const SPINS: usize = 1000;

/// Keeps a value on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

struct Job<'a> {
    tasks: usize,
    task: &'a (dyn Fn(usize) + Sync),
    panic: OnceLock<std::sync::Mutex<Box<dyn Any + Send>>>,
}

#[derive(Default)]
struct Posting {
    /// Counts loops, so that helpers notice a new one.
    number: AtomicUsize,
    /// The running loop, or null.
    job: AtomicPtr<Job<'static>>,
}

#[derive(Default)]
struct Shared {
    posting: Padded<Posting>,
    /// Helpers that may be looking at the job.
    visitors: Padded<AtomicUsize>,
    /// For each thread, the next task of its share. Shares are contiguous, which keeps memory streams unbroken.
    cursors: Box<[Padded<AtomicUsize>]>,
    read_ahead: Box<[Padded<ReadAhead>]>,
    spins: usize,
    /// Helpers that are running or about to.
    awake: Padded<AtomicUsize>,
    busy: Padded<AtomicBool>,
}

pub(super) struct Team {
    shared: Arc<Shared>,
    /// Absent for a single thread.
    helpers: Option<rayon::ThreadPool>,
}

impl Team {
    pub fn new(threads: usize) -> Result<Self> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(threads - 1).thread_name(|_| "tokenloom-work".into());
        let helpers = (threads > 1).then(|| builder.build()).transpose();
        let helpers = helpers.map_err(|cause| error!(OutOfMemory, "cannot start {threads} threads: {cause}"))?;
        let cursors = (0..threads).map(|_| Padded::default()).collect();
        let read_ahead = (0..threads).map(|_| Padded::default()).collect();
        let spins = if threads <= default_threads() { SPINS } else { 0 };
        Ok(Self { shared: Arc::new(Shared { cursors, read_ahead, spins, ..Shared::default() }), helpers })
    }

    #[inline]
    pub fn threads(&self) -> usize {
        self.shared.cursors.len()
    }

    pub fn read_ahead(&self, thread: usize) -> &ReadAhead {
        &self.shared.read_ahead[thread].0
    }

    pub fn run(&self, tasks: usize, task: &(dyn Fn(usize) + Sync)) {
        let shared = &*self.shared;
        let Some(helpers) = self.helpers.as_ref().filter(|_| tasks > 1 && !shared.busy.0.swap(true, Acquire)) else {
            return (0..tasks).for_each(task);
        };
        let job = Job { tasks, task, panic: OnceLock::new() };
        for (thread, cursor) in shared.cursors.iter().enumerate() {
            cursor.0.store(shared.share_start(thread, tasks), Relaxed);
        }
        shared.posting.0.job.store(std::ptr::from_ref(&job).cast_mut().cast(), SeqCst);
        shared.posting.0.number.fetch_add(1, Release);
        for _ in shared.awake.0.load(Relaxed)..tasks.min(self.threads()) - 1 {
            shared.awake.0.fetch_add(1, Relaxed);
            let shared = Arc::clone(&self.shared);
            helpers.spawn(move || shared.help());
        }
        shared.work(&job, 0);
        shared.posting.0.job.store(std::ptr::null_mut(), SeqCst);
        wait_until(|| shared.visitors.0.load(SeqCst) == 0, shared.spins, None);
        shared.busy.0.store(false, Release);
        if let Some(Ok(payload)) = job.panic.into_inner().map(std::sync::Mutex::into_inner) {
            resume_unwind(payload);
        }
    }
}

impl Shared {
    fn share_start(&self, thread: usize, tasks: usize) -> usize {
        (thread * tasks).div_ceil(self.cursors.len())
    }

    /// Runs the share of thread `own`, then what is left of the others'. Never unwinds.
    fn work(&self, job: &Job, own: usize) {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            for thread in (own..self.cursors.len()).chain(0..own) {
                let (cursor, end) = (&self.cursors[thread].0, self.share_start(thread + 1, job.tasks));
                while cursor.load(Relaxed) < end {
                    let index = cursor.fetch_add(1, Relaxed);
                    if index < end {
                        (job.task)(index);
                    }
                }
            }
        }));
        if let Err(payload) = outcome {
            job.panic.get_or_init(|| payload.into());
        }
    }

    fn help(&self) {
        let own = rayon::current_thread_index().map_or(0, |index| index + 1);
        let mut progress = Progress::default();
        loop {
            let seen = self.posting.0.number.load(Acquire);
            self.visitors.0.fetch_add(1, SeqCst);
            // SAFETY: `run` clears the pointer and then waits for all visitors before its job goes out of scope. This
            // thread became a visitor first, so it either sees null or is waited for.
            if let Some(job) = unsafe { self.posting.0.job.load(SeqCst).as_ref() } {
                self.work(job, own);
            }
            self.visitors.0.fetch_sub(1, SeqCst);
            let posted = || self.posting.0.number.load(Relaxed) != seen;
            while self.spins > 0 && !posted() && self.read_ahead[own].0.advance(&mut progress) {}
            if !wait_until(posted, self.spins, Some(LINGER)) {
                self.awake.0.fetch_sub(1, Relaxed);
                return;
            }
        }
    }
}

/// Spins briefly, then yields between polls, so that more threads than cores cost little. False on a timeout.
fn wait_until(done: impl Fn() -> bool, spins: usize, timeout: Option<Duration>) -> bool {
    for _ in 0..spins {
        if done() {
            return true;
        }
        std::hint::spin_loop();
    }
    let start = Instant::now();
    while !done() {
        if timeout.is_some_and(|timeout| start.elapsed() > timeout) {
            return false;
        }
        std::thread::yield_now();
    }
    true
}
