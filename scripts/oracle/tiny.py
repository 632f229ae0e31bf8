"""Random weights and small vocabularies for tiny checkpoints."""

import json
import re
import string
import zlib
from pathlib import Path

import torch
from safetensors.torch import save_file
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

FIXTURES = Path(__file__).resolve().parents[2] / "__test__/fixtures"
Tensors = dict[str, torch.Tensor]

# Mean and deviation, by the first pattern that a tensor's name has. Slow decays let a recurrent state reach far back.
DISTRIBUTIONS = {
    r"A_log|dt_bias": (-1.0, 0.7),
    r"expert_bias|e_score_correction_bias": (0.0, 0.1),
    r"sinks": (1.0, 1.0),
    r"conv(1d)?\.weight": (0.0, 0.5),
    r"layer_scalar": (0.8, 0.1),
    r"(?i)(norm\w*|_ln)\.weight|scale$|\.D$": (1.0, 0.25),
    r"": (0.0, 0.2),
}


def start(name: str) -> None:
    """Seeds by name, so that a fixture does not change when another is added."""
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    torch.manual_seed(zlib.crc32(name.encode()))


def exact(values: torch.Tensor) -> torch.Tensor:
    """Rounds to values that both BF16 and F16 hold."""
    return ((values * 128).round() / 128).bfloat16().float()


def randomize(module: torch.nn.Module, distributions: dict[str, tuple[float, float]] | None = None) -> None:
    """Draws buffers too. At the default initialisation attention is nearly uniform, which hides mistakes."""
    table = [*(distributions or {}).items(), *DISTRIBUTIONS.items()]
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            mean, deviation = next(entry for pattern, entry in table if re.search(pattern, name))
            tensor.copy_(exact(torch.randn(tensor.shape) * deviation + mean))


def write_json(path: Path, value: object, indent: int | None = 2) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=indent, ensure_ascii=False) + "\n", encoding="utf-8")


def write_tensors(path: Path, tensors: Tensors) -> None:
    save_file({name: tensor.contiguous().clone() for name, tensor in tensors.items()}, path, metadata={"format": "pt"})


def distance(actual: torch.Tensor, expected: torch.Tensor) -> float:
    """The tests' measure: the largest error, as a share of its position's largest logit."""
    return ((actual - expected).abs().amax(-1) / expected.abs().amax(-1)).max().item()


def bpe(specials: list[str], alphabet: list[str], words: list[str], **options: object) -> Tokenizer:
    """Special tokens, then the alphabet, then the merges that build each word from its left."""
    merges = list(dict.fromkeys((word[:end], word[end]) for word in words for end in range(1, len(word))))
    pieces = [*specials, *alphabet, *map("".join, merges)]
    tokenizer = Tokenizer(models.BPE({piece: id for id, piece in enumerate(pieces)}, merges, **options))
    tokenizer.add_special_tokens(specials)
    return tokenizer


def byte_level(specials: list[str], alphabet: list[str], words: list[str]) -> Tokenizer:
    tokenizer = bpe(specials, alphabet, words)
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    return tokenizer


def gemma_style(specials: list[str], alphabet: list[str], words: list[str]) -> Tokenizer:
    tokenizer = bpe(specials, alphabet, words, unk_token="<unk>", byte_fallback=True, fuse_unk=True)
    tokenizer.normalizer = normalizers.Replace(" ", "▁")
    tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    return tokenizer


def letters_tokenizer(size: int, gemma: bool = False) -> PreTrainedTokenizerFast:
    """`size` tokens, for checkpoints whose tests give ids: the converter needs a vocabulary."""
    characters = list(string.ascii_lowercase + ".,?" + string.digits + string.ascii_uppercase)
    if gemma:
        specials = ["<pad>", "<bos>", "<eos>", "<unk>", "<mask>", "<|turn>", "<turn|>"]
        tokenizer = gemma_style(specials, ["▁", "\n", *characters][: size - len(specials) - 3], ["▁the"])
    else:
        specials = ["<|pad|>", "<|begin|>", "<|endoftext|>", "<|im_start|>", "<|im_end|>", "[gMASK]", "<|user|>", "<|observation|>"]
        tokenizer = byte_level(specials, ["Ġ", "Ċ", *characters][: size - len(specials) - 3], ["Ġthe"])
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token=specials[0], bos_token=specials[1], eos_token=specials[2])
