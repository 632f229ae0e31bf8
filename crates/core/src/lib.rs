//! CPU inference for language models and graph transformers. This crate knows nothing of Node.
//!
//! Dependencies point one way: [`tensor`] <- [`graph`] <- `transformer`.

mod error;
pub mod graph;
pub mod tensor;
#[cfg(feature = "transformer")]
pub mod transformer;

pub use error::{Error, ErrorCode, Result, catch_panic};
