//! Reads checkpoints into a transformer.
//!
//! Files are untrusted. Config and headers are checked in full, and the memory is counted, before any weight is read.

mod assemble;
mod checkpoint;
mod gguf_config;
mod inspect;
mod load;
mod random;

pub use super::files::{self, Format, TensorFiles, TensorReport, gguf};
pub use super::memory::{cgroup_memory_limit, ensure_fits, memory_limit};
pub use inspect::{KvBytes, ModelReport, WeightBytes, inspect, inspect_config};
pub use load::{LoadSettings, LoadedModel, Progress, load, random_model};
pub use random::LlamaConfig;
