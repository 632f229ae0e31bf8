//! The native side of `tokenloom/nn`.

pub mod files;
pub mod layers;
pub mod tensor;
pub mod values;
