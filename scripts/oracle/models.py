"""Writes __test__/fixtures/models: tiny checkpoints of every family, and the logits that transformers gives for them.

Weights are large, so that attention is sharp and a wrong position shows. They are multiples of 1/128 below 2, which
F16 and BF16 hold exactly, so every format stores the same model.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import gguf
import numpy as np
import torch
from gguf_export import export, finish
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM

OUT = Path(__file__).parents[2] / "__test__/fixtures/models/tiny"
VOCAB, TOKENS = 40, 128
IDS = torch.randint(VOCAB, (TOKENS,), generator=torch.Generator().manual_seed(0))

TOKEN_IDS = dict(bos_token_id=1, eos_token_id=2, pad_token_id=0)
SIZES = dict(vocab_size=VOCAB, hidden_size=32, intermediate_size=40, num_hidden_layers=2, num_attention_heads=4,
             num_key_value_heads=2, max_position_embeddings=256, rms_norm_eps=0.01, **TOKEN_IDS)
GEMMA = dict(SIZES, head_dim=16, num_attention_heads=2, num_key_value_heads=1, query_pre_attn_scalar=16, sliding_window=8)
GEMMA3 = dict(GEMMA, model_type="gemma3_text", hidden_size=16, intermediate_size=24, num_hidden_layers=6,
              rope_theta=5e4, rope_local_base_freq=100.0, rope_scaling=dict(rope_type="linear", factor=8.0))
VISION = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1, image_size=4, patch_size=2)

# Configs are in the spelling of transformers 4. Each of these has weights of its own.
CHECKPOINTS = {
    "llama": dict(SIZES, model_type="llama", head_dim=16),
    "llama-head-dim": dict(SIZES, model_type="llama", hidden_size=64, head_dim=32, num_hidden_layers=1, tie_word_embeddings=True),
    "llama-biases": dict(SIZES, model_type="llama", hidden_size=18, intermediate_size=21, num_attention_heads=3,
                         num_key_value_heads=3, attention_bias=True, mlp_bias=True),
    "qwen2": dict(SIZES, model_type="qwen2", rope_theta=1e6, tie_word_embeddings=True, sliding_window=8),
    "qwen3": dict(SIZES, model_type="qwen3", head_dim=16, rope_theta=1e6),
    "gemma2": dict(GEMMA, model_type="gemma2", attn_logit_softcapping=3.0, final_logit_softcapping=4.0),
    "gemma2-zero-norms": dict(GEMMA, model_type="gemma2", num_hidden_layers=1),
    "gemma3": GEMMA3,
    "gemma3-multimodal": dict(model_type="gemma3", text_config=dict(GEMMA3, num_hidden_layers=2, sliding_window_pattern=2),
                              vision_config=VISION, mm_tokens_per_image=1),
    "phi3": dict(SIZES, model_type="phi3", num_attention_heads=2, num_key_value_heads=1, sliding_window=8),
    "gpt2": dict(model_type="gpt2", vocab_size=VOCAB, n_embd=24, n_layer=2, n_head=3, n_positions=TOKENS,
                 layer_norm_epsilon=0.01, **TOKEN_IDS),
}

YARN = dict(type="yarn", factor=8.0, original_max_position_embeddings=32)
LLAMA3 = dict(rope_type="llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=32)


def longrope(pairs, kind="longrope"):
    return dict(type=kind, short_factor=[1 + pair / 8 for pair in range(pairs)], long_factor=[1.5 + pair for pair in range(pairs)])


# Other configs for those weights, and whether GGUF can express them.
VARIANTS = {
    "llama-linear": ("llama", True, dict(rope_theta=1e6, rope_scaling=dict(type="linear", factor=4.0))),
    "llama-llama3": ("llama", True, dict(rope_theta=500.0, rope_scaling=LLAMA3)),
    "llama-yarn": ("llama", True, dict(rope_scaling=dict(YARN, beta_fast=4.0, beta_slow=0.25, attention_factor=0.9))),
    "llama-yarn-mscale": ("llama", False, dict(rope_scaling=dict(YARN, mscale=1.0, mscale_all_dim=0.5, truncate=False))),
    "llama-dynamic": ("llama", False, dict(hidden_act="gelu", rope_scaling=dict(type="dynamic", factor=2.0))),
    "mistral": ("llama", True, dict(model_type="mistral", sliding_window=8)),
    "ministral": ("llama", False, dict(model_type="ministral", sliding_window=8, layer_types=["full_attention", "sliding_attention"])),
    "qwen2-yarn": ("qwen2", True, dict(rope_theta=100.0, rope_scaling=YARN)),
    "qwen2-window": ("qwen2", True, dict(use_sliding_window=True, max_window_layers=1)),
    "gemma2-query-scalar": ("gemma2", False, dict(query_pre_attn_scalar=7, attn_logit_softcapping=None)),
    "phi3-longrope": ("phi3", True, dict(sliding_window=None, partial_rotary_factor=0.75, original_max_position_embeddings=32,
                                         rope_scaling=longrope(6))),
    "phi3-su": ("phi3", False, dict(original_max_position_embeddings=32, rope_scaling=longrope(8, "su"))),
    "gpt2-scaled": ("gpt2", False, dict(scale_attn_by_inverse_layer_idx=True, activation_function="relu")),
}


def load(config, weights=None):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "config.json").write_text(json.dumps(config))
        if weights is None:
            return AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(folder))
        shutil.copy(weights, folder)
        model, report = AutoModelForCausalLM.from_pretrained(
            folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True)
        assert not report["missing_keys"] and not report["unexpected_keys"], report
        return model


def write_checkpoint(name, config):
    model = load(config)
    for key, parameter in model.named_parameters():
        is_norm = parameter.ndim == 1 and key.endswith("weight")
        values = torch.randn_like(parameter) * 0.25 + (is_norm and not name.startswith("gemma"))
        parameter.copy_((values * 128).round().clamp(-255, 255) / 128 * (not (is_norm and "zero-norms" in name)))
    with tempfile.TemporaryDirectory() as folder:
        model.half().save_pretrained(folder)
        (OUT / name).mkdir()
        shutil.copy(Path(folder) / "model.safetensors", OUT / name)
    (OUT / name / "config.json").write_text(json.dumps(config, indent=2) + "\n")


def write_case(name, checkpoint, config, has_gguf):
    model = load(config, OUT / checkpoint / "model.safetensors")
    if has_gguf:
        export(model, OUT / f"gguf/{name}.gguf", np.float32 if name in ("llama", "qwen2") else np.float16)
    # LongRoPE changes every position once a sequence passes the original length, so it gets both sides of that.
    lengths = [32, 33, TOKENS] if "long_factor" in config.get("rope_scaling", {}) else [TOKENS]
    logits = {str(length): model(IDS[None, :length], use_cache=False).logits[0].contiguous() for length in lengths}
    save_file(logits, OUT / f"logits/{name}.safetensors")
    saved = json.loads(model.config.to_json_string())
    parameters = sum(value.numel() for key, value in model.named_parameters() if "vision" not in key and "multi_modal" not in key)
    return dict(checkpoint=checkpoint, gguf=has_gguf, parameters=parameters, configs=[config, saved])


def write_other_formats():
    """The same Llama and GPT-2, in the other ways that people store them."""
    folder = OUT / "formats"
    folder.mkdir()
    llama = load(CHECKPOINTS["llama"], OUT / "llama/model.safetensors")
    export(llama, folder / "split.gguf", split_max_tensors=8)
    llama.half().save_pretrained(folder / "sharded-safetensors", max_shard_size="25KB")

    # Version 4 wrote these shards, with the rotary frequencies among the weights.
    state = {**llama.state_dict(), "model.layers.0.self_attn.rotary_emb.inv_freq": torch.ones(8)}
    weight_map = {key: f"pytorch_model-0000{1 + index % 2}-of-00002.bin" for index, key in enumerate(state)}
    (folder / "sharded-pytorch").mkdir()
    for shard in set(weight_map.values()):
        torch.save({key: state[key].half() for key in state if weight_map[key] == shard}, folder / "sharded-pytorch" / shard)
    (folder / "sharded-pytorch/pytorch_model.bin.index.json").write_text(json.dumps(dict(weight_map=weight_map), indent=2))
    shutil.copy(OUT / "llama/config.json", folder / "sharded-pytorch")

    # A training script's checkpoint: parameters that are views of one buffer, under torch.compile's prefix.
    weights = load_file(OUT / "llama/model.safetensors")
    views = torch.cat([value.flatten() for value in weights.values()]).split([value.numel() for value in weights.values()])
    state = {f"_orig_mod.{key}": torch.nn.Parameter(view.view(weights[key].shape)) for key, view in zip(weights, views)}
    torch.save(dict(step=2**40, loss=0.5, model=state, notes=["a", None, True]), folder / "training.pt", pickle_protocol=4)

    # The first GPT-2 files: the format before zip, no prefix, masks among the weights, and column-major matrices.
    state = load(CHECKPOINTS["gpt2"], OUT / "gpt2/model.safetensors").half().transformer.state_dict()
    state.update({key: value.T.contiguous().T for key, value in state.items() if value.ndim == 2})
    state.update({"h.0.attn.bias": torch.ones(1, 1, 4, 4, dtype=torch.bool).tril(), "h.0.attn.masked_bias": torch.tensor(-1e4)})
    torch.save(state, folder / "legacy.bin", _use_new_zipfile_serialization=False)
    torch.save(dict(weight=torch.ones(2), args=argparse.Namespace(rate=0.1)), folder / "with-object.pt")

    numbers = torch.arange(24).reshape(2, 3, 4) - 5
    kinds = (torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int64, torch.int32, torch.int16, torch.int8)
    state = {str(kind): numbers.to(kind).permute(2, 0, 1)[1:] for kind in kinds}
    torch.save(state, folder / "views.pt")
    save_file({key: value.float().contiguous() for key, value in state.items()}, folder / "views.safetensors")


def write_blocks():
    """Random bytes as every GGUF type, in one panel and a row, with the values that the gguf package reads."""
    random = np.random.default_rng(0)
    out, expected = gguf.GGUFWriter(OUT / "blocks.gguf", "none"), {}
    for name in "F32 F16 BF16 Q4_0 Q4_1 Q5_0 Q5_1 Q8_0 Q2_K Q3_K Q4_K Q5_K Q6_K IQ4_NL IQ4_XS".split():
        kind = gguf.GGMLQuantizationType[name]
        block_len, block_bytes = gguf.GGML_QUANT_SIZES[kind]
        candidates = random.integers(256, size=(2000, block_bytes), dtype=np.uint8)
        with np.errstate(all="ignore"):
            finite = candidates[np.isfinite(gguf.dequantize(candidates, kind)).all(axis=1)]
        blocks = finite[: 17 * max(2, 40 // block_len)].reshape(17, -1)
        out.add_tensor(name, blocks, raw_dtype=kind)
        expected[name] = torch.tensor(gguf.dequantize(blocks, kind))
    finish(out)
    save_file(expected, OUT / "blocks.safetensors")


def main():
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    shutil.rmtree(OUT, ignore_errors=True)
    for folder in ("gguf", "logits"):
        (OUT / folder).mkdir(parents=True)
    cases = {}
    for name, config in CHECKPOINTS.items():
        write_checkpoint(name, config)
        cases[name] = write_case(name, name, config, "multimodal" not in name)
    for name, (checkpoint, has_gguf, changes) in VARIANTS.items():
        cases[name] = write_case(name, checkpoint, {**CHECKPOINTS[checkpoint], **changes}, has_gguf)
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(case)}" for name, case in cases.items())
    (OUT / "cases.json").write_text(f'{{"ids": {IDS.tolist()}, "cases": {{\n{lines}\n}}}}\n')
    write_other_formats()
    write_blocks()


if __name__ == "__main__":
    main()
