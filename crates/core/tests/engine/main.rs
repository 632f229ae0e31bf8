//! The scheduler, the sampler and the engine's Rust API.

mod fake_model;
mod sampling;
mod scheduler;
mod serving;
mod stop;
