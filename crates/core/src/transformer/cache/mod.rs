//! The paged cache of keys and values.

mod blocks;
mod pool;
mod prefix;
mod store;

pub use blocks::{BlockManager, CachedPrefix, PageTable};
pub use pool::PageStore;
pub(crate) use prefix::common_prefix;
pub use store::{KvGroup, KvStore, PageId};
