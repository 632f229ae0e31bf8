//! Joins files and families: a checkpoint becomes a config, then a description, and last a model with weights.
//!
//! Files are untrusted. Config and headers are checked in full, and the memory is counted, before any weight is read.

mod adapter;
mod assemble;
mod checkpoint;
mod draft;
mod gguf_config;
mod inspect;
mod load;
mod random;
mod sentence;
mod sentence_files;
mod settings;
mod stored_weights;
mod text_settings;
mod weight_cache;

pub(crate) use adapter::AdapterBase;
pub use inspect::{KvBytes, ModelReport, WeightBytes, inspect, inspect_config, inspect_with_chat};
pub use load::{LoadedModel, Progress, load, random_model};
pub use random::LlamaConfig;
pub use settings::LoadSettings;
pub use text_settings::{PairLayout, Ranking, TextSettings, Verdict};

pub use super::files::{self, Format, TensorFiles, TensorReport, gguf};
pub use super::memory::{cgroup_memory_limit, ensure_fits, memory_limit};
