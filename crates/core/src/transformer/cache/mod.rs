//! Pages of keys and values, and of recurrent state. It is told sizes, and knows no model.

mod blocks;
mod layout;
mod pool;
mod prefix;
mod store;

pub use blocks::{BlockManager, CachedPrefix, PageTable};
pub use layout::{CacheLayout, KvShape};
pub use pool::{KvGroup, PageStore};
pub use prefix::PageId;
pub(crate) use prefix::common_prefix;
pub use store::KvStore;
