//! Puts a helper's waits to use. Decoding is bound by memory, and memory would lie idle between two matrix products.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::tensor::kernels::isa::Scalar;
use crate::tensor::kernels::{Cache, Isa, LINE_BYTES};

/// The most bytes that are fetched early: half of a small second-level cache.
const LIMIT: usize = 256 << 10;

/// The weights that one thread will read next. These are addresses only, never read through, so they may be stale.
#[derive(Default)]
pub(super) struct ReadAhead {
    start: AtomicUsize,
    streams: AtomicUsize,
    /// From one stream to the next.
    stride: AtomicUsize,
}

/// How far a thread has come with its [`ReadAhead`].
#[derive(Default)]
pub(super) struct Progress {
    start: usize,
    offset: usize,
}

impl ReadAhead {
    pub fn set(&self, start: usize, streams: usize, stride: usize) {
        self.streams.store(streams, Relaxed);
        self.stride.store(stride, Relaxed);
        self.start.store(start, Relaxed);
    }

    /// Requests a few more lines. False when there are none left.
    pub fn advance(&self, progress: &mut Progress) -> bool {
        let [start, streams, stride] = [&self.start, &self.streams, &self.stride].map(|field| field.load(Relaxed));
        if start != progress.start {
            *progress = Progress { start, offset: 0 };
        }
        if progress.offset >= stride || progress.offset * streams >= LIMIT {
            return false;
        }
        for stream in 0..streams {
            Scalar
                .prefetch::<0>(std::ptr::without_provenance(start + stream * stride + progress.offset), Cache::Second);
        }
        progress.offset += LINE_BYTES;
        true
    }
}
