//! What models are made of. Each mechanism has one file, with its spec, the weights that it declares and its step.
//!
//! A mechanism holds ids and no values. So a whole model can be described, sized and checked before any weight is read.

mod adapted_product;
mod adapter;
mod attention;
mod block;
mod convolution;
mod delta_rule;
mod embedding;
mod experts;
mod feed_forward;
mod head;
mod inventory;
mod latent_attention;
mod layer_input;
mod linear;
mod mamba;
mod memory;
mod norm;
mod products;
mod recurrence;
mod rope;
mod rows;
mod short_convolution;
mod step;
mod weights;

pub use adapter::Adapter;
pub(crate) use adapter::Change;
pub(crate) use attention::{AttentionSpec, DISTANCE_BUCKETS, Gate, Keys, QkNorm};
pub(crate) use block::{Block, Mechanism, MechanismSpec};
pub(crate) use delta_rule::DeltaRuleSpec;
pub(crate) use embedding::Embedding;
pub(crate) use experts::{ExpertsSpec, Scoring};
pub(crate) use feed_forward::FeedForwardSpec;
pub(crate) use head::{Head, Map, Pooling, ReadoutSpec, StageSpec};
pub(crate) use inventory::{Form, Inventory, Part, Source};
pub(crate) use latent_attention::LatentAttentionSpec;
pub(crate) use layer_input::LayerInputSpec;
pub use linear::Linear;
pub(crate) use mamba::MambaSpec;
pub use norm::{Norm, NormKind};
pub(crate) use rope::Rotary;
pub use rope::{LongRope, Rope};
pub use rows::BatchEntry;
pub(crate) use short_convolution::ShortConvolutionSpec;
pub use step::Scratch;
pub(crate) use step::Step;
pub use weights::Weights;
pub(crate) use weights::{Id, Weight};
