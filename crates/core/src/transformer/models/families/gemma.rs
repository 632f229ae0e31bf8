//! Gemma 2 and the text model of Gemma 3: scaled embeddings, four norms in a layer, and local and global layers.

use super::names::{LLAMA_NAMES, llama_name};
use super::{Blueprint, Config, Family, Names, Role, decoder, rope};
use crate::{Result, ensure};

const NAMES: Names = Names {
    of: |role| if role == Role::FeedForwardNorm { "pre_feedforward_layernorm" } else { llama_name(role) },
    norm_offset: 1.0,
    ..LLAMA_NAMES
};

pub const GEMMA2: Family = Family {
    model_types: &["gemma2"],
    gguf_architecture: "gemma2",
    gguf_interleaves_rope: false,
    names: &NAMES,
    defaults: r#"{
        "vocab_size": 256000, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26,
        "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "hidden_activation": "gelu_pytorch_tanh",
        "max_position_embeddings": 8192, "rms_norm_eps": 1e-6, "tie_word_embeddings": true, "sliding_window": 4096,
        "query_pre_attn_scalar": 256, "final_logit_softcapping": 30, "attn_logit_softcapping": 50
    }"#,
    complete_gguf: |config| set_query_scalar(config, 46),
    describe: describe_gemma2,
};

pub const GEMMA3: Family = Family {
    model_types: &["gemma3", "gemma3_text"],
    gguf_architecture: "gemma3",
    defaults: r#"{
        "vocab_size": 262208, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26,
        "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "hidden_activation": "gelu_pytorch_tanh",
        "max_position_embeddings": 131072, "rms_norm_eps": 1e-6, "tie_word_embeddings": true, "sliding_window": 4096,
        "query_pre_attn_scalar": 256, "rope_theta": 1e6, "rope_local_base_freq": 1e4
    }"#,
    complete_gguf: |config| {
        if config.get("sliding_window").is_none() {
            config.set("sliding_window_pattern", 1);
        }
        set_query_scalar(config, 62)
    },
    describe: describe_gemma3,
    ..GEMMA2
};

/// GGUF has no key for it. As llama.cpp does, tell the 27B model, the one exception, by its number of layers.
fn set_query_scalar(config: &mut Config, layers_of_27b: usize) -> Result<()> {
    let size = |key| config.size(key, decoder::MAX_HIDDEN);
    let is_27b = size("num_hidden_layers")? == layers_of_27b;
    let scalar = if is_27b { size("hidden_size")? / size("num_attention_heads")? } else { size("head_dim")? };
    config.set("query_pre_attn_scalar", scalar);
    Ok(())
}

/// Everything but positions and windows.
fn describe(config: &Config) -> Result<Blueprint> {
    let mut blueprint = decoder::sized(config, config.activation("hidden_activation")?, "rms_norm_eps")?;
    let spec = &mut blueprint.spec;
    spec.embedding_scale = (spec.hidden_size as f32).sqrt();
    spec.attention_softcap = config.optional_positive("attn_logit_softcapping")?.map(|cap| cap as f32);
    spec.logit_softcap = config.optional_positive("final_logit_softcapping")?.map(|cap| cap as f32);
    let attention_scale = config.positive("query_pre_attn_scalar")?.powf(-0.5) as f32;
    spec.layers.iter_mut().for_each(|layer| layer.attention_scale = attention_scale);
    let bias = config.flag("attention_bias")?;
    Ok(Blueprint { output_norms: true, qkv_bias: bias, output_bias: bias, ..blueprint })
}

fn describe_gemma2(config: &Config) -> Result<Blueprint> {
    let mut blueprint = describe(config)?;
    rope::add_whole(&mut blueprint, &rope::parameters(config)?, |_| true)?;
    decoder::add_windows(&mut blueprint, config, |layer| layer % 2 == 0)?;
    Ok(blueprint)
}

fn describe_gemma3(config: &Config) -> Result<Blueprint> {
    let mut blueprint = Blueprint { qk_norms: true, ..describe(config)? };
    // `transformers` reads this field and then ignores it, so there is no telling what such a model was trained with.
    ensure!(
        blueprint.spec.attention_softcap.is_none(),
        Unsupported,
        "attn_logit_softcapping is not supported in Gemma 3"
    );
    let rule = |layer: usize| layer % 6 != 5;
    let sliding = decoder::sliding_layers(config, blueprint.spec.layers.len(), rule)?;

    // Version 5 has parameters for each kind of layer. In version 4, `rope_scaling` is for global layers alone.
    let by_kind = config.object("rope_parameters")?.unwrap_or_default();
    let nested = by_kind.fields().all(|(kind, _)| matches!(kind, "full_attention" | "sliding_attention"));
    ensure!(nested, Unsupported, "rope_parameters must hold full_attention and sliding_attention, and nothing else");
    let mut local = by_kind.object("sliding_attention")?.unwrap_or_default();
    let mut global = by_kind.object("full_attention")?.unwrap_or_default();
    if let Some(scaling) = config.object("rope_scaling")? {
        scaling.fields().for_each(|(key, value)| global.set(key, value.clone()));
    }
    local.set_default("rope_theta", config.positive("rope_local_base_freq")?);
    global.set_default("rope_theta", config.positive("rope_theta")?);
    for (mut parameters, slides) in [(local, true), (global, false)] {
        parameters.set_default("partial_rotary_factor", config.optional_positive("partial_rotary_factor")?);
        rope::add_whole(&mut blueprint, &parameters, |layer| sliding[layer] == slides)?;
    }
    decoder::add_windows(&mut blueprint, config, rule)?;
    Ok(blueprint)
}
