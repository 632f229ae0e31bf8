//! Phi-3, Phi-3.5 and Phi-4-mini: a Llama with fused matrices, LongRoPE and partial rotary positions.

use super::names::LLAMA_NAMES;
use super::{Blueprint, Config, Family, decoder, rope};
use crate::Result;

pub const PHI3: Family = Family {
    model_types: &["phi3"],
    gguf_architecture: "phi3",
    gguf_interleaves_rope: false,
    names: &LLAMA_NAMES,
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 4096, "original_max_position_embeddings": 4096,
        "rms_norm_eps": 1e-5
    }"#,
    complete_gguf: |_| Ok(()),
    describe,
};

fn describe(config: &Config) -> Result<Blueprint> {
    let mut blueprint = decoder::sized(config, config.activation("hidden_act")?, "rms_norm_eps")?;
    let mut parameters = rope::parameters(config)?;
    // The first releases had other names for LongRoPE.
    if matches!(rope::kind(&parameters)?, "su" | "yarn") {
        parameters.set("rope_type", "longrope");
    }
    rope::add(&mut blueprint, &parameters, |_| true)?;
    decoder::add_windows(&mut blueprint, config, |_| true)?;
    Ok(blueprint)
}
