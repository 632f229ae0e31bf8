//! ModernBERT: norms before the blocks, rotary positions, a gate, and local layers between the global ones.

use crate::transformer::files::excerpt;
use crate::transformer::layers::{AttentionSpec, FeedForwardSpec, Map, NormKind, Pooling, ReadoutSpec, StageSpec};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind};
use crate::transformer::models::stack::{Norms, Stack};
use crate::{Result, error};

pub const MODERNBERT: Family = Family {
    model_types: &["modernbert"],
    aliases: &[
        ("global_rope_theta", "rope_theta"),
        ("local_rope_theta", "rope_local_base_freq"),
        ("layer_norm_epsilon", "norm_eps"),
    ],
    defaults: r#"{
        "vocab_size": 50368, "hidden_size": 768, "intermediate_size": 1152, "num_hidden_layers": 22,
        "num_attention_heads": 12, "hidden_activation": "gelu", "max_position_embeddings": 8192, "norm_eps": 1e-5,
        "global_attn_every_n_layers": 3, "local_attention": 128, "rope_theta": 160000, "rope_local_base_freq": 10000,
        "classifier_pooling": "cls", "classifier_activation": "gelu"
    }"#,
    names: &[
        ("token_embd", "embeddings.tok_embeddings"),
        ("token_embd_norm", "embeddings.norm"),
        ("output_norm", "final_norm"),
        ("attn_norm", "attn_norm"),
        ("attn_qkv", "attn.Wqkv"),
        ("attn_output", "attn.Wo"),
        ("ffn_norm", "mlp_norm"),
        ("ffn_gate_up", "mlp.Wi"),
        ("ffn_down", "mlp.Wo"),
        ("cls", "head.dense"),
        ("cls.norm", "head.norm"),
        ("cls.output", "classifier"),
    ],
    is_encoder: true,
    gguf_architectures: &["modern-bert"],
    gguf_keys: &[&[
        ("hidden_activation", "hidden_activation"),
        ("classifier.activation", "classifier_activation"),
        ("classifier.pooling_type", "classifier_pooling"),
    ]],
    complete_gguf,
    describe,
    ..Family::PLAIN
};

fn complete_gguf(config: &mut Config, has_tensor: HasTensor) -> Result<()> {
    let window = config.take("sliding_window");
    config.set("local_attention", window);
    // Here a period begins with its full layer.
    if let Some(period) = config.take("sliding_window_pattern") {
        config.set("global_attn_every_n_layers", period);
    }
    // As in llama.cpp, a file that does not say takes the mean.
    config.set("classifier_pooling", if config.count("classifier_pooling")? == Some(2) { "cls" } else { "mean" });
    config.set("norm_bias", has_tensor("output_norm.bias"));
    config.set("classifier_bias", has_tensor("cls.bias"));
    Ok(())
}

fn describe(config: &Config) -> Result<Stack> {
    let mut stack = Stack { is_causal: false, ..Stack::new(config, "norm_eps")? };
    (stack.inventory.norm_kind, stack.inventory.norm_has_bias) = (NormKind::Layer, config.flag("norm_bias")?);
    stack.embedding.norm = Some(stack.inventory.norm("token_embd_norm", stack.hidden()));
    let ([mut local, global], head_dim) = (rope::by_kind(config)?, sizes::head_dim(config)?);
    let scaling = config.object("rope_scaling")?.unwrap_or_default();
    scaling.fields().for_each(|(key, value)| local.set(key, value.clone()));
    let (local, global) = (stack.rope(&local, head_dim)?, stack.rope(&global, head_dim)?);

    let period = config.size("global_attn_every_n_layers", usize::MAX)?;
    let rule = |layer: usize| if layer.is_multiple_of(period) { Kind::Full } else { Kind::Sliding };
    for (layer, kind) in sizes::kinds(config, &[Kind::Full, Kind::Sliding], rule)?.into_iter().enumerate() {
        let pattern = sizes::both_ways(config, kind, "local_attention")?;
        let rope = Some(if kind == Kind::Full { global } else { local });
        // The embeddings were just normalized.
        stack.norms = if layer == 0 { Norms::None } else { Norms::Input };
        stack.add(layer, AttentionSpec { pattern, rope, ..sizes::biased_attention(config, layer)? })?;
        stack.norms = Norms::Input;
        let mlp = sizes::feed_forward(config, "intermediate_size", layer, config.activation("hidden_activation")?)?;
        stack.add(layer, FeedForwardSpec { has_bias: config.flag("mlp_bias")?, ..mlp })?;
    }
    stack.classifier = Some(classifier(config, &stack)?);
    Ok(stack)
}

fn classifier(config: &Config, Stack { inventory, .. }: &Stack) -> Result<ReadoutSpec> {
    let pooling = match config.text("classifier_pooling")? {
        None | Some("cls") => Pooling::First,
        Some("mean") => Pooling::Mean,
        Some(other) => return Err(error!(Unsupported, "classifier_pooling {} is not supported", excerpt(other))),
    };
    let activation = match config.text("classifier_activation")? {
        Some("tanh") => Map::Tanh,
        _ => Map::Activation(config.activation("classifier_activation")?),
    };
    let stages = [
        StageSpec::dense("cls", inventory.hidden, config.flag("classifier_bias")?),
        StageSpec::Map(activation),
        StageSpec::LayerNorm { role: "cls.norm".into(), eps: inventory.norm_eps, has_bias: inventory.norm_has_bias },
        StageSpec::dense("cls.output", 1, true),
    ];
    Ok(ReadoutSpec::new(pooling, stages))
}
