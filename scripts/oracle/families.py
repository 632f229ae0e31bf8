"""Writes __test__/fixtures/families: tiny checkpoints as published, as re-saved and as GGUF, with transformers' logits."""

import json
import re
import shutil
import tempfile
from pathlib import Path

import torch
import transformers
from converter import Converter, parse_arguments
from family_configs import FAMILIES, VOCAB, Family, without
from packing import pack
from safetensors.torch import load_file
from tiny import FIXTURES, Tensors, distance, exact, letters_tokenizer, randomize, start, write_json, write_tensors
from torch.overrides import TorchFunctionMode
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedModel

POSITIONS = 136
ROUTING_MARGIN = 0.004
VISION = re.compile(r"visual|vision|multi_modal")
PUBLISHED_IN_F32 = re.compile(r"linear_attn\.(A_log|norm)|expert_bias|e_score_correction_bias")


def model_class(config: dict) -> type[PreTrainedModel]:
    return getattr(transformers, config["architectures"][0])


def load(folder: Path, kind: type | None = None) -> PreTrainedModel:
    kind = kind or model_class(json.loads((folder / "config.json").read_text()))
    model, report = kind.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager",
                                         experts_implementation="eager", output_loading_info=True)
    assert all(map(VISION.search, report["missing_keys"])), report
    return model


def logits_of(model: torch.nn.Module, ids: torch.Tensor) -> torch.Tensor:
    return model(input_ids=ids[None], use_cache=False).logits[0]


def saved(model: PreTrainedModel, folder: Path, native: bool) -> Tensors:
    """What `save_pretrained` writes, in the published types and with only a few of the vision tower's tensors."""
    model.save_pretrained(folder, save_original_format=not native)
    tensors = load_file(folder / "model.safetensors")
    dropped = sorted(filter(VISION.search, tensors))[2:-2]
    return {name: tensor.clone() if PUBLISHED_IN_F32.search(name) else tensor.bfloat16()
            for name, tensor in tensors.items() if name not in dropped}


def unused_tensors(text: dict, tensors: Tensors) -> Tensors:
    """Those that published files have and transformers skips: prediction layers, and K and V of sharing layers."""
    layers, width, shapes = text["num_hidden_layers"], text["hidden_size"], {}

    def layer(index: int) -> dict[str, torch.Size]:
        marker = f".layers.{index}."
        return {name.split(marker)[1]: tensor.shape for name, tensor in tensors.items() if marker in name and not VISION.search(name)}

    if text.get("mtp_num_hidden_layers"):
        attention = layer(text["layer_types"].index("full_attention"))
        shapes |= {f"mtp.layers.0.{name}": shape for name, shape in attention.items() if ".experts." not in name}
        shapes |= {f"mtp.{name}.weight": (width,) for name in ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")}
        shapes["mtp.fc.weight"] = (width, 2 * width)
    if text.get("num_nextn_predict_layers"):
        own = {"eh_proj": (width, 2 * width), "enorm": (width,), "hnorm": (width,), "shared_head.norm": (width,),
               "shared_head.head": (VOCAB, width), "embed_tokens": (VOCAB, width)}
        own = layer(layers - 1) | {f"{name}.weight": shape for name, shape in own.items()}
        shapes |= {f"model.layers.{layers}.{name}": shape for name, shape in own.items()}
    for index in range(layers - text.get("num_kv_shared_layers", 0), layers):
        alike = layer(text["layer_types"].index(text["layer_types"][index]))
        shapes |= {f"model.language_model.layers.{index}.{name}": shape for name, shape in alike.items()
                   if re.match(r"self_attn\.[kv]_", name)}
    return {name: exact(torch.randn(shape) * 0.2).bfloat16() for name, shape in shapes.items()}


class RoutingMargins(TorchFunctionMode):
    """Finds, for each position, the least lead of a chosen expert or group over one that was left out."""

    def __init__(self) -> None:
        self.least = torch.full((POSITIONS,), torch.inf)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in (torch.topk, torch.Tensor.topk) and args[0].ndim == 2:
            ranked, chosen = args[0].sort(descending=True).values, result[0].shape[1]
            if chosen < ranked.shape[1]:
                self.least = self.least.minimum(ranked[:, chosen - 1] - ranked[:, chosen])
        return result


def draw_ids(model: PreTrainedModel) -> torch.Tensor:
    """Redraws tokens until no rounding error can change the choice of an expert."""
    ids = torch.randint(VOCAB, (POSITIONS,))
    for _ in range(1000):
        with RoutingMargins() as margins:
            logits_of(model, ids)
        close = margins.least < ROUTING_MARGIN
        if not close.any():
            return ids
        ids = torch.where(close, torch.randint(VOCAB, (POSITIONS,)), ids)
    raise RuntimeError("the router's scores are too close")


def write_folder(folder: Path, config: dict, tensors: Tensors) -> None:
    write_json(folder / "config.json", dict(sorted(config.items())))
    write_tensors(folder / "model.safetensors", tensors)


def write_resaved(out: Path, family: Family, work: Path, ids: torch.Tensor, logits: torch.Tensor) -> None:
    """The checkpoint after a load and a save, as fine-tuning leaves it. Its tensors are kept only if they are new."""
    is_wrapper_only = family.config["model_type"] in ("mistral3", "qwen3_vl")
    if family.config["model_type"] == "gemma4" and family.native_resave:
        wrapper = load(out)
        model = transformers.Gemma4ForCausalLM(wrapper.config.text_config)
        model.model.load_state_dict(wrapper.model.language_model.state_dict())
    else:
        model = load(out, None if is_wrapper_only else AutoModelForCausalLM)
    tensors = saved(model, work, family.native_resave)
    config = json.loads((work / "config.json").read_text())
    write_folder(work, config, tensors)
    assert distance(logits_of(load(work), ids), logits) < 1e-6
    write_json(out / "resaved/config.json", config)
    if not tensors.keys() <= load_file(out / "model.safetensors").keys():
        shutil.copy(work / "model.safetensors", out / "resaved")


def write_gguf(out: Path, family: Family, work: Path, converter: Converter) -> None:
    write_folder(work, without(family.config, "auto_map"), load_file(out / "model.safetensors"))
    letters_tokenizer(VOCAB, gemma=family.pre == "gemma4").save_pretrained(work)
    # transformers gives a dense Nemotron default expert settings, from which the converter writes a broken file.
    is_dense_nemotron = "-" in family.config.get("hybrid_override_pattern", "")
    converter.model(work, out / "model.gguf", family.pre, *family.options, raw_config=is_dense_nemotron)


def write_family(name: str, family: Family, work: Path, converter: Converter) -> None:
    start(name)
    out, config = FIXTURES / "families" / name, without(family.config, "quantization_config")
    shutil.rmtree(out, ignore_errors=True)
    write_json(work / "drawn/config.json", config)
    model = model_class(config)(AutoConfig.from_pretrained(work / "drawn", trust_remote_code=False)).float()
    randomize(model, family.distributions)
    # Qwen3.5 is published with fused experts, which transformers saves one by one.
    tensors = saved(model, work / "drawn", native=config["model_type"] == "qwen3_5_moe")
    tensors |= unused_tensors(config.get("text_config", config), tensors)
    scheme = family.config.get("quantization_config")
    stored, meant = pack(tensors, scheme) if scheme else (tensors, tensors)
    write_folder(out, family.config, stored)

    write_folder(work / "plain", config, meant)
    model = load(work / "plain")
    ids = draw_ids(model)
    logits = logits_of(model, ids)
    write_tensors(out / "expected.safetensors", dict(ids=ids.int(), logits=logits))
    rounding = distance(logits, logits_of(model.double(), ids))
    assert rounding < 2e-5, f"rounding alone moves the logits by {rounding}, too near the tests' tolerance"

    if not scheme:
        write_resaved(out, family, work / "resaved", ids, logits)
    if family.pre:
        write_gguf(out, family, work / name, converter)
    print(f"{name}: rounding {rounding:.1e}, largest logit {logits.abs().max():.1f}", flush=True)


def main() -> None:
    arguments = parse_arguments(__doc__)
    transformers.logging.set_verbosity_error()
    converter = Converter(arguments.llama_cpp)
    for name in arguments.names or FAMILIES:
        with tempfile.TemporaryDirectory() as work:
            write_family(name, FAMILIES[name], Path(work), converter)


if __name__ == "__main__":
    main()
