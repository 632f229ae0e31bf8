//! LoRA adapters.

use std::sync::Arc;

use napi::Env;
use napi::bindgen_prelude::{ObjectFinalize, PromiseRaw};
use napi_derive::napi;
use tokenloom_core::transformer::models::Adapter;
use tokenloom_core::{Result, error};

use super::NativeModel;
use crate::boundary::in_background;

/// An [`Adapter`], until it is disposed or collected.
#[napi(custom_finalize)]
pub struct NativeAdapter {
    adapter: Option<Arc<Adapter>>,
    /// What the garbage collector was told that this holds.
    reported_bytes: i64,
}

#[napi]
impl NativeAdapter {
    pub(super) fn get(&self) -> Result<Arc<Adapter>> {
        self.adapter.clone().ok_or_else(|| error!(Disposed, "the adapter was disposed"))
    }

    /// Tells the garbage collector its size.
    #[napi(catch_unwind)]
    pub fn report_memory(&mut self, env: &Env) -> napi::Result<()> {
        let bytes = self.adapter.as_ref().map_or(0, |adapter| adapter.bytes() as i64);
        env.adjust_external_memory(bytes - std::mem::replace(&mut self.reported_bytes, bytes)).map(drop)
    }

    /// Frees its memory, once the requests that use it have ended.
    #[napi(catch_unwind)]
    pub fn dispose(&mut self, env: &Env) -> napi::Result<()> {
        self.adapter = None;
        self.report_memory(env)
    }
}

impl ObjectFinalize for NativeAdapter {
    fn finalize(mut self, env: Env) -> napi::Result<()> {
        // A hint that cannot be given, as when the environment is shutting down, is no failure.
        drop(self.dispose(&env));
        Ok(())
    }
}

#[napi]
impl NativeModel {
    /// Resolves to the adapter at `path`.
    #[napi(catch_unwind)]
    pub fn load_adapter<'env>(
        &self,
        env: &'env Env,
        path: String,
        scale: f64,
    ) -> napi::Result<PromiseRaw<'env, NativeAdapter>> {
        let engine = Arc::clone(&self.engine);
        in_background(env, move || {
            Ok(NativeAdapter { adapter: Some(engine.load_adapter(path.as_ref(), scale as f32)?), reported_bytes: 0 })
        })
    }
}
