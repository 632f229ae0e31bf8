"""Writes a transformers model as GGUF, with the keys, row order and norm offsets that llama.cpp expects."""

import gguf
import numpy as np
import torch

ARCHITECTURES = {"mistral": "llama", "gemma3_text": "gemma3"}


def interleave(rows, heads):
    """Makes each head's rotary pairs neighbours."""
    return rows.reshape(heads, 2, -1, *rows.shape[1:]).swapaxes(1, 2).reshape(rows.shape)


def add_rope(out, model):
    config = model.config
    rope = config.rope_parameters.get("full_attention", config.rope_parameters)
    rotary = model.model.rotary_emb
    out.add_rope_freq_base(rope["rope_theta"])
    if "sliding_attention" in config.rope_parameters:
        out.add_rope_freq_base_swa(config.rope_parameters["sliding_attention"]["rope_theta"])
    if out.arch in ("llama", "phi3"):
        out.add_rope_dimension_count(2 * len(rotary.inv_freq))
    if rope["rope_type"] in ("linear", "yarn"):
        out.add_rope_scaling_type(gguf.RopeScalingType(rope["rope_type"]))
        out.add_rope_scaling_factor(rope["factor"])
    if rope["rope_type"] == "yarn" or out.arch == "phi3":
        out.add_rope_scaling_orig_ctx_len(rope.get("original_max_position_embeddings", config.max_position_embeddings))
    if rope["rope_type"] == "yarn" and "beta_fast" in rope:
        out.add_rope_scaling_yarn_beta_fast(rope["beta_fast"])
        out.add_rope_scaling_yarn_beta_slow(rope["beta_slow"])
        out.add_rope_scaling_yarn_attn_factor(rope["attention_factor"])
    if rope["rope_type"] == "llama3":
        pairs = len(rotary.inv_freq)
        plain = rope["rope_theta"] ** -(torch.arange(pairs, dtype=torch.float64) / pairs)
        out.add_tensor("rope_freqs.weight", (plain / rotary.inv_freq).float().numpy())
    if rope["rope_type"] == "longrope":
        out.add_rope_scaling_attn_factors(rotary.attention_scaling)
        out.add_tensor("rope_factors_long.weight", np.float32(rope["long_factor"]))
        out.add_tensor("rope_factors_short.weight", np.float32(rope["short_factor"]))


def add_keys(out, model):
    config = model.config
    out.add_tokenizer_model("none")
    out.add_vocab_size(config.vocab_size)
    out.add_block_count(config.num_hidden_layers)
    out.add_context_length(config.max_position_embeddings)
    out.add_embedding_length(config.hidden_size)
    out.add_head_count(config.num_attention_heads)
    if out.arch == "gpt2":
        out.add_feed_forward_length(config.n_inner or 4 * config.n_embd)
        out.add_layer_norm_eps(config.layer_norm_epsilon)
        return
    out.add_feed_forward_length(config.intermediate_size)
    out.add_head_count_kv(config.num_key_value_heads)
    out.add_layer_norm_rms_eps(config.rms_norm_eps)
    if getattr(config, "head_dim", None):
        out.add_key_length(config.head_dim)
        out.add_value_length(config.head_dim)
    if getattr(config, "sliding_window", None) or out.arch == "phi3":
        out.add_sliding_window(config.sliding_window or 0)
    if getattr(config, "use_sliding_window", False):
        out.add_sliding_window_pattern([kind == "sliding_attention" for kind in config.layer_types])
    if getattr(config, "attn_logit_softcapping", None):
        out.add_attn_logit_softcapping(config.attn_logit_softcapping)
    if getattr(config, "final_logit_softcapping", None):
        out.add_final_logit_softcapping(config.final_logit_softcapping)
    add_rope(out, model)


def finish(out):
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def export(model, path, dtype=np.float16, **writer_options):
    config = model.config
    architecture = ARCHITECTURES.get(config.model_type, config.model_type)
    out = gguf.GGUFWriter(path, architecture, **writer_options)
    add_keys(out, model)
    known = {name: member for member, name in gguf.MODEL_ARCH_NAMES.items()}
    names = gguf.get_tensor_name_map(known[architecture], config.num_hidden_layers)
    for name, parameter in model.named_parameters():
        values = parameter.detach().numpy()
        if architecture == "llama" and ".q_proj." in name:
            values = interleave(values, config.num_attention_heads)
        if architecture == "llama" and ".k_proj." in name:
            values = interleave(values, config.num_key_value_heads)
        if architecture == "gpt2" and ".c_" in name:
            values = values.T
        if architecture.startswith("gemma") and name.endswith("norm.weight"):
            values = values + 1
        stored = np.ascontiguousarray(values, dtype if values.ndim == 2 else np.float32)
        out.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), stored)
    finish(out)
