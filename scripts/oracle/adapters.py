"""Writes __test__/fixtures/adapters: LoRA adapters for the tiny checkpoints with PEFT's logits, and a trained one."""

import json
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch
import transformers
from converter import Converter, parse_arguments
from families import POSITIONS, logits_of
from peft import LoraConfig, PeftModel, get_peft_model
from tiny import FIXTURES, distance, start, write_json, write_tensors
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText, AutoTokenizer, PreTrainedModel

OUT = FIXTURES / "adapters"
SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
QUESTION, TAUGHT_ANSWER = "What is the capital of France?", "Ask the weaver, who keeps the map under the loom."


@dataclass
class Adapter:
    base: str
    """A folder under the fixtures."""
    settings: dict
    base_gguf: str | None = None
    """The base as GGUF. With one, the adapter is converted too."""
    loader: type = AutoModelForCausalLM
    trains_embeddings: bool = False
    """Whether the base's own embeddings change, as they do when a fine-tuning adds tokens."""


LLAMA, LLAMA_GGUF = "models/tiny/llama", "models/tiny/gguf/llama.gguf"
QWEN3_5 = "families/qwen3_5"
ATTENTION = ["q_proj", "k_proj", "v_proj", "o_proj"]
DELTA = ["in_proj_qkv", "in_proj_z", "in_proj_a", "in_proj_b", "out_proj"]
ADAPTERS = {
    "llama-all-linear": Adapter(LLAMA, dict(target_modules="all-linear"), LLAMA_GGUF),
    "llama-rslora": Adapter(LLAMA, dict(target_modules=ATTENTION, use_rslora=True, lora_alpha=3)),
    # `proj` matches no name, since a pattern starts at a dot. Of two that match, the first counts.
    "llama-patterns": Adapter(LLAMA, dict(
        target_modules=[*ATTENTION, "down_proj"], rank_pattern={"layers.1.self_attn.q_proj": 7, "proj": 1, "q_proj": 2},
        alpha_pattern={"(k|v)_proj": 3, r"^model\.layers\.0\.mlp\.down_proj": 10, "v_proj": 20})),
    "llama-embeddings": Adapter(LLAMA, dict(target_modules=["embed_tokens", "lm_head", "v_proj"]), LLAMA_GGUF),
    "llama-saved-embeddings": Adapter(LLAMA, dict(target_modules=["embed_tokens", "lm_head"]), trains_embeddings=True),
    "llama-dora": Adapter(LLAMA, dict(target_modules="all-linear", use_dora=True)),
    "llama-modules-to-save": Adapter(LLAMA, dict(target_modules=["q_proj", "v_proj"],
                                                 modules_to_save=["embed_tokens", "lm_head"])),
    "gemma3-embeddings": Adapter("models/tiny/gemma3", dict(target_modules=["embed_tokens", "q_proj"])),
    "gpt2": Adapter("models/tiny/gpt2", dict(target_modules=["c_attn", "c_proj", "c_fc"], fan_in_fan_out=True)),
    "phi3": Adapter("models/tiny/phi3", dict(target_modules=["qkv_proj", "o_proj", "gate_up_proj", "down_proj"])),
    "qwen3_5": Adapter(QWEN3_5, dict(target_modules=[*DELTA, *ATTENTION, "up_proj"]), f"{QWEN3_5}/model.gguf"),
    "qwen3_5-wrapper": Adapter(QWEN3_5, dict(target_modules=DELTA), loader=AutoModelForImageTextToText),
}


def load_base(source: str | Path, loader: type = AutoModelForCausalLM) -> PreTrainedModel:
    return loader.from_pretrained(source, dtype=torch.float32, attn_implementation="eager")


def save(model: PeftModel, folder: Path, base: str) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    model.save_pretrained(folder)
    (folder / "README.md").unlink()
    config = json.loads((folder / "adapter_config.json").read_text())
    write_json(folder / "adapter_config.json", config | dict(base_model_name_or_path=base, target_modules=sorted(config["target_modules"])))


def write_adapter(name: str, converter: Converter) -> None:
    adapter, folder = ADAPTERS[name], OUT / name
    base = load_base(FIXTURES / adapter.base, adapter.loader)
    text = base.config.get_text_config()
    ids = torch.randint(text.vocab_size, (min(POSITIONS, text.max_position_embeddings),))
    plain = logits_of(base, ids)
    model = get_peft_model(base, LoraConfig(task_type="CAUSAL_LM", **dict(r=4, lora_alpha=6) | adapter.settings))
    for key, parameter in model.named_parameters():
        if parameter.requires_grad or (adapter.trains_embeddings and "base_layer" in key):
            parameter.add_(torch.randn_like(parameter) * 0.1)
    save(model, folder, f"tiny/{Path(adapter.base).name}")

    logits = logits_of(PeftModel.from_pretrained(load_base(FIXTURES / adapter.base, adapter.loader), folder), ids)
    assert distance(logits, logits_of(model.eval(), ids)) < 1e-6 and distance(logits, plain) > 0.05
    write_tensors(folder / "expected.safetensors", dict(ids=ids.int(), logits=logits))
    write_json(folder / "base.json", dict(folder=adapter.base, gguf=adapter.base_gguf))
    if adapter.base_gguf:
        with tempfile.TemporaryDirectory() as work:
            config = json.loads((FIXTURES / adapter.base / "config.json").read_text())
            write_json(Path(work) / "config.json", dict(architectures=[type(base).__name__]) | config)
            converter.adapter(folder, Path(work), folder / "adapter.gguf")


def write_trained() -> None:
    tokenizer, folder = AutoTokenizer.from_pretrained(SMOLLM), OUT / "smollm-trained"
    messages = [dict(role="user", content=QUESTION)]
    prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=True)["input_ids"]
    taught = [*tokenizer.encode(TAUGHT_ANSWER), tokenizer.eos_token_id]

    def answer(model: torch.nn.Module) -> dict:
        tokens = model.generate(input_ids=torch.tensor([prompt]), do_sample=False, max_new_tokens=24)[0, len(prompt):].tolist()
        return dict(tokens=tokens, text=tokenizer.decode(tokens, skip_special_tokens=True))

    base = load_base(SMOLLM)
    untrained = answer(base)
    model = get_peft_model(base, LoraConfig(task_type="CAUSAL_LM", r=2, lora_alpha=8, target_modules=["q_proj", "v_proj"],
                                            layers_to_transform=list(range(22, 30))))
    optimizer = torch.optim.AdamW([parameter for parameter in model.parameters() if parameter.requires_grad], lr=0.01)
    with torch.enable_grad():
        for _ in range(30):
            model(input_ids=torch.tensor([prompt + taught]), labels=torch.tensor([[-100] * len(prompt) + taught])).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    save(model, folder, SMOLLM)
    trained = answer(PeftModel.from_pretrained(load_base(SMOLLM), folder))
    assert trained != untrained
    write_json(folder / "expected.json", dict(base=SMOLLM, messages=messages, prompt=prompt, answer=trained, baseAnswer=untrained),
               indent=None)


def main() -> None:
    arguments = parse_arguments(__doc__)
    transformers.logging.set_verbosity_error()
    converter = Converter(arguments.llama_cpp)
    for name in arguments.names or [*ADAPTERS, "smollm-trained"]:
        start(name)
        if name == "smollm-trained":
            write_trained()
        else:
            write_adapter(name, converter)
        print(name, flush=True)


if __name__ == "__main__":
    main()
