//! Chunks on their way to listeners.
//!
//! Waking a reader takes a core from the running step. So when steps are short, the chunks of several go out together.

use std::time::{Duration, Instant};

use super::request::{Chunk, Event, Listener, UNREAD_TOKENS};

/// About the longest that a chunk is held: less than a frame of a display.
const HOLD: Duration = Duration::from_millis(12);

pub(super) struct Outbox {
    chunks: Vec<(Listener, Chunk)>,
    /// No stream has more tokens than this among `chunks`.
    depth: usize,
    is_urgent: bool,
    flushed: Instant,
}

impl Outbox {
    pub fn new() -> Self {
        Self { chunks: Vec::new(), depth: 0, is_urgent: false, flushed: Instant::now() }
    }

    /// Adds a chunk. The first of a stream is never held.
    pub fn push(&mut self, listener: &Listener, chunk: Chunk, is_first: bool) {
        self.is_urgent |= is_first;
        self.chunks.push((Listener::clone(listener), chunk));
    }

    /// Notes the end of a step that gave no stream more than `tokens` tokens.
    pub fn end_step(&mut self, tokens: usize) {
        self.depth += tokens;
    }

    /// Sends the chunks, unless they can wait for one more step of this length and leave their streams room to go on.
    pub fn flush_before(&mut self, step: Duration) {
        if self.is_urgent || self.depth >= UNREAD_TOKENS / 4 || self.flushed.elapsed() + step >= HOLD {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        for (listener, chunk) in self.chunks.drain(..) {
            listener(Event::Chunk(chunk));
        }
        (self.depth, self.is_urgent, self.flushed) = (0, false, Instant::now());
    }
}
