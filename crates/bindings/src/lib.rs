//! Node-API bindings: they convert values and errors, and nothing else.

pub mod boundary;
pub mod graph;
pub mod inspect;
pub mod model;
pub mod nn;
pub mod tokenizer;
