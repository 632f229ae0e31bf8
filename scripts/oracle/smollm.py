"""Writes __test__/fixtures/models/smollm.json: logits and a greedy chat answer of SmolLM2, a trained Llama."""

import json
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

OUT = Path(__file__).parents[2] / "__test__/fixtures/models"
NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
LENGTH, STRIDE, TOP = 1024, 16, 8
MESSAGES = [
    {"role": "user", "content": "What is the capital of France?"},
    {"role": "assistant", "content": "Paris."},
    {"role": "user", "content": "Describe it in two sentences."},
]


def main() -> None:
    torch.set_grad_enabled(False)
    model = AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(NAME)

    prompt = tokenizer.apply_chat_template(MESSAGES, add_generation_prompt=True, return_dict=True, return_tensors="pt")
    answer = model.generate(**prompt, do_sample=False, max_new_tokens=200)[0, prompt.input_ids.shape[1]:]
    assert answer[-1] == tokenizer.eos_token_id
    chat = dict(messages=MESSAGES, ids=prompt.input_ids[0].tolist(), text=tokenizer.decode(answer[:-1]))

    ids = tokenizer((OUT / "opticks.txt").read_text(), return_tensors="pt").input_ids[:, :LENGTH]
    best = model(ids).logits[0, STRIDE - 1::STRIDE].topk(TOP)
    logits = [[round(value, 5) for value in row] for row in best.values.tolist()]
    result = dict(name=NAME, chat=chat, ids=ids[0].tolist(), stride=STRIDE, top=best.indices.tolist(), logits=logits)
    (OUT / "smollm.json").write_text(json.dumps(result, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
