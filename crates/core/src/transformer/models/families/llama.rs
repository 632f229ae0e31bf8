//! Llama 1 to 3 with SmolLM and TinyLlama, and its near kin. Mistral adds a sliding window, Ministral 3 lets queries
//! grow with their position, and SmolLM3 has layers without positions.

use crate::transformer::layers::{AttentionSpec, FeedForwardSpec};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::Family;
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind, MAX_CONTEXT, MAX_LAYERS};
use crate::transformer::models::stack::Stack;
use crate::{Result, ensure};

pub const LLAMA: Family = Family {
    model_types: &["llama"],
    defaults: r#"{"hidden_act": "silu", "max_position_embeddings": 2048, "rms_norm_eps": 1e-6}"#,
    gguf_architectures: &["llama"],
    gguf_interleaves_rope: true,
    complete_gguf: |config, _| {
        // GGUF calls Mistral a Llama.
        config.set("model_type", "mistral");
        Ok(())
    },
    // `transformers` gives a Llama no window, whatever its config says.
    describe: |config| match config.text("model_type")? {
        Some("mistral") => mistral(config, &rope::whole(config)?, None),
        _ => with_biases(config, |_| (Kind::Full, true)),
    },
    ..Family::PLAIN
};

pub const MISTRAL: Family = Family {
    model_types: &["mistral", "ministral"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 131072, "rms_norm_eps": 1e-6, "num_key_value_heads": 8,
        "sliding_window": 4096
    }"#,
    describe: |config| mistral(config, &rope::whole(config)?, None),
    ..Family::PLAIN
};

pub const MINISTRAL3: Family = Family {
    model_types: &["ministral3", "mistral3"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 262144, "rms_norm_eps": 1e-5, "num_key_value_heads": 8,
        "head_dim": 128, "rope_parameters": {
            "rope_type": "yarn", "rope_theta": 1e6, "factor": 16, "original_max_position_embeddings": 16384,
            "mscale": 1, "mscale_all_dim": 1, "llama_4_scaling_beta": 0.1
        }
    }"#,
    gguf_architectures: &["mistral3"],
    gguf_keys: &[&[("attention.temperature_scale", "beta"), ("rope.scaling.yarn_log_multiplier", "mscale_all_dim")]],
    gguf_interleaves_rope: true,
    complete_gguf: |config, _| {
        let fields = [("llama_4_scaling_beta", config.take("beta")), ("mscale_all_dim", config.take("mscale_all_dim"))];
        fields.into_iter().for_each(|(field, value)| config.set_default_in("rope_scaling", field, value));
        config.set_default_in("rope_scaling", "mscale", 1);
        Ok(())
    },
    describe: |config| {
        let mut parameters = rope::whole(config)?;
        let beta = parameters.number("llama_4_scaling_beta")?.filter(|beta| *beta != 0.0);
        let growth =
            beta.map(|beta| Ok((beta as f32, parameters.size("original_max_position_embeddings", MAX_CONTEXT)?)));
        parameters.take("llama_4_scaling_beta");
        mistral(config, &parameters, growth.transpose()?)
    },
    ..Family::PLAIN
};

pub const SMOLLM3: Family = Family {
    model_types: &["smollm3"],
    defaults: r#"{
        "hidden_act": "silu", "max_position_embeddings": 32768, "rms_norm_eps": 1e-6, "num_key_value_heads": 4,
        "rope_theta": 2e6, "no_rope_layer_interval": 4, "tie_word_embeddings": true
    }"#,
    gguf_architectures: &["smollm3"],
    gguf_interleaves_rope: true,
    describe: |config| {
        let (layers, interval) =
            (config.size("num_hidden_layers", MAX_LAYERS)?, config.size("no_rope_layer_interval", usize::MAX)?);
        // Despite its name, the list has a 1 where there is RoPE.
        let rotates =
            config.counts("no_rope_layers")?.unwrap_or_else(|| (1..=layers).map(|number| number % interval).collect());
        ensure!(rotates.len() >= layers, CorruptFile, "no_rope_layers must have an entry for each of {layers} layers");
        let slides = config.flag("use_sliding_window")?;
        let rule = |layer: usize| if slides && rotates[layer] == 0 { Kind::Sliding } else { Kind::Full };
        let kinds = sizes::kinds(config, &[Kind::Full, Kind::Sliding], rule)?;
        with_biases(config, |layer| (kinds[layer], rotates[layer] != 0))
    },
    ..Family::PLAIN
};

/// `of_layer` gives a layer's kind, and whether it has positions.
fn with_biases(config: &Config, of_layer: impl Fn(usize) -> (Kind, bool)) -> Result<Stack> {
    let mut stack = Stack::new(config, "rms_norm_eps")?;
    let rope = stack.rope(&rope::whole(config)?, sizes::head_dim(config)?)?;
    for layer in 0..stack.layers {
        let (kind, rotates) = of_layer(layer);
        let (pattern, rope) = (sizes::pattern(config, kind, stack.longest_context)?, rotates.then_some(rope));
        stack.add(layer, AttentionSpec { pattern, rope, ..sizes::biased_attention(config, layer)? })?;
        stack.add(layer, FeedForwardSpec { has_bias: config.flag("mlp_bias")?, ..sizes::mlp(config, layer)? })?;
    }
    Ok(stack)
}

/// No biases, and the config's window in every layer unless it says otherwise.
pub(super) fn mistral(config: &Config, rope: &Config, query_growth: Option<(f32, usize)>) -> Result<Stack> {
    let mut stack = Stack::new(config, "rms_norm_eps")?;
    let rope = Some(stack.rope(rope, sizes::head_dim(config)?)?);
    for (layer, kind) in sizes::kinds(config, &[Kind::Full, Kind::Sliding], |_| Kind::Sliding)?.into_iter().enumerate()
    {
        let pattern = sizes::pattern(config, kind, stack.longest_context)?;
        stack.add(layer, AttentionSpec { pattern, rope, query_growth, ..sizes::attention(config, layer)? })?;
        stack.add(layer, sizes::mlp(config, layer)?)?;
    }
    Ok(stack)
}
