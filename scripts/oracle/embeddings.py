"""Writes __test__/fixtures/embeddings: tiny encoders, and sentence-transformers' vectors for them and for real models."""

import json
import shutil
import string
import tempfile
from pathlib import Path

import torch
import transformers
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Dense, Normalize, Pooling, Transformer

OUT = Path(__file__).resolve().parents[2] / "__test__/fixtures/embeddings"
REAL_MODELS = ["sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"]
WIDTH = 32
TEXTS = [
    "The cat sits on the mat.",
    "A feline rests on a rug.",
    "query: how do interest rates affect inflation?",
    "",
    "  Spaces\taround,\r\nand CAPITALS.  ",
    "Déjà vu à Zürich: 你好, мир 🦙",
    "a [SEP] typed in the text",
    " ".join(f"Sentence number {number} is past the length limit." for number in range(90)),
]


def tokenizer():
    characters = string.ascii_letters + string.digits + ".,:?"
    pieces = ["[UNK]", "[PAD]", "[CLS]", "[SEP]", "[MASK]", "the", *characters, *(f"##{each}" for each in characters)]
    return transformers.BertTokenizer(vocab={piece: id for id, piece in enumerate(pieces)}, do_lower_case=False)


def randomize(module):
    """At the default initialisation attention is nearly uniform and biases are zero, which hides mistakes."""
    for name, parameter in module.named_parameters():
        is_scale = "norm.weight" in name.lower()
        parameter.data = torch.randn_like(parameter) * 0.25 + float(is_scale)


def build(name, config, pooling, after=(), prompt=None, **settings):
    with tempfile.TemporaryDirectory() as folder:
        transformers.AutoModel.from_config(config).save_pretrained(folder)
        tokenizer().save_pretrained(folder)
        modules = [Transformer(folder, **settings), Pooling(WIDTH, **pooling), *after]
        prompts = {"prompts": {"query": prompt}, "default_prompt_name": "query"} if prompt else {}
        model = SentenceTransformer(modules=modules, device="cpu", **prompts)
        randomize(model)
        model.save(str(OUT / name), create_model_card=False)
    return expected(SentenceTransformer(str(OUT / name), device="cpu"), digits=6)


def expected(model, digits):
    prompt = model.prompts.get(model.default_prompt_name) or ""
    texts = [prompt + text for text in TEXTS]
    ids = model.tokenizer(texts, truncation=True, max_length=model.max_seq_length)["input_ids"]
    vectors = [[round(value, digits) for value in vector] for vector in model.encode(TEXTS).tolist()]
    return {"maxTokens": model.max_seq_length, "tokens": [len(each) for each in ids], "vectors": vectors}


def write(name, models):
    (OUT / name).write_text(json.dumps({"texts": TEXTS, "models": models}, separators=(",", ":")) + "\n")


def main():
    torch.manual_seed(0)
    shutil.rmtree(OUT, ignore_errors=True)
    common = {"vocab_size": len(tokenizer()), "max_position_embeddings": 72, "pad_token_id": 1}
    bert = {**common, "hidden_size": WIDTH, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
    distilbert = transformers.DistilBertConfig(**common, dim=WIDTH, hidden_dim=64, n_layers=2, n_heads=2)
    every_mode = ["max", "mean_sqrt_len_tokens", "weightedmean", "lasttoken", "cls"]
    write(
        "tiny.json",
        {
            "bert": build(
                "bert", transformers.BertConfig(**bert), {"pooling_mode": "mean"}, [Normalize()], max_seq_length=48
            ),
            "roberta": build(
                "roberta",
                transformers.XLMRobertaConfig(**bert, type_vocab_size=1, layer_norm_eps=1e-5, hidden_act="gelu_new"),
                {"pooling_mode": "cls"},
                [Dense(WIDTH, 20), Dense(20, 12, bias=False, activation_function=torch.nn.Identity())],
                max_seq_length=70,
            ),
            "distilbert": build(
                "distilbert", distilbert, {"pooling_mode": every_mode, "include_prompt": False}, prompt="the query: "
            ),
        },
    )
    write("real.json", {name: expected(SentenceTransformer(name, device="cpu"), digits=5) for name in REAL_MODELS})


if __name__ == "__main__":
    main()
