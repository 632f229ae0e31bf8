//! What a caller may choose about a model as it loads.

use std::path::PathBuf;

use crate::tensor::{ActivationBits, AttentionPattern, Quantize};
use crate::transformer::models::stack::Blueprint;
use crate::{Result, ensure};

/// Choices that shape a model as it loads.
#[derive(Clone, Debug, Default)]
pub struct LoadSettings {
    /// Quantizes float weights. Those that the file has quantized stay as they are.
    pub quantize: Option<Quantize>,
    /// By default 16 for a causal checkpoint of under 200 million parameters, and otherwise 8.
    pub activation_bits: Option<ActivationBits>,
    /// The longest sequence; by default the model's own.
    pub context_length: Option<usize>,
    /// Sparse attention. It only narrows: a layer whose own window is no wider keeps that.
    pub attention: Option<AttentionPattern>,
    /// A folder in which packed weights are kept, and from which they are mapped.
    pub weight_cache: Option<PathBuf>,
}

impl LoadSettings {
    pub(super) fn apply_to(&self, Blueprint { spec, longest_context, .. }: &mut Blueprint) -> Result<()> {
        if let Some(length) = self.context_length {
            let (longest, is_encoder) = (*longest_context, !spec.is_causal);
            ensure!(
                length <= longest || !is_encoder,
                InvalidArgument,
                "contextLength is {length}, but the model has {longest} positions"
            );
            let valid = (1..=longest).contains(&length);
            ensure!(valid, InvalidArgument, "contextLength must be from 1 to this model's {longest}, got {length}");
            spec.context_length = length;
        }
        let Some(sparse) = self.attention else { return Ok(()) };
        ensure!(spec.dimensions().is_none(), InvalidArgument, "attention cannot be set for an embedding model");
        let sees_itself = sparse.window != Some(0) && sparse.blocks.is_none_or(|(size, count)| size > 0 && count > 0);
        ensure!(sparse.causal && sees_itself, InvalidArgument, "attention must be causal, with sizes of 1 or more");
        for slot in &mut spec.cache.slots {
            slot.pattern = match (slot.pattern.window, sparse.window) {
                (Some(own), asked) if asked.is_none_or(|asked| own <= asked) => {
                    AttentionPattern { blocks: sparse.blocks, ..slot.pattern }
                }
                _ => sparse,
            };
        }
        Ok(())
    }
}
