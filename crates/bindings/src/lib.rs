//! Node-API bindings: they convert values and errors, and nothing else.

pub mod boundary;
pub mod encoder;
pub mod inspect;
pub mod model;
pub mod tokenizer;
