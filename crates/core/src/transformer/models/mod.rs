//! A model is embeddings, a list of blocks and a head. Families only describe that stack, and one forward pass runs it.

pub(crate) mod config;
pub(crate) mod families;
pub(crate) mod family;
mod forward;
pub(crate) mod names;
mod rope;
mod sizes;
mod spec;
pub(crate) mod stack;

pub use super::layers::{Adapter, BatchEntry, Scratch, Weights};
pub use forward::Transformer;
pub use spec::ModelSpec;
