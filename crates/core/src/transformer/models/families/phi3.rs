//! Phi-3, Phi-3.5 and Phi-4-mini: a Mistral with fused matrices, LongRoPE and partial rotary positions.

use super::llama::mistral;
use crate::transformer::models::family::Family;
use crate::transformer::models::rope;

pub const PHI3: Family = Family {
    model_types: &["phi3"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 4096, "original_max_position_embeddings": 4096,
        "rms_norm_eps": 1e-5
    }"#,
    gguf_architectures: &["phi3"],
    describe: |config| {
        let mut parameters = rope::parameters(config)?;
        // The first releases had other names for LongRoPE.
        if matches!(rope::kind(&parameters)?, "su" | "yarn") {
            parameters.set("rope_type", "longrope");
        }
        mistral(config, &parameters, None)
    },
    ..Family::PLAIN
};
