//! Decoder-only language models: one description, one set of weights and one forward pass for every family.

pub(crate) mod families;
mod forward;
mod spec;
mod weights;

pub use forward::{BatchEntry, Scratch, Transformer};
pub use spec::{LayerSpec, ModelSpec};
pub use weights::{LayerWeights, Weights};
