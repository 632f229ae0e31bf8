//! The threads on which grammars and templates are compiled.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::Builder;
use std::time::Duration;

use llguidance::CancellationHandle;

use crate::{Error, Result, catch_panic, ensure, error};

/// llguidance recurses once for each link of a chain of `$ref`s or properties, and so does dropping what a template
/// nested. This is room for the longest chains that the limits allow; only the pages that are touched take memory.
const STACK_BYTES: usize = 256 << 20;
const POLL: Duration = Duration::from_millis(5);
/// The most compilations that may be left to end by themselves. Past that, the next one waits for them.
const MAX_ABANDONED: usize = 3;

fn deep_thread() -> Builder {
    Builder::new().name("tokenloom-compile".into()).stack_size(STACK_BYTES)
}

fn no_thread(cause: std::io::Error) -> Error {
    error!(OutOfMemory, "cannot start a thread: {cause}")
}

/// Runs `work` on a thread with room for the deepest recursion, and waits for it.
pub fn with_deep_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let working = deep_thread().spawn_scoped(scope, || catch_panic(work)).map_err(no_thread)?;
        working.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Tells a compilation that nobody waits for it. It stops at its next stage, or within llguidance's search for a mask.
#[derive(Default)]
pub struct Abort(Mutex<(bool, Option<CancellationHandle>)>);

impl Abort {
    pub fn check(&self) -> Result<()> {
        self.watch(None)
    }

    /// Passes a later abort on to `handle`.
    pub fn watch(&self, handle: Option<CancellationHandle>) -> Result<()> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.1 = handle;
        ensure!(!state.0, Disposed, "the request was cancelled");
        Ok(())
    }

    fn signal(&self) {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.0 = true;
        state.1.iter().for_each(CancellationHandle::cancel);
    }
}

/// Runs compilations that can be given up.
#[derive(Default)]
pub struct Compiler {
    /// Each running thread holds one.
    running: Arc<()>,
}

impl Compiler {
    /// The result of `work`, or `None` soon after `is_cancelled` holds.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Abort) -> Result<T> + Send + 'static,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<Option<T>> {
        while Arc::strong_count(&self.running) - 1 > MAX_ABANDONED {
            if is_cancelled() {
                return Ok(None);
            }
            std::thread::sleep(POLL);
        }
        let (abort, (sender, result)) = (Arc::new(Abort::default()), channel());
        let held = (Arc::clone(&abort), Arc::clone(&self.running));
        let compile = move || {
            let (abort, _running) = held;
            // Sending fails only when the result is no longer wanted.
            drop(sender.send(catch_panic(|| work(&abort))));
        };
        deep_thread().spawn(compile).map_err(no_thread)?;
        loop {
            match result.recv_timeout(POLL) {
                Ok(result) => return result.map(Some),
                Err(RecvTimeoutError::Timeout) if !is_cancelled() => {}
                Err(_) => {
                    abort.signal();
                    return Ok(None);
                }
            }
        }
    }
}
