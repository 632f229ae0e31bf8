//! Where work runs: a kernel set and a team of threads.

mod cores;
mod disjoint;
mod parts;
mod read_ahead;
mod team;
mod turns;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

pub use cores::{default_threads, usable_cores};
pub(crate) use disjoint::Disjoint;
pub use parts::{Columns, Parts, Run};
use team::Team;
pub use turns::Turn;

use super::KernelSet;
use crate::{Result, ensure};

/// The most threads that one [`Compute`] may have.
pub const MAX_THREADS: usize = 1024;

/// The number of tasks of each parallel loop, and the time that one thread took for them.
pub type LoopLog = Arc<Mutex<Vec<(usize, Duration)>>>;

/// A kernel set and the threads that run it. Clones share the threads, which sleep when there is no work.
#[derive(Clone)]
pub struct Compute {
    kernels: KernelSet,
    team: Arc<Team>,
    log: Option<LoopLog>,
}

impl Compute {
    /// The best kernels of this CPU that pass their check, on `threads` threads, by default [`default_threads`].
    pub fn new(threads: Option<usize>) -> Result<Self> {
        Self::with_kernels(KernelSet::detect()?.checked(), threads.unwrap_or_else(default_threads))
    }

    /// The given kernels on `threads` threads, of which the caller is one.
    pub fn with_kernels(kernels: KernelSet, threads: usize) -> Result<Self> {
        ensure!(
            (1..=MAX_THREADS).contains(&threads),
            InvalidArgument,
            "threads must be 1 to {MAX_THREADS}, got {threads}"
        );
        Ok(Self { kernels, team: Arc::new(Team::new(threads)?), log: None })
    }

    /// Cuts work up as for its threads, but runs it on the caller and notes each loop. That shows on a small machine
    /// what would not scale on a large one.
    pub fn logging_to(self, log: LoopLog) -> Self {
        Self { log: Some(log), ..self }
    }

    /// The process-wide default threads, for work that belongs to no model.
    pub fn shared() -> Result<Self> {
        static SHARED: OnceLock<Result<Compute>> = OnceLock::new();
        SHARED.get_or_init(|| Self::new(None)).clone()
    }

    /// The kernel set.
    #[inline]
    pub fn kernels(&self) -> KernelSet {
        self.kernels
    }

    /// The number of threads, the caller included.
    #[inline]
    pub fn threads(&self) -> usize {
        self.team.threads()
    }

    /// Waits until this many cores are free of other models' steps, and holds them until the result is dropped.
    pub fn turn(&self) -> Turn {
        Turn::wait_for(self.threads())
    }

    /// Tells a thread, other than the caller, where the streams of weights that it will read next begin.
    pub(super) fn read_ahead(&self, thread: usize, start: usize, streams: usize, stride: usize) {
        self.team.read_ahead(thread).set(start, streams, stride);
    }

    /// Calls `task` once for each index below `tasks`, in parallel. Neighbouring indexes tend to share a thread.
    /// While the threads are busy with another call, this one runs on the caller alone.
    pub fn for_each(&self, tasks: usize, task: impl Fn(usize) + Sync) {
        self.run(tasks, &task);
    }

    fn run(&self, tasks: usize, task: &(dyn Fn(usize) + Sync)) {
        let Some(log) = &self.log else { return self.team.run(tasks, task) };
        // A loop within a task finds the log locked, and counts as part of that task.
        let (log, start) = (log.try_lock(), Instant::now());
        (0..tasks).for_each(task);
        if let Ok(mut log) = log {
            log.push((tasks, start.elapsed()));
        }
    }

    /// Calls `task` with the index and the contents of each chunk of `data`, in parallel.
    #[allow(unsafe_code, reason = "hands out parts of one slice")]
    pub fn for_each_chunk<T: Send>(&self, data: &mut [T], chunk_len: usize, task: impl Fn(usize, &mut [T]) + Sync) {
        let len = data.len();
        if len == 0 {
            return;
        }
        let data = Disjoint::new(data);
        self.for_each(len.div_ceil(chunk_len), |index| {
            let start = index * chunk_len;
            // SAFETY: each index comes once, and the chunks of different indexes do not overlap.
            task(index, unsafe { data.part(start..start + chunk_len.min(len - start)) });
        });
    }

    /// Calls `task` with the index of each row and that row of every matrix, in parallel where there are enough rows
    /// to pay for it. A matrix is its data and its width; all have the same number of rows.
    #[allow(unsafe_code, reason = "hands out parts of slices")]
    pub fn for_each_row<const N: usize>(
        &self,
        matrices: [(&mut [f32], usize); N],
        task: impl Fn(usize, [&mut [f32]; N]) + Sync,
    ) {
        const VALUES_PER_TASK: usize = 8192;
        let rows = matrices[0].0.len().checked_div(matrices[0].1).unwrap_or(0);
        let rows_per_task = VALUES_PER_TASK.div_ceil(matrices.iter().map(|(_, width)| width).sum::<usize>().max(1));
        let matrices = matrices.map(|(data, width)| (Disjoint::new(data), width));
        self.for_each(rows.div_ceil(rows_per_task), |index| {
            for row in index * rows_per_task..rows.min((index + 1) * rows_per_task) {
                // SAFETY: each row belongs to one task, and the rows of a matrix do not overlap.
                task(
                    row,
                    matrices.each_ref().map(|(data, width)| unsafe { data.part(row * width..(row + 1) * width) }),
                );
            }
        });
    }
}
