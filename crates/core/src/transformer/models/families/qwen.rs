//! Qwen2 and 2.5 (biases on queries, keys and values) and Qwen3 (norms on queries and keys).

use super::names::LLAMA_NAMES;
use super::{Blueprint, Config, Family, decoder};
use crate::{Result, ensure};

pub const QWEN2: Family = Family {
    model_types: &["qwen2"],
    gguf_architecture: "qwen2",
    gguf_interleaves_rope: false,
    names: &LLAMA_NAMES,
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "num_key_value_heads": 32,
        "sliding_window": 4096
    }"#,
    complete_gguf,
    describe: |config| Ok(Blueprint { qkv_bias: true, ..describe(config)? }),
};

pub const QWEN3: Family = Family {
    model_types: &["qwen3"],
    gguf_architecture: "qwen3",
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "num_key_value_heads": 32,
        "sliding_window": 4096, "head_dim": 128
    }"#,
    describe: |config| {
        let bias = config.flag("attention_bias")?;
        Ok(Blueprint { qk_norms: true, qkv_bias: bias, output_bias: bias, ..describe(config)? })
    },
    ..QWEN2
};

fn describe(config: &Config) -> Result<Blueprint> {
    let mut blueprint = decoder::rotary(config)?;
    if config.flag("use_sliding_window")? {
        let first_sliding = config.count("max_window_layers")?.unwrap_or(28);
        decoder::add_windows(&mut blueprint, config, |layer| layer >= first_sliding)?;
    }
    Ok(blueprint)
}

fn complete_gguf(config: &mut Config) -> Result<()> {
    let context = config.count("max_position_embeddings")?;
    let slides = config.count("sliding_window")?.is_some_and(|window| Some(window) < context);
    let placed = config.get("layer_types").or(config.get("sliding_window_pattern")).is_some();
    ensure!(placed || !slides, Unsupported, "it has a sliding window, but does not say in which layers");
    config.set("use_sliding_window", slides);
    Ok(())
}
