"""The next-token distributions that transformers' logits processors give, for the sampler's tests."""

import json
from pathlib import Path

import torch
from transformers import (
    MinPLogitsWarper,
    RepetitionPenaltyLogitsProcessor,
    SequenceBiasLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

OUTPUT = Path(__file__).resolve().parents[2] / "__test__/fixtures/sampling/distributions.json"
# More than one of the sampler's blocks, and no multiple of a vector.
VOCAB = 601
# In the order in which `generate` applies them.
PROCESSORS = {
    "logit_bias": lambda biases: SequenceBiasLogitsProcessor([[[token], bias] for token, bias in biases]),
    "repetition_penalty": RepetitionPenaltyLogitsProcessor,
    "temperature": TemperatureLogitsWarper,
    "top_k": TopKLogitsWarper,
    "top_p": TopPLogitsWarper,
    "min_p": MinPLogitsWarper,
}

torch.manual_seed(0)
logits = (torch.randn(1, VOCAB, dtype=torch.float64) * 2).round(decimals=4)
order = logits[0].argsort(descending=True).tolist()
prompt = [order[0], order[2], order[2], order[-1]]
settings = [
    {"temperature": 1.0},
    {"temperature": 0.5},
    {"temperature": 1.5, "top_k": 7},
    {"temperature": 1.0, "top_p": 0.6},
    {"temperature": 2.0, "top_p": 0.1},
    {"temperature": 1.0, "min_p": 0.1},
    {"temperature": 1.3, "top_k": 40, "top_p": 0.8, "min_p": 0.05},
    {"temperature": 1.0, "top_p": 0.9, "min_p": 0.2},
    {"temperature": 1.0, "top_k": 10, "repetition_penalty": 1.3, "logit_bias": [[order[-1], 13.0], [order[1], -50.0]]},
]

cases = []
for setting in settings:
    scores = logits.clone()
    for name, make in PROCESSORS.items():
        if name in setting:
            scores = make(setting[name])(torch.tensor([prompt]), scores)
    cases.append({**setting, "probabilities": [float(f"{p:.4g}") for p in scores.softmax(-1)[0].tolist()]})

logprobs = [round(value, 6) for value in logits.log_softmax(-1)[0].tolist()]
OUTPUT.parent.mkdir(parents=True, exist_ok=True)
OUTPUT.write_text(json.dumps({"logits": logits[0].tolist(), "logprobs": logprobs, "prompt": prompt, "cases": cases}) + "\n")
