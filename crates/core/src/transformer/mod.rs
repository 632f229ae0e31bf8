//! Language models and graph transformers: loading, the forward pass and generation.

pub mod cache;
pub mod chat;
pub mod engine;
pub mod files;
pub mod grammar;
pub mod graph_transformer;
pub mod layers;
pub mod loader;
pub mod memory;
pub mod models;
pub mod nn;
pub mod sampling;
pub mod sparse_attention;
pub mod tokenizer;
