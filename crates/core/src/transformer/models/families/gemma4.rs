//! The text model of Gemma 4. Full layers have wider heads. E2B and E4B add per-layer embeddings, and their later
//! layers read the keys of earlier ones. 26B-A4B has experts beside each feed-forward block.

use super::gemma::frame;
use super::qwen::normed;
use crate::transformer::layers::{AttentionSpec, ExpertsSpec, FeedForwardSpec, Keys, LayerInputSpec, Part};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::EXPERT_KEYS;
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind, MAX_HEAD_DIM, MAX_HEADS, MAX_LAYERS};
use crate::transformer::models::stack::{Norms, Stack};
use crate::{Result, ensure, error};

pub const GEMMA4: Family = Family {
    model_types: &["gemma4", "gemma4_text"],
    aliases: &[("top_k_experts", "num_experts_per_tok"), ("expert_intermediate_size", "moe_intermediate_size")],
    defaults: r#"{
        "vocab_size": 262144, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 30,
        "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "global_head_dim": 512,
        "hidden_activation": "gelu_pytorch_tanh", "max_position_embeddings": 131072, "rms_norm_eps": 1e-6,
        "tie_word_embeddings": true, "sliding_window": 512, "hidden_size_per_layer_input": 256, "rope_theta": 1e6,
        "rope_local_base_freq": 1e4, "use_bidirectional_attention": null, "per_layer_config": null,
        "rope_parameters": {"full_attention": {"rope_type": "proportional", "partial_rotary_factor": 0.25}}
    }"#,
    names: &[
        ("per_layer_token_embd", "embed_tokens_per_layer"),
        ("per_layer_model_proj", "per_layer_model_projection"),
        ("per_layer_proj_norm", "per_layer_projection_norm"),
        ("ffn_norm", "pre_feedforward_layernorm"),
        ("inp_gate", "per_layer_input_gate"),
        ("proj", "per_layer_projection"),
        ("post_norm", "post_per_layer_input_norm"),
        ("layer_output_scale", "layer_scalar"),
        ("ffn_gate_inp", "router.proj"),
        ("ffn_gate_inp.scale", "router.scale"),
        ("ffn_down_exps.scale", "router.per_expert_scale"),
        ("ffn_gate_up_exps", "experts.gate_up_proj"),
        ("ffn_down_exps", "experts.down_proj"),
        ("pre_ffw_norm_2", "pre_feedforward_layernorm_2"),
        ("post_ffw_norm_1", "post_feedforward_layernorm_1"),
        ("post_ffw_norm_2", "post_feedforward_layernorm_2"),
    ],
    gguf_architectures: &["gemma4"],
    gguf_keys: &[
        EXPERT_KEYS,
        &[
            ("attention.key_length_swa", "sliding_head_dim"),
            ("attention.value_length_swa", "sliding_value_dim"),
            ("rope.dimension_count_swa", "sliding_rotary_dim"),
            ("attention.shared_kv_layers", "num_kv_shared_layers"),
            ("embedding_length_per_layer_input", "hidden_size_per_layer_input"),
        ],
    ],
    complete_gguf,
    describe,
    ..Family::PLAIN
};

fn complete_gguf(config: &mut Config, has_tensor: HasTensor) -> Result<()> {
    let head_dim = config.size("sliding_head_dim", MAX_HEAD_DIM)?;
    for key in ["sliding_value_dim", "sliding_rotary_dim"] {
        ensure!(config.count(key)?.is_none_or(|dim| dim == head_dim), Unsupported, "the sliding layers' widths differ");
    }
    config.set("global_head_dim", config.count("head_dim")?);
    config.set("head_dim", head_dim);
    config.set("enable_moe_block", config.count("num_experts")?.is_some_and(|count| count > 0));
    config.set_default("hidden_size_per_layer_input", 0);
    let lacks_values =
        |layer| has_tensor(&format!("blk.{layer}.attn_k.weight")) && !has_tensor(&format!("blk.{layer}.attn_v.weight"));
    config.set("attention_k_eq_v", (0..config.size("num_hidden_layers", MAX_LAYERS)?).any(lacks_values));
    Ok(())
}

/// A layer's attention, but for its positions and the keys that it shares.
fn attention(config: &Config, layer: usize, kind: Kind) -> Result<AttentionSpec> {
    let mut spec = AttentionSpec { scale: 1.0, ..normed(config, layer)? };
    if kind == Kind::Full && config.flag("attention_k_eq_v")? {
        spec.keys = Keys::SameAsValues;
    }
    if let Some(layers) = config.object("per_layer_config")? {
        let own = layers.fields().find(|(number, _)| number.parse() == Ok(layer)).map(|(number, _)| number);
        let own = own.map_or(Ok(None), |number| layers.object(number))?.unwrap_or_default();
        let is_known = own.fields().all(|(key, _)| ["head_dim", "num_key_value_heads"].contains(&key));
        ensure!(is_known, Unsupported, "per_layer_config may only set head_dim and num_key_value_heads");
        spec.head_dim = own.optional_size("head_dim", MAX_HEAD_DIM)?.unwrap_or(spec.head_dim);
        spec.kv_heads = own.optional_size("num_key_value_heads", MAX_HEADS)?.unwrap_or(spec.kv_heads);
    } else if kind == Kind::Full {
        spec.head_dim = config.size("global_head_dim", MAX_HEAD_DIM)?;
        let kv_heads = config.optional_size("num_global_key_value_heads", MAX_HEADS)?;
        spec.kv_heads = kv_heads.filter(|_| spec.keys == Keys::SameAsValues).unwrap_or(spec.kv_heads);
    }
    sizes::ensure_multiple(("num_attention_heads", spec.heads), ("num_key_value_heads", spec.kv_heads))?;
    Ok(spec)
}

fn describe(config: &Config) -> Result<Stack> {
    // With "vision", only images are read both ways.
    let is_causal = config.text("use_bidirectional_attention")?.is_none_or(|part| part == "vision");
    ensure!(is_causal, Unsupported, "use_bidirectional_attention is not supported for text");
    let (mut stack, activation) = (frame(config)?, config.activation("hidden_activation")?);
    let mut kinds = sizes::kinds(config, &[Kind::Full, Kind::Sliding], sizes::full_every(6, Kind::Sliding))?;
    if !config.is_from_gguf() {
        kinds[stack.layers - 1] = Kind::Full;
    }
    // For sliding layers and for full ones: their positions, their heads, and the slot that was filled last.
    let mut of_kind = Vec::new();
    for (kind, parameters) in [Kind::Sliding, Kind::Full].into_iter().zip(rope::by_kind(config)?) {
        let first = attention(config, kinds.iter().position(|other| *other == kind).unwrap_or(0), kind)?;
        of_kind.push((stack.rope(&parameters, first.head_dim)?, (first.head_dim, first.kv_heads), None));
    }
    let layer_input = layer_input(config, &mut stack)?;
    let first_sharing = stack.layers.saturating_sub(config.count("num_kv_shared_layers")?.unwrap_or(0));

    for (layer, kind) in kinds.into_iter().enumerate() {
        let (rope, heads, last_slot) = &mut of_kind[usize::from(kind == Kind::Full)];
        let (pattern, value_norm) =
            (sizes::pattern(config, kind, stack.longest_context)?, Some(stack.inventory.norm_eps));
        let mut spec = AttentionSpec { pattern, rope: Some(*rope), value_norm, ..attention(config, layer, kind)? };
        ensure!((spec.head_dim, spec.kv_heads) == *heads, Unsupported, "layers of one type have different heads");
        let mlp = |key| sizes::feed_forward(config, key, layer, activation);
        let mut dense = mlp("intermediate_size")?;
        if layer < first_sharing {
            *last_slot = Some(stack.inventory.cache.slots.len());
        } else {
            spec.keys =
                Keys::Shared(last_slot.ok_or_else(|| error!(CorruptFile, "layer {layer} has no keys to share"))?);
            stack.unused.extend(["attn_k", "attn_v", "attn_k_norm"].map(|role| (layer, role)));
            dense = FeedForwardSpec { inner: dense.inner << u8::from(config.flag("use_double_wide_mlp")?), ..dense };
        }
        stack.norms = Norms::InputAndOutput;
        stack.add(layer, spec)?;
        if config.flag("enable_moe_block")? {
            let experts = sizes::experts(config, mlp("moe_intermediate_size")?)?;
            stack.add(layer, ExpertsSpec { shared: Some(dense), own_norms: true, ..experts })?;
        } else {
            stack.add(layer, dense)?;
        }
        if let Some(spec) = layer_input {
            stack.norms = Norms::Output;
            stack.add(layer, spec)?;
        }
        let scale = stack.inventory.values("layer_output_scale", 1, 1);
        stack.blocks.last_mut().expect("the layer has blocks").stream_scale = Some(scale);
    }
    Ok(stack)
}

/// Adds the table of per-layer embeddings, if there is one.
fn layer_input(config: &Config, stack: &mut Stack) -> Result<Option<LayerInputSpec>> {
    if config.count("hidden_size_per_layer_input")?.unwrap_or(0) == 0 {
        return Ok(None);
    }
    let (width, layers) = (config.size("hidden_size_per_layer_input", MAX_HEAD_DIM)?, stack.layers);
    let rows = config.count("vocab_size_per_layer_input")?.unwrap_or(stack.vocab_size);
    ensure!(rows == stack.vocab_size, Unsupported, "vocab_size_per_layer_input must equal vocab_size");
    let table = stack.inventory.table(Part::new("per_layer_token_embd", rows, layers * width));
    stack.embedding.per_layer = Some((table, layers * width));
    let norm = stack.inventory.norm("per_layer_proj_norm", width);
    Ok(Some(LayerInputSpec { width, layers, activation: config.activation("hidden_activation")?, norm }))
}
