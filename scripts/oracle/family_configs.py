"""The checkpoints that families.py writes. Configs have the keys and spellings of the published ones."""

import math
from dataclasses import dataclass, field

VOCAB = 72
SLIDING, FULL, LINEAR = "sliding_attention", "full_attention", "linear_attention"


@dataclass
class Family:
    config: dict
    pre: str | None = None
    """The GGUF file's pre-tokenizer. Without one there is no GGUF file."""
    options: tuple[str, ...] = ()
    """For the converter."""
    distributions: dict[str, tuple[float, float]] = field(default_factory=dict)
    native_resave: bool = False
    """Whether `resaved/` has the tensor names and layouts that transformers uses in memory."""


def named(model_type: str, architecture: str, config: dict, **changes: object) -> dict:
    return {"architectures": [architecture], "model_type": model_type, **config, **changes}


def without(config: dict, *keys: str) -> dict:
    return {key: value for key, value in config.items() if key not in keys}


# The epsilon is large, so that a norm with an epsilon of its own shows.
BASE = dict(vocab_size=VOCAB, hidden_size=32, intermediate_size=64, num_hidden_layers=2, num_attention_heads=4,
            num_key_value_heads=2, max_position_embeddings=256, rms_norm_eps=0.01, hidden_act="silu", attention_bias=False,
            attention_dropout=0.0, initializer_range=0.02, use_cache=True, pad_token_id=0, bos_token_id=1, eos_token_id=2,
            tie_word_embeddings=False, torch_dtype="bfloat16")
ROUTER = dict(num_experts_per_tok=2, output_router_logits=False, router_aux_loss_coef=0.001)
YARN = dict(rope_type="yarn", factor=4.0, original_max_position_embeddings=64)

QWEN3 = named("qwen3", "Qwen3ForCausalLM", BASE, head_dim=16, rope_theta=500.0, rope_scaling=None, sliding_window=None,
              use_sliding_window=False, max_window_layers=2)
QWEN3_MOE = named("qwen3_moe", "Qwen3MoeForCausalLM", without(QWEN3, "model_type", "architectures"), **ROUTER, num_experts=4,
                  intermediate_size=96, moe_intermediate_size=64, norm_topk_prob=True, decoder_sparse_step=1, mlp_only_layers=[])


def qwen3_yarn(**scaling: object) -> Family:
    return Family(dict(QWEN3, num_hidden_layers=1, tie_word_embeddings=True, rope_scaling=YARN | scaling), "qwen2")


def qwen_wrapper(model_type: str, architecture: str, text: dict, deepstack: tuple[int, ...] = ()) -> dict:
    vision = dict(model_type=model_type, depth=1, hidden_size=8, intermediate_size=8, num_heads=1, in_channels=3, patch_size=2,
                  num_position_embeddings=4, out_hidden_size=32, spatial_merge_size=2, temporal_patch_size=2,
                  hidden_act="gelu_pytorch_tanh", deepstack_visual_indexes=list(deepstack))
    text = dict(without(text, "torch_dtype", "pad_token_id"), model_type=f"{model_type}_text", dtype="bfloat16")
    return named(model_type, architecture, dict(text_config=text, vision_config=vision), image_token_id=248056,
                 video_token_id=248057, vision_start_token_id=248053, vision_end_token_id=248054,
                 tie_word_embeddings=text["tie_word_embeddings"])


# With 2 key heads under 4 value heads, GGUF's order of the value heads would be its own inverse.
QWEN3_5 = dict(BASE, head_dim=32, num_attention_heads=2, num_key_value_heads=1, attn_output_gate=True, full_attention_interval=2,
               layer_types=[LINEAR, FULL], linear_conv_kernel_dim=4, linear_key_head_dim=16, linear_value_head_dim=16,
               linear_num_key_heads=3, linear_num_value_heads=6, mlp_only_layers=[], mtp_num_hidden_layers=1,
               mtp_use_dedicated_embeddings=False, mamba_ssm_dtype="float32",
               rope_parameters=dict(rope_type="default", rope_theta=500.0, partial_rotary_factor=0.25, mrope_interleaved=True,
                                    mrope_section=[2, 1, 1]))
QWEN3_5_NORMS = {r"linear_attn\.norm": (1.0, 0.25), r"norm\.weight": (0.0, 0.25)}


def qwen3_5(**changes: object) -> dict:
    return qwen_wrapper("qwen3_5", "Qwen3_5ForConditionalGeneration", QWEN3_5 | changes)


def gemma4(**changes: object) -> dict:
    rope = {FULL: dict(rope_type="proportional", rope_theta=2000.0, partial_rotary_factor=0.25),
            SLIDING: dict(rope_type="default", rope_theta=100.0)}
    text = dict(without(BASE, "hidden_act", "torch_dtype"), model_type="gemma4_text", dtype="bfloat16", head_dim=16,
                global_head_dim=32, num_global_key_value_heads=1, attention_k_eq_v=True, layer_types=[SLIDING, FULL],
                sliding_window=8, hidden_activation="gelu_pytorch_tanh", final_logit_softcapping=6.0, rope_parameters=rope,
                hidden_size_per_layer_input=0, vocab_size_per_layer_input=VOCAB, num_kv_shared_layers=0,
                use_double_wide_mlp=False, enable_moe_block=False, num_experts=None, top_k_experts=None,
                use_bidirectional_attention="vision", tie_word_embeddings=True)
    vision = dict(model_type="gemma4_vision", hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1,
                  num_key_value_heads=1, head_dim=8, patch_size=2, position_embedding_size=4)
    return named("gemma4", "Gemma4ForConditionalGeneration", dict(text_config=text | changes, vision_config=vision),
                 audio_config=None, image_token_id=258880, audio_token_id=258881, video_token_id=258884, dtype="bfloat16",
                 eos_token_id=[2, 6], tie_word_embeddings=True, vision_soft_tokens_per_image=280)


# Gemma 4 does not divide its attention scores, so the query's norm keeps them in range.
GEMMA4_NORMS = {r"q_norm": (0.4, 0.1)}

GPT_OSS = named("gpt_oss", "GptOssForCausalLM", BASE | ROUTER, head_dim=16, attention_bias=True, num_local_experts=4,
                experts_per_token=2, layer_types=[SLIDING, FULL], sliding_window=8, swiglu_limit=7.0, rope_theta=150.0,
                initial_context_length=64, rope_scaling=dict(YARN, beta_fast=4.0, beta_slow=1.0, truncate=False))
# Gate and up often pass their limit of 7.
GPT_OSS_EXPERTS = {r"gate_up_proj$": (0.0, 0.8), r"down_proj$": (0.0, 0.02)}

LFM = dict(without(BASE, "rms_norm_eps", "hidden_act", "attention_bias", "attention_dropout", "tie_word_embeddings"),
           norm_eps=0.01, conv_L_cache=3, conv_bias=False, num_hidden_layers=3)
# The width of the MLP is 2/3 of 100, times 1.25, rounded up to 96.
LFM2 = named("lfm2", "Lfm2ForCausalLM", without(LFM, "intermediate_size"), layer_types=["conv", FULL, "conv"], rope_theta=500.0,
             block_dim=32, block_ff_dim=100, block_auto_adjust_ff_dim=True, block_ffn_dim_multiplier=1.25, block_multiple_of=32,
             block_norm_eps=0.01, block_use_swiglu=True, block_use_xavier_init=True, block_mlp_init_scale=1.0,
             block_out_init_scale=1.0, conv_dim=32, conv_dim_out=32, conv_use_xavier_init=True, num_heads=4, use_pos_enc=True,
             tie_embedding=True)
LFM2_MOE = named("lfm2_moe", "Lfm2MoeForCausalLM", LFM, layer_types=["conv", FULL, "conv"], rope_theta=500.0, num_dense_layers=1,
                 num_experts=5, num_experts_per_tok=2, moe_intermediate_size=32, norm_topk_prob=True, use_expert_bias=True,
                 routed_scaling_factor=1.0)

GRANITE = dict(BASE, attention_multiplier=0.25, embedding_multiplier=3.0, logits_scaling=1.5, residual_multiplier=0.6,
               rope_theta=500.0, rope_scaling=None, tie_word_embeddings=True)
GRANITE_4 = named("granitemoehybrid", "GraniteMoeHybridForCausalLM", GRANITE | ROUTER, layer_types=["mamba", "attention"],
                  position_embedding_type="nope", normalization_function="rmsnorm", num_local_experts=0, num_experts_per_tok=0,
                  shared_intermediate_size=64, mamba_n_heads=4, mamba_d_head=16, mamba_d_state=32, mamba_n_groups=1,
                  mamba_d_conv=4, mamba_expand=2, mamba_chunk_size=32, mamba_conv_bias=True, mamba_proj_bias=False)

MINISTRAL3 = named(
    "mistral3", "Mistral3ForConditionalGeneration", {}, dtype="bfloat16", image_token_index=131000, spatial_merge_size=2,
    multimodal_projector_bias=False, projector_hidden_act="gelu", vision_feature_layer=-1,
    text_config=dict(without(BASE, "attention_bias", "torch_dtype"), model_type="ministral3", head_dim=16, sliding_window=None,
                     tie_word_embeddings=True,
                     rope_parameters=dict(rope_type="yarn", type="yarn", rope_theta=500.0, factor=8.0, beta_fast=32.0,
                                          beta_slow=1.0, mscale=1.0, mscale_all_dim=1.0, llama_4_scaling_beta=0.3,
                                          original_max_position_embeddings=32)),
    vision_config=dict(model_type="pixtral", hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1,
                       head_dim=8, image_size=4, patch_size=2, num_channels=3))

SMOLLM3 = named("smollm3", "SmolLM3ForCausalLM", BASE, num_hidden_layers=4, intermediate_size=32, layer_types=[FULL] * 4,
                no_rope_layers=[1, 1, 1, 0], no_rope_layer_interval=4, rope_theta=500.0, rope_scaling=None, mlp_bias=False,
                max_window_layers=28, pretraining_tp=2, sliding_window=None, use_sliding_window=False, tie_word_embeddings=True)

# The inner width of Mamba is its heads times their size, which is not `expand` times the model's width.
NEMOTRON = named(
    "nemotron_h", "NemotronHForCausalLM", without(BASE, "hidden_act", "rms_norm_eps"), num_hidden_layers=4, head_dim=16,
    auto_map=dict(AutoConfig="configuration_nemotron_h.NemotronHConfig",
                  AutoModelForCausalLM="modeling_nemotron_h.NemotronHForCausalLM"),
    layer_norm_epsilon=0.01, mamba_num_heads=8, mamba_head_dim=16, ssm_state_size=8, n_groups=2, conv_kernel=4, expand=2,
    chunk_size=32, mamba_hidden_act="silu", mamba_proj_bias=False, mlp_hidden_act="relu2", mlp_bias=False, use_bias=False,
    use_conv_bias=True, use_mamba_kernels=True, hidden_dropout=0.0, num_logits_to_keep=1, rescale_prenorm_residual=True,
    residual_in_fp32=False, sliding_window=None, time_step_floor=0.0001, time_step_min=0.001, time_step_max=0.1)
NEMOTRON_MLPS = {r"down_proj": (0.0, 0.08)}

GLM = named("glm4_moe_lite", "Glm4MoeLiteForCausalLM", BASE, num_attention_heads=2, num_key_value_heads=2, q_lora_rank=32,
            kv_lora_rank=64, qk_nope_head_dim=16, qk_rope_head_dim=8, v_head_dim=32, first_k_dense_replace=1, n_routed_experts=6,
            n_shared_experts=1, moe_intermediate_size=32, num_experts_per_tok=2, n_group=2, topk_group=1, norm_topk_prob=True,
            routed_scaling_factor=1.8, topk_method="noaux_tc", num_nextn_predict_layers=1, partial_rotary_factor=1.0,
            rope_theta=500.0, rope_scaling=None, eos_token_id=[2, 6, 7])

BLOCK_FP8 = dict(quant_method="fp8", fmt="e4m3", activation_scheme="dynamic", weight_block_size=[128, 128])
TENSOR_FP8 = dict(quant_method="fp8", activation_scheme="static", dequantize=False, weight_block_size=None,
                  modules_to_not_convert=["model.vision_tower", "model.multi_modal_projector", "lm_head"])
FLOAT_8 = dict(type="float", num_bits=8, symmetric=True, actorder=None, block_structure=None, group_size=None, observer_kwargs={})
CHANNEL_FP8 = dict(
    quant_method="compressed-tensors", format="float-quantized", quantization_status="compressed", ignore=["lm_head"],
    kv_cache_scheme=None, global_compression_ratio=None,
    config_groups=dict(group_0=dict(targets=["Linear"], output_activations=None,
                                    weights=dict(FLOAT_8, strategy="channel", dynamic=False, observer="minmax"),
                                    input_activations=dict(FLOAT_8, strategy="token", dynamic=True, observer=None))))
MXFP4 = dict(quant_method="mxfp4", modules_to_not_convert=["model.layers.*.self_attn", "model.layers.*.mlp.router",
                                                           "model.embed_tokens", "lm_head"])

FAMILIES = {
    # The layer types do not follow the interval, which they override.
    "qwen3_5": Family(qwen3_5(num_hidden_layers=3, layer_types=[LINEAR, FULL, LINEAR], full_attention_interval=4,
                              tie_word_embeddings=True), "qwen35", ("--no-mtp",), QWEN3_5_NORMS, native_resave=True),
    "qwen3_5-mtp": Family(qwen3_5(linear_key_head_dim=8), "qwen35", distributions=QWEN3_5_NORMS),
    "qwen3_5-wide": Family(qwen3_5(linear_num_key_heads=1, linear_num_value_heads=2, linear_value_head_dim=64), "qwen35",
                           ("--no-mtp",), QWEN3_5_NORMS),
    "qwen3_5_moe": Family(
        qwen_wrapper("qwen3_5_moe", "Qwen3_5MoeForConditionalGeneration", without(QWEN3_5, "intermediate_size") | ROUTER
                     | dict(num_experts=5, moe_intermediate_size=32, shared_expert_intermediate_size=64)),
        "qwen35", ("--no-mtp",), QWEN3_5_NORMS),
    "qwen3_moe": Family(QWEN3_MOE, "qwen2", native_resave=True),
    "qwen3_moe-unnormalized": Family(dict(QWEN3_MOE, norm_topk_prob=False, mlp_only_layers=[0], moe_intermediate_size=32)),
    "gemma4-e2b": Family(
        gemma4(num_hidden_layers=6, layer_types=[SLIDING, FULL] * 3, num_kv_shared_layers=2, use_double_wide_mlp=True,
               intermediate_size=32, hidden_size_per_layer_input=16, num_attention_heads=2, num_key_value_heads=1,
               num_global_key_value_heads=None, attention_k_eq_v=False, use_bidirectional_attention=None,
               expert_intermediate_size=None), "gemma4", distributions={r"post_\w+norm": (0.4, 0.1), **GEMMA4_NORMS}),
    "gemma4-26b-a4b": Family(gemma4(enable_moe_block=True, num_experts=5, top_k_experts=2, moe_intermediate_size=32),
                             "gemma4", distributions={r"router\.proj": (0.0, 1.0), **GEMMA4_NORMS}),
    "gemma4-31b": Family(gemma4(expert_intermediate_size=None), "gemma4", distributions=GEMMA4_NORMS, native_resave=True),
    "gpt_oss": Family(GPT_OSS, "gpt-4o", distributions=GPT_OSS_EXPERTS),
    "gpt_oss-mxfp4": Family(dict(GPT_OSS, hidden_size=64, intermediate_size=96, num_attention_heads=2, num_key_value_heads=1,
                                 quantization_config=MXFP4), "gpt-4o",
                            distributions=GPT_OSS_EXPERTS | {r"gate_up_proj$": (0.0, 0.6), r"[qk]_proj": (0.0, 0.12)}),
    "lfm2": Family(LFM2, "lfm2"),
    "lfm2_moe": Family(LFM2_MOE, "lfm2", native_resave=True),
    "lfm2_moe-scaled": Family(dict(LFM2_MOE, num_hidden_layers=2, layer_types=["conv", FULL], routed_scaling_factor=2.5,
                                   norm_topk_prob=False)),
    "lfm3": Family(named("lfm3", "Lfm3ForCausalLM", LFM, layer_types=["conv", SLIDING, FULL], conv_L_cache=7, head_dim=16,
                         sliding_window=8, use_sandwich_norm=True, use_attention_gate=True, tie_word_embeddings=True,
                         rope_parameters={SLIDING: dict(rope_type="default", rope_theta=100.0),
                                          FULL: dict(rope_type="proportional", rope_theta=2000.0, partial_rotary_factor=0.5)}),
                   "lfm2", native_resave=True),
    "granite": Family(named("granite", "GraniteForCausalLM", GRANITE, mlp_bias=False), "refact"),
    "granitemoe": Family(named("granitemoe", "GraniteMoeForCausalLM", GRANITE | ROUTER, num_local_experts=5,
                               intermediate_size=32), "refact", native_resave=True),
    "granitemoehybrid": Family(dict(GRANITE_4, num_local_experts=5, num_experts_per_tok=2, intermediate_size=32), "dbrx"),
    "granitemoehybrid-dense": Family(dict(GRANITE_4, num_hidden_layers=3, layer_types=["mamba", "attention", "mamba"],
                                          mamba_n_heads=8, mamba_d_head=8, mamba_d_state=16), "dbrx"),
    "granitemoehybrid-attention": Family(dict(GRANITE_4, layer_types=["attention"] * 2, position_embedding_type="rope"), "dbrx"),
    "ministral3": Family(MINISTRAL3, "tekken", native_resave=True),
    "smollm3": Family(SMOLLM3, "smaug-bpe"),
    "smollm3-nope-first": Family(dict(SMOLLM3, num_hidden_layers=2, layer_types=[FULL] * 2, no_rope_layers=[0, 1])),
    # With this spelling, transformers gives the sliding layers a theta of 500,000 whatever the config says.
    "olmo3": Family(named("olmo3", "Olmo3ForCausalLM", BASE, num_attention_heads=2, num_key_value_heads=1, sliding_window=8,
                          layer_types=[SLIDING, FULL], rope_theta=500000,
                          rope_scaling=dict(YARN, attention_factor=0.1 * math.log(4) + 1, beta_fast=32, beta_slow=1)), "dbrx"),
    "qwen3_vl": Family(qwen_wrapper("qwen3_vl", "Qwen3VLForConditionalGeneration", dict(
        BASE, head_dim=16, rope_theta=500.0, rope_scaling=dict(rope_type="default", mrope_interleaved=True, mrope_section=[4, 2, 2])),
        deepstack=(0,)), "qwen2"),
    "nemotron_h": Family(dict(NEMOTRON, hybrid_override_pattern="M-*M-", num_hidden_layers=5, rms_norm_eps=0.01,
                              time_step_rank=256, time_step_limit=[0.0, math.inf]), "pixtral", distributions=NEMOTRON_MLPS),
    "nemotron_h-moe": Family(
        dict(NEMOTRON, hybrid_override_pattern="ME*E", norm_eps=0.01, rope_theta=10000, partial_rotary_factor=1.0,
             intermediate_size=32, moe_intermediate_size=32, moe_shared_expert_intermediate_size=64, n_routed_experts=9,
             n_shared_experts=1, n_group=3, topk_group=2, num_experts_per_tok=3, norm_topk_prob=True, routed_scaling_factor=2.5,
             mamba_ssm_cache_dtype="float32"), "pixtral", distributions=NEMOTRON_MLPS, native_resave=True),
    "glm4_moe_lite": Family(GLM, "glm4", distributions={r"kv_b_proj": (0.0, 0.12)}),
    # Both sides of the MLP's matrices have a whole block and a part of one, as llama.cpp's converter reads them.
    # The CPU dequantizer of transformers would split each side evenly, against `weight_block_size`.
    "qwen3-fp8-blocks": Family(dict(QWEN3, num_hidden_layers=1, hidden_size=160, intermediate_size=192, tie_word_embeddings=True,
                                    quantization_config=BLOCK_FP8), distributions={r"proj": (0.0, 0.08)}),
    "qwen3_moe-fp8-blocks": Family(dict(QWEN3_MOE, num_hidden_layers=1, num_experts=3, moe_intermediate_size=160,
                                        quantization_config=BLOCK_FP8)),
    "ministral3-fp8-tensors": Family(dict(MINISTRAL3, tie_word_embeddings=False, quantization_config=TENSOR_FP8,
                                          text_config=dict(MINISTRAL3["text_config"], tie_word_embeddings=False))),
    "qwen3-fp8-channels": Family(dict(QWEN3, quantization_config=CHANNEL_FP8)),
    # The converter writes both factors under one key. transformers follows `attention_factor` and ignores `attn_factor`.
    "qwen3-yarn-attn-factor": qwen3_yarn(attn_factor=1 / (0.1 * math.log(4) + 1)),
    "qwen3-yarn-attention-factor": qwen3_yarn(attention_factor=0.8),
    "qwen3-yarn-untruncated": qwen3_yarn(truncate=False, beta_fast=4.0, beta_slow=1.0),
}
