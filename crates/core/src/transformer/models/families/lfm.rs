//! LFM2, LFM2-MoE and LFM3: short gated convolutions, with attention in a few layers. LFM3 adds sliding layers, a gate
//! on attention and norms on outputs.

use crate::tensor::Activation;
use crate::transformer::layers::{
    AttentionSpec, ExpertsSpec, FeedForwardSpec, Gate, QkNorm, Scoring, ShortConvolutionSpec,
};
use crate::transformer::models::config::Config;
use crate::transformer::models::family::{Family, HasTensor};
use crate::transformer::models::names::{EXPERT_KEYS, ROUTING_KEYS, Table};
use crate::transformer::models::rope;
use crate::transformer::models::sizes::{self, Kind, MAX_INNER};
use crate::transformer::models::stack::{Norms, Stack};
use crate::{Result, ensure};

const KEYS: Table = &[("shortconv.l_cache", "conv_L_cache")];

pub const LFM2: Family = Family {
    model_types: &["lfm2"],
    aliases: &[
        ("rms_norm_eps", "norm_eps"),
        ("tie_embedding", "tie_word_embeddings"),
        ("first_k_dense_replace", "num_dense_layers"),
    ],
    defaults: r#"{
        "max_position_embeddings": 128000, "norm_eps": 1e-5, "num_key_value_heads": 8, "tie_word_embeddings": true,
        "rope_theta": 1e6, "conv_L_cache": 3, "intermediate_size": 12288, "block_multiple_of": 256,
        "block_ffn_dim_multiplier": 1, "block_auto_adjust_ff_dim": true
    }"#,
    names: &[
        ("output_norm", "embedding_norm"),
        ("attn_norm", "operator_norm"),
        ("post_attention_norm", "post_operator_norm"),
        ("attn_q_norm", "self_attn.q_layernorm|self_attn.q_norm"),
        ("attn_k_norm", "self_attn.k_layernorm|self_attn.k_norm"),
        ("attn_gate", "self_attn.gate_proj|self_attn.g_proj"),
        ("attn_output", "self_attn.out_proj|self_attn.o_proj"),
        ("shortconv.in_proj", "conv.in_proj"),
        ("shortconv.conv", "conv.conv"),
        ("shortconv.conv.bias", "conv.conv.bias"),
        ("shortconv.out_proj", "conv.out_proj"),
        ("ffn_norm", "ffn_norm"),
        ("post_ffw_norm", "post_ffn_norm"),
        ("ffn_gate", "feed_forward.w1"),
        ("ffn_up", "feed_forward.w3"),
        ("ffn_down", "feed_forward.w2"),
        ("ffn_gate_inp", "feed_forward.gate"),
        ("exp_probs_b.bias", "feed_forward.expert_bias"),
        ("ffn_gate_exps", "feed_forward.experts.{}.w1"),
        ("ffn_up_exps", "feed_forward.experts.{}.w3"),
        ("ffn_gate_up_exps", "feed_forward.experts.gate_up_proj"),
        ("ffn_down_exps", "feed_forward.experts.{}.w2|feed_forward.experts.down_proj"),
    ],
    gguf_architectures: &["lfm2"],
    gguf_names: &[("output_norm", "token_embd_norm|output_norm")],
    gguf_keys: &[KEYS],
    complete_gguf,
    describe: |config| describe(config, Version::Dense),
    ..Family::PLAIN
};

pub const LFM2_MOE: Family = Family {
    model_types: &["lfm2_moe"],
    defaults: r#"{
        "max_position_embeddings": 128000, "norm_eps": 1e-5, "num_key_value_heads": 8, "tie_word_embeddings": true,
        "rope_theta": 1e6, "conv_L_cache": 3, "num_dense_layers": 2, "num_experts": 32, "num_experts_per_tok": 4,
        "use_expert_bias": true, "routed_scaling_factor": 1, "norm_topk_prob": true
    }"#,
    gguf_architectures: &["lfm2moe"],
    gguf_keys: &[KEYS, EXPERT_KEYS, ROUTING_KEYS],
    describe: |config| describe(config, Version::Experts),
    ..LFM2
};

pub const LFM3: Family = Family {
    model_types: &["lfm3"],
    defaults: r#"{
        "max_position_embeddings": 128000, "norm_eps": 1e-5, "num_key_value_heads": 4, "tie_word_embeddings": true,
        "conv_L_cache": 7, "head_dim": 128, "sliding_window": 256, "use_sandwich_norm": true, "use_attention_gate": true,
        "rope_theta": 1e6, "rope_local_base_freq": 1e4,
        "rope_parameters": {"full_attention": {"rope_type": "proportional", "partial_rotary_factor": 0.5}}
    }"#,
    gguf_architectures: &["lfm3"],
    describe: |config| describe(config, Version::Third),
    ..LFM2
};

#[derive(Clone, Copy, PartialEq)]
enum Version {
    Dense,
    Experts,
    Third,
}

fn complete_gguf(config: &mut Config, has_tensor: HasTensor) -> Result<()> {
    let is_sigmoid = config.count("expert_gating_func")?.is_none_or(|function| function == 2);
    ensure!(
        is_sigmoid && config.count("n_group")?.unwrap_or(1) <= 1,
        Unsupported,
        "only sigmoid routing without groups is supported"
    );
    config.set("block_auto_adjust_ff_dim", false);
    config.set_default("first_k_dense_replace", 0);
    let signs = [
        ("conv_bias", "shortconv.conv.bias"),
        ("use_expert_bias", "exp_probs_b.bias"),
        ("use_sandwich_norm", "post_ffw_norm.weight"),
        ("use_attention_gate", "attn_gate.weight"),
    ];
    signs.into_iter().for_each(|(field, tensor)| config.set(field, has_tensor(tensor)));
    Ok(())
}

/// Dense LFM2 states the width that an ungated block would have.
fn adjusted_width(config: &Config) -> Result<usize> {
    let stated = config
        .optional_size("block_ff_dim", MAX_INNER)?
        .map_or_else(|| config.size("intermediate_size", MAX_INNER), Ok)?;
    let width = match (config.flag("block_auto_adjust_ff_dim")?, config.optional_positive("block_ffn_dim_multiplier")?)
    {
        (false, _) => stated,
        (true, None) => 2 * stated / 3,
        (true, Some(factor)) => {
            let scaled = (factor * (2 * stated / 3) as f64) as usize;
            scaled.min(MAX_INNER + 1).next_multiple_of(config.size("block_multiple_of", MAX_INNER)?)
        }
    };
    ensure!((1..=MAX_INNER).contains(&width), CorruptFile, "the feed-forward width comes to {width}");
    Ok(width)
}

fn describe(config: &Config, version: Version) -> Result<Stack> {
    let (mut stack, is_third) = (Stack::new(config, "norm_eps")?, version == Version::Third);
    if is_third && config.flag("use_sandwich_norm")? {
        stack.norms = Norms::InputAndOutput;
    }
    let ropes = if is_third { rope::by_kind(config)?.into() } else { vec![rope::whole(config)?] };
    let ropes = ropes.iter().map(|rope| stack.rope(rope, sizes::head_dim(config)?)).collect::<Result<Vec<_>>>()?;
    let attending = config.counts("full_attn_idxs")?;
    let rule = |layer: usize| match layer % 4 {
        _ if !is_third && attending.as_ref().is_none_or(|layers| layers.contains(&layer)) => Kind::Full,
        2 if is_third => Kind::Full,
        0 if is_third && layer > 0 => Kind::Sliding,
        _ => Kind::Recurrent,
    };
    let known = &[Kind::Full, Kind::Recurrent, Kind::Sliding][..if is_third { 3 } else { 2 }];
    let is_windowed = !is_third && config.is_from_gguf() && config.get("sliding_window").is_some();
    ensure!(!is_windowed, Unsupported, "a sliding window is not supported in LFM2");

    for (layer, kind) in sizes::kinds(config, known, rule)?.into_iter().enumerate() {
        if kind == Kind::Recurrent {
            stack.add(
                layer,
                ShortConvolutionSpec {
                    taps: sizes::taps(config, "conv_L_cache")?,
                    has_bias: config.flag("conv_bias")?,
                },
            )?;
        } else {
            let attention = AttentionSpec {
                pattern: sizes::pattern(config, kind, stack.longest_context)?,
                rope: if kind == Kind::Sliding { ropes.first() } else { ropes.last() }.copied(),
                qk_norm: Some(QkNorm::EachHead),
                gate: (is_third && config.flag("use_attention_gate")?).then_some(Gate::EachHead),
                ..sizes::biased_attention(config, layer)?
            };
            stack.add(layer, attention)?;
        }
        let mlp = |key| sizes::feed_forward(config, key, layer, Activation::Silu);
        match version {
            Version::Dense => stack.add(layer, FeedForwardSpec::new(adjusted_width(config)?, Activation::Silu))?,
            Version::Experts if Some(layer) >= config.count("num_dense_layers")? => {
                let experts = ExpertsSpec {
                    scoring: Scoring::Sigmoid { choice_bias: config.flag("use_expert_bias")? },
                    renormalize: config.flag("norm_topk_prob")?.then_some(1e-6),
                    scale: config.positive("routed_scaling_factor")? as f32,
                    ..sizes::experts(config, mlp("moe_intermediate_size")?)?
                };
                stack.add(layer, experts)?
            }
            _ => stack.add(layer, mlp("intermediate_size")?)?,
        };
    }
    Ok(stack)
}
