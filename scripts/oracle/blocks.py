"""Expected values for tokenloom/nn, from PyTorch and transformers. Writes __test__/fixtures/nn."""

import json
from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from transformers import LlamaConfig, LlamaForCausalLM
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding, apply_rotary_pos_emb

OUT = Path(__file__).parents[2] / "__test__/fixtures/nn"


def visible(length, causal=True, window=None, sinks=0, blockSize=None, blocks=None):
    """The masks of the API, written from their definitions."""
    i, j = torch.arange(length)[:, None], torch.arange(length)[None, :]
    seen = torch.ones(length, length, dtype=torch.bool)
    if window:
        seen &= (i - j).abs() < window
    if blockSize:
        behind = i // blockSize - j // blockSize
        seen &= (behind >= 0) & (behind < blocks)
    seen |= j < sinks
    return seen & (j <= i) if causal else seen


def additive(seen):
    return torch.zeros(seen.shape).masked_fill(~seen, -torch.inf)


def operations(tensors):
    """Each case is a method, its arguments and its result; a string names a tensor."""
    cases = []

    def keep(tensor):
        tensors[f"op{len(tensors)}"] = tensor.float()
        return f"op{len(tensors) - 1}"

    def case(method, x, args, expected):
        args = [{"tensor": keep(arg)} if torch.is_tensor(arg) else arg for arg in args]
        cases.append({"method": method, "input": keep(x), "args": args, "expected": keep(expected)})

    r = torch.randn
    for left, right in [((2, 3, 5), (2, 3, 5)), ((2, 3, 5), (5,)), ((3, 1), (2, 1, 4)), ((), (3,)), ((0, 3), (1, 3))]:
        a, b = r(left), r(right).abs() + 0.5
        for method in ["add", "sub", "mul", "div"]:
            case(method, a, [b], getattr(torch, method)(a, b))
    for left, right in [((17, 33), (33, 35)), ((1, 1), (1, 1)), ((2, 3, 9, 20), (20, 7)), ((12, 4, 5), (12, 5, 3)),
                        ((2, 1, 4, 5), (3, 5, 6)), ((4, 5), (2, 5, 3)), ((7,), (7,)), ((7,), (2, 7, 3)),
                        ((2, 3, 7), (7,)), ((3, 0), (0, 2)), ((0, 3), (3, 2))]:
        a, b = r(left), r(right)
        case("matmul", a, [b], a @ b)
    x = r(2, 3, 19, 2) * 3
    for first, second in [(0, 1), (0, 3), (1, 2), (-1, -2), (2, 0), (1, 1)]:
        case("transpose", x, [first, second], x.transpose(first, second))
    case("reshape", x, [[-1, 38]], x.reshape(-1, 38))
    case("slice", x, [2, 3, 11], x[:, :, 3:11])
    case("slice", x, [-1, -1], x[..., -1:])
    case("slice", x, [0, 1, 99], x[1:99])
    case("slice", x, [1, 2, 1], x[:, 2:1])
    for axis in [0, 2, -1]:
        case("softmax", x * 20, [axis], (x * 20).softmax(axis))
        case("max", x, [axis], x.amax(axis))
        for method in ["sum", "mean", "argmax"]:
            case(method, x, [axis], getattr(x, method)(axis))
    case("mean", x, [1, {"keepDims": True}], x.mean(1, keepdim=True))
    for method in ["sum", "mean", "max", "argmax"]:
        case(method, x, [], getattr(x, method)())
    odd = torch.tensor([[1, torch.nan, 3], [-torch.inf, 0, 0], [-torch.inf] * 3, [5, torch.inf, torch.inf]])
    for method in ["softmax", "sum", "argmax"]:
        case(method, odd, [1], getattr(odd, method)(1))
    case("max", odd, [1], odd.amax(1))
    for name, y in [("relu", F.relu(x)), ("silu", F.silu(x)), ("gelu", F.gelu(x)),
                    ("gelu_tanh", F.gelu(x, approximate="tanh"))]:
        case("activate", x, [name], y)
    return cases


def rotate(x, theta, offset=0):
    config = LlamaConfig(hidden_size=x.shape[-1], num_attention_heads=1, rope_parameters={
        "rope_type": "default", "rope_theta": theta})
    cos, sin = LlamaRotaryEmbedding(config)(x, torch.arange(offset, offset + x.shape[-2])[None])
    return apply_rotary_pos_emb(x, x, cos, sin)[0]


def layers(t):
    x = t["x"] = torch.randn(2, 37, 24) + 0.5
    t["norm.weight"], t["norm.bias"] = torch.randn(24), torch.randn(24)
    t["rms"] = F.rms_norm(x, [24], t["norm.weight"], 0.01)
    t["layer_norm"] = F.layer_norm(x, [24], t["norm.weight"], t["norm.bias"])
    t["rope.x"] = torch.randn(2, 2, 5, 40)
    t["rope"], t["rope.offset"] = rotate(t["rope.x"], 500.0), rotate(t["rope.x"], 500.0, 1000)

    shapes = {"gate": (24, 50), "up": (24, 50), "down": (50, 9), "wq": (24, 40), "wk": (24, 20), "wv": (24, 20),
              "wo": (40, 9), "wk.full": (24, 40), "wv.full": (24, 40)}
    t.update({name: torch.randn(shape) * 0.25 for name, shape in shapes.items()})
    t["swiglu"] = F.silu(x @ t["gate"]) * (x @ t["up"]) @ t["down"]
    t["geglu"] = F.gelu(x @ t["gate"], approximate="tanh") * (x @ t["up"]) @ t["down"]
    t["standard"] = F.gelu(x @ t["up"]) @ t["down"]

    def attention(mask, rope=True, kv=""):
        q, k, v = ((x @ t[name]).unflatten(-1, (-1, 10)).transpose(1, 2) for name in ["wq", "wk" + kv, "wv" + kv])
        if rope:
            q, k = rotate(q, 500.0), rotate(k, 500.0)
        return F.scaled_dot_product_attention(q, k, v, mask, enable_gqa=True).transpose(1, 2).flatten(2) @ t["wo"]

    t["mha.plain"] = attention(visible(37), rope=False, kv=".full")
    t["mha.causal"], t["mha.full"] = attention(visible(37)), attention(None)
    t["mha.window"], t["mha.both_ways"] = attention(visible(37, window=5)), attention(visible(37, False, 5))
    t["bias.heads"] = torch.randn(1, 4, 37, 37)
    t["mha.bias"] = attention(t["bias.heads"])
    t["bias.padding"] = additive(torch.arange(37) >= torch.tensor([0, 6])[:, None, None])
    t["mha.padding"] = attention(t["bias.padding"][:, None] + additive(visible(37)))

    t["q"], t["k"], t["v"] = torch.randn(1, 4, 70, 6) * 2, torch.randn(1, 2, 70, 6), torch.randn(1, 2, 70, 6)
    masks = [dict(causal=causal, **rule) for causal in [True, False] for rule in [
        dict(window=1), dict(window=33), dict(window=9, sinks=3), dict(window=2, sinks=40),
        dict(blockSize=16, blocks=2), dict(blockSize=9, blocks=1)]]
    for index, mask in enumerate(masks):
        seen = visible(70, **mask)
        t[f"sparse{index}"] = F.scaled_dot_product_attention(t["q"], t["k"], t["v"], seen, enable_gqa=True)
        mask["nnz"] = int(seen.sum())
    return masks


def llama(tensors):
    """A tiny Llama under each value of the `attention` load option."""
    config = LlamaConfig(vocab_size=48, hidden_size=32, intermediate_size=48, num_hidden_layers=2,
                         num_attention_heads=4, num_key_value_heads=2, max_position_embeddings=4096,
                         rms_norm_eps=1e-5, attn_implementation="eager")
    model = LlamaForCausalLM(config)
    for name, weight in model.named_parameters():
        weight.copy_(1 + 0.3 * torch.randn_like(weight) if "norm" in name else 0.25 * torch.randn_like(weight))
    model.half().save_pretrained(OUT / "llama")
    (OUT / "llama/generation_config.json").unlink()
    # Loaded again, because half() also rounded the RoPE frequencies.
    model = LlamaForCausalLM.from_pretrained(OUT / "llama", dtype=torch.float32, attn_implementation="eager")

    def logits(ids, rule):
        return model(torch.tensor([ids]), attention_mask=additive(visible(len(ids), **rule))[None, None]).logits[0]

    ids, runs = torch.randint(3, 48, (130,)).tolist(), []
    for index, rule in enumerate([{}, {"window": 8}, {"window": 40, "sinks": 4}, {"window": 5, "sinks": 35},
                                  {"blockSize": 12, "blocks": 2}]):
        tensors[f"logits{index}"] = logits(ids, rule)
        text = ids[:50]
        for _ in range(100):
            best = logits(text, rule)[-1].topk(2)
            if best.values[0] - best.values[1] < 1e-3:
                break  # Too close for another order of sums to agree.
            text.append(int(best.indices[0]))
        runs.append({"attention": rule, "greedy": text[50:]})
    return {"ids": ids, "promptLength": 50, "runs": runs}


def main():
    torch.manual_seed(0)
    OUT.mkdir(parents=True, exist_ok=True)
    tensors = {}
    cases = {"operations": operations(tensors), "masks": layers(tensors), "llama": llama(tensors)}
    save_file({name: tensor.contiguous().clone() for name, tensor in tensors.items()}, OUT / "expected.safetensors")
    (OUT / "cases.json").write_text(json.dumps(cases) + "\n")
    values = torch.tensor([[1, 0, 3], [-2, 5, 96]])
    kinds = ["float64", "float16", "bfloat16", "int64", "int32", "int16", "int8"]
    mixed = {kind: values.to(getattr(torch, kind)) for kind in kinds}
    mixed.update(bool=values > 0, scalar=torch.tensor(2.5), empty=torch.zeros(0, 4))
    save_file(mixed, OUT / "types.safetensors")


if __name__ == "__main__":
    with torch.no_grad():
        main()
