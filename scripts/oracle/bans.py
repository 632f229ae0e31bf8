"""Writes __test__/fixtures/sampling/bans.json: transformers' greedy tokens under the settings that rule tokens out."""

import json
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM

FIXTURES = Path(__file__).resolve().parents[2] / "__test__/fixtures"
FOLDER, PROMPT = "models/tiny/llama", [5, 9, 5, 9, 5]


def main():
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / FOLDER, dtype=torch.float32)
    model.generation_config.eos_token_id = None

    def generate(**settings):
        tokens = model.generate(torch.tensor([PROMPT]), max_new_tokens=24, do_sample=False, **settings)[0, len(PROMPT) :].tolist()
        return tokens[:-1] if tokens[-1] == settings.get("eos_token_id") else tokens

    plain = generate()
    settings = [
        {"suppress_tokens": plain[1:3]},
        {"begin_suppress_tokens": plain[:2]},
        {"bad_words_ids": [plain[2:4], [PROMPT[-1], plain[0]]]},
        {"no_repeat_ngram_size": 1},
        {"eos_token_id": plain[1], "min_new_tokens": 4},
        {"eos_token_id": plain[1], "bad_words_ids": [[plain[1]], [0, 0]]},
    ]
    cases = [[each, generate(**each)] for each in settings]
    assert all(tokens != plain for _, tokens in cases), "a setting has no effect"
    (FIXTURES / "sampling/bans.json").write_text(json.dumps({"folder": FOLDER, "prompt": PROMPT, "cases": cases}) + "\n")


if __name__ == "__main__":
    main()
