//! LoRA adapters.

use std::sync::Arc;

use napi_derive::napi;
use tokenloom_core::transformer::models::Adapter;
use tokenloom_core::{Result, error};

/// An [`Adapter`], until it is disposed.
#[napi]
pub struct NativeAdapter {
    pub(super) adapter: Option<Arc<Adapter>>,
}

#[napi]
impl NativeAdapter {
    pub(super) fn get(&self) -> Result<Arc<Adapter>> {
        self.adapter.clone().ok_or_else(|| error!(Disposed, "the adapter was disposed"))
    }

    /// Frees its memory, once the requests that use it have ended.
    #[napi(catch_unwind)]
    pub fn dispose(&mut self) {
        self.adapter = None;
    }
}
