//! Loads adapters for a model while it works.

use std::path::Path;
use std::sync::{Arc, Weak};

use super::Engine;
use super::shared::disposed;
use crate::tensor::{Compute, KernelSet};
use crate::transformer::loader::AdapterBase;
use crate::transformer::models::{Adapter, Transformer};
use crate::{Result, ensure};

pub(super) struct Adapters {
    base: AdapterBase,
    /// Weak, since closing the engine frees the weights.
    model: Weak<Transformer>,
    kernels: KernelSet,
}

impl Adapters {
    pub fn new(base: AdapterBase, model: &Arc<Transformer>, kernels: KernelSet) -> Self {
        Self { base, model: Arc::downgrade(model), kernels }
    }

    pub fn check(&self, adapter: Option<&Adapter>) -> Result<()> {
        let is_own = adapter.is_none_or(|adapter| adapter.base == self.base.id);
        ensure!(is_own, InvalidArgument, "the adapter was loaded by another model");
        Ok(())
    }
}

impl Engine {
    /// Loads a LoRA adapter from a PEFT folder or a GGUF file, on the caller's thread. `scale` multiplies what it adds
    /// to each weight.
    pub fn load_adapter(&self, path: &Path, scale: f32) -> Result<Arc<Adapter>> {
        self.ensure_generates()?;
        let Adapters { base, model, kernels } = &self.adapters;
        let model = model.upgrade().ok_or_else(disposed)?;
        base.load(&model, &Compute::with_kernels(*kernels, 1)?, path, scale).map(Arc::new)
    }
}
