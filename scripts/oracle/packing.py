"""Stores weights as quantized checkpoints do. Each function returns the stored tensors and the values that they mean."""

import torch
from tiny import Tensors
from transformers.integrations.mxfp4 import convert_moe_packed_tensors


def pack(tensors: Tensors, scheme: dict) -> tuple[Tensors, Tensors]:
    stored, meant = {}, dict(tensors)
    for name, tensor in tensors.items():
        if scheme["quant_method"] == "mxfp4" and name.endswith("_proj"):
            parts, meant[name] = mxfp4(name, tensor)
        elif scheme["quant_method"] != "mxfp4" and name.endswith("_proj.weight") and "vision" not in name:
            parts, meant[name] = fp8(name, tensor.float(), scheme)
        else:
            parts = {name: tensor}
        stored |= parts
    return stored, meant


def mxfp4(name: str, like: torch.Tensor) -> tuple[Tensors, torch.Tensor]:
    """Random codes, at about the size of `like`, which is [expert, in, out]."""
    experts, inputs, outputs = like.shape
    blocks = torch.randint(256, (experts, outputs, inputs // 32, 16), dtype=torch.uint8)
    exponent = 127 + int((like.float().std() / 4).log2().round())
    scales = torch.randint(exponent - 1, exponent + 2, blocks.shape[:-1], dtype=torch.uint8)
    values = convert_moe_packed_tensors(blocks, scales, dtype=torch.float32)
    assert values.shape == like.shape
    return {f"{name}_blocks": blocks, f"{name}_scales": scales}, values


def fp8(name: str, weight: torch.Tensor, scheme: dict) -> tuple[Tensors, torch.Tensor]:
    by_channel = scheme["quant_method"] == "compressed-tensors"
    block = (1, weight.shape[1]) if by_channel else scheme["weight_block_size"] or weight.shape
    largest = torch.nn.functional.max_pool2d(weight.abs()[None], tuple(block), ceil_mode=True)[0]
    # Neighbouring scales differ widely, so that taking the wrong one shows.
    scales = largest / 448 * (1.01 + 3 * torch.rand(largest.shape))
    scales = scales if scheme.get("weight_block_size") else scales.bfloat16()
    spread = scales.float().repeat_interleave(block[0], 0).repeat_interleave(block[1], 1)[: weight.shape[0], : weight.shape[1]]
    codes = (weight / spread).to(torch.float8_e4m3fn)
    if by_channel:
        extras = {f"{name}_scale": scales}
    elif scheme["weight_block_size"]:
        extras = {f"{name}_scale_inv": scales}
    else:
        extras = {f"{name}_scale_inv": scales.reshape(()),
                  name.replace(".weight", ".activation_scale"): torch.tensor(0.03, dtype=torch.bfloat16)}
    return {name: codes, **extras}, codes.float() * spread
