//! Shares the cores among the models of one process, first come first served.

use std::sync::{Condvar, Mutex, PoisonError};

use super::default_threads;

struct Queue {
    next_ticket: u64,
    serving: u64,
    cores_taken: usize,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { next_ticket: 0, serving: 0, cores_taken: 0 });
static CHANGED: Condvar = Condvar::new();

/// The right to keep some cores busy, until it is dropped.
#[must_use]
pub struct Turn {
    cores: usize,
}

impl Turn {
    pub(super) fn wait_for(threads: usize) -> Self {
        let total = default_threads();
        let cores = threads.min(total);
        let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        let must_wait = |queue: &mut Queue| queue.serving != ticket || queue.cores_taken + cores > total;
        let mut queue = CHANGED.wait_while(queue, must_wait).unwrap_or_else(PoisonError::into_inner);
        queue.serving += 1;
        queue.cores_taken += cores;
        queue.wake_the_next();
        Self { cores }
    }
}

impl Queue {
    fn wake_the_next(&self) {
        if self.serving != self.next_ticket {
            CHANGED.notify_all();
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
        queue.cores_taken -= self.cores;
        queue.wake_the_next();
    }
}
