"""Writes __test__/fixtures/models/gpt2.json: greedy tokens of GPT-2 and distilgpt2, and GPT-2's perplexity."""

import json
from pathlib import Path

import gguf
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

OUT = Path(__file__).parents[2] / "__test__/fixtures/models"
PROMPT, NEW_TOKENS = "The future of AI", 40
WINDOWS, WINDOW = 4, 512


def greedy(model, tokenizer):
    prompt = tokenizer(PROMPT, return_tensors="pt")
    tokens = model.generate(**prompt, do_sample=False, max_new_tokens=NEW_TOKENS)[0, prompt.input_ids.shape[1]:]
    return dict(tokens=tokens.tolist(), text=tokenizer.decode(tokens))


def perplexity(model, windows):
    return torch.stack([model(ids[None], labels=ids[None]).loss for ids in windows]).mean().exp().item()


def round_to_q4_0(rows):
    kind = gguf.GGMLQuantizationType.Q4_0
    rows.copy_(torch.tensor(gguf.dequantize(gguf.quantize(rows.contiguous().numpy(), kind), kind)))


def main():
    torch.set_grad_enabled(False)
    result = dict(prompt=PROMPT, greedy={})
    for name in ("distilbert/distilgpt2", "openai-community/gpt2"):
        model, tokenizer = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32), AutoTokenizer.from_pretrained(name)
        result["greedy"][name] = greedy(model, tokenizer)

    ids = tokenizer((OUT / "opticks.txt").read_text(), return_tensors="pt").input_ids[0]
    windows = ids[: WINDOWS * WINDOW].view(WINDOWS, WINDOW)
    scores = dict(f32=perplexity(model, windows))
    for name, weight in model.named_parameters():
        if ".c_" in name and weight.ndim == 2:
            round_to_q4_0(weight.T)
    scores["q4_0Layers"] = perplexity(model, windows)
    round_to_q4_0(model.lm_head.weight)
    scores["q4_0"] = perplexity(model, windows)
    result.update(windows=WINDOWS, window=WINDOW, perplexity=scores)
    (OUT / "gpt2.json").write_text(json.dumps(result) + "\n")


if __name__ == "__main__":
    main()
