//! Reads checkpoints into a transformer.

pub mod files;
pub mod gguf;
mod mapped;
