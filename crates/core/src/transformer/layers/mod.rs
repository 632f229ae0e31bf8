//! The layers that models are made of.

mod linear;
mod norm;
mod rope;

pub use linear::Linear;
pub use norm::{Norm, NormKind};
pub use rope::{LongRope, Rope};
