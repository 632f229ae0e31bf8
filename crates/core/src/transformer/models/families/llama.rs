//! Llama 1 to 3, with SmolLM and TinyLlama, and Mistral, which adds a sliding window.

use super::names::LLAMA_NAMES;
use super::{Blueprint, Config, Family, decoder};
use crate::Result;

pub const LLAMA: Family = Family {
    model_types: &["llama"],
    gguf_architecture: "llama",
    gguf_interleaves_rope: true,
    names: &LLAMA_NAMES,
    defaults: r#"{"hidden_act": "silu", "max_position_embeddings": 2048, "rms_norm_eps": 1e-6}"#,
    complete_gguf: |config| {
        // GGUF calls Mistral a Llama.
        config.set("model_type", "mistral");
        Ok(())
    },
    describe: describe_llama,
};

pub const MISTRAL: Family = Family {
    model_types: &["mistral", "ministral"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 131072, "rms_norm_eps": 1e-6, "num_key_value_heads": 8,
        "sliding_window": 4096
    }"#,
    describe: describe_mistral,
    ..LLAMA
};

fn describe_llama(config: &Config) -> Result<Blueprint> {
    // `transformers` gives a Llama no window, whatever its config says.
    if config.text("model_type")? == Some("mistral") {
        return describe_mistral(config);
    }
    let (attention_bias, feed_forward_bias) = (config.flag("attention_bias")?, config.flag("mlp_bias")?);
    Ok(Blueprint {
        qkv_bias: attention_bias,
        output_bias: attention_bias,
        feed_forward_bias,
        ..decoder::rotary(config)?
    })
}

fn describe_mistral(config: &Config) -> Result<Blueprint> {
    let mut blueprint = decoder::rotary(config)?;
    decoder::add_windows(&mut blueprint, config, |_| true)?;
    Ok(blueprint)
}
