//! A sequence that callers extend, one forward pass at a time.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use super::shared::{Shared, lock};
use crate::{Result, ensure};

/// The state of one sequence between forward passes, for one pass at a time.
///
/// Its tokens are the truth. Their pages stay in the pool until other requests need the room, and are then computed
/// again, to the same bits, when the cache is next used.
pub struct KvCache(pub(super) Arc<CacheState>);

pub(super) struct CacheState {
    /// Names its parked pages in the scheduler.
    pub key: u64,
    pub tokens: Mutex<Vec<u32>>,
    /// The id of the adapter that its tokens were run with, or 0.
    pub adapter: AtomicU64,
    pub shared: Arc<Shared>,
}

impl KvCache {
    /// The number of tokens that it holds.
    pub fn len(&self) -> usize {
        lock(&self.0.tokens).len()
    }

    /// Whether it holds no token.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Keeps only the first `len` tokens.
    pub fn truncate(&self, len: usize) -> Result<()> {
        let held = self.len();
        ensure!(len <= held, InvalidArgument, "cannot truncate a cache of {held} tokens to {len}");
        lock(&self.0.tokens).truncate(len);
        Ok(())
    }

    /// Keys and values from different adapters must not mix.
    pub(super) fn continue_with(&self, adapter: u64) -> Result<()> {
        let fits = self.is_empty() || self.0.adapter.load(Ordering::Relaxed) == adapter;
        ensure!(fits, InvalidArgument, "the cache holds tokens that were run with another adapter, or with none");
        self.0.adapter.store(adapter, Ordering::Relaxed);
        Ok(())
    }
}

impl Drop for CacheState {
    fn drop(&mut self) {
        self.shared.post(|inbox| inbox.dropped_caches.push(self.key));
    }
}
