//! The paged cache of keys and values.

mod store;

pub use store::{KvGroup, KvStore, PageId};
