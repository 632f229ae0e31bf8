//! Reads checkpoints into a transformer.
//!
//! Files are untrusted. Config and headers are checked in full, and the memory is counted, before any weight is read.

mod assemble;
mod checkpoint;
pub mod files;
mod formats;
pub mod gguf;
mod gguf_config;
mod inspect;
mod load;
mod locate;
mod mapped;
mod memory;
mod random;
mod stored;
mod tensor_files;

pub use formats::Format;
pub use inspect::{KvBytes, ModelReport, TensorReport, WeightBytes, inspect, inspect_config};
pub use load::{LoadSettings, LoadedModel, Progress, load, random_model};
pub(crate) use locate::only_gguf_in;
pub use memory::{cgroup_memory_limit, ensure_fits, memory_limit};
pub use random::LlamaConfig;
pub use tensor_files::TensorFiles;
