//! Language models and graph transformers: loading, the forward pass and generation.

pub mod loader;
