"""Writes __test__/fixtures/retrieval: sentence-transformers' results for tiny and real embedders and rerankers."""

import base64
import json
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import tiny_tokenizers
import torch
import transformers
from converter import Converter, parse_arguments
from family_configs import FULL, QWEN3, SLIDING, named, without
from sentence_transformers import CrossEncoder, SentenceTransformer
from tiny import FIXTURES, exact, randomize, start, write_json, write_tensors
from transformers import AutoConfig, AutoTokenizer

OUT = FIXTURES / "retrieval"
WIDTH = 32
LENGTH = 160
"""Enough for the farthest of MPNet's buckets. It is also the context length, the only limit that GGUF states."""
IN_F32 = dict(device="cpu", model_kwargs=dict(dtype=torch.float32, attn_implementation="eager"))
# Large biases and values would give all texts nearly the same vector.
ENCODER_WEIGHTS = {r"relative_attention_bias": (0.0, 1.5), r"bias$": (0.0, 0.05), r"word_embeddings": (0.0, 0.6),
                   r"query|key": (0.0, 0.3), r"value": (0.0, 0.12)}


def numbered(count: int, sentence: str = "Sentence number {} is past the length limit.") -> str:
    return " ".join(sentence.format(number) for number in range(count))


TEXTS = ["The cat sits on the mat.", "How do interest rates affect inflation, and why?", "",
         "  Spaces\taround,\r\nand CAPITALS.  ", "Déjà vu, ﬁne: 你好 🦙", numbered(60)]
DOCUMENTS = ["The cat sits on the mat.", "Rates rose in March.", "", "Déjà vu: a cat is on the roof", numbered(70)]
# With the last document, the short query leaves one text to cut and the long one both.
QUERIES = ["Where is the cat?", numbered(41, "Is the cat on mat {}?")]


@dataclass
class Checkpoint:
    config: dict
    vocabulary: Callable[[Path], None]
    pre: str | None = None
    """The GGUF file's pre-tokenizer. Without one there is no GGUF file."""
    pooling: str | None = None
    """A checkpoint without pooling is a reranker."""
    dense: tuple[int, ...] = ()
    normalize: bool = True
    prompts: dict[str, str] = field(default_factory=dict)
    length: int = LENGTH
    edit: Callable[[Path], None] = lambda folder: None
    """Changes the folder before the reference reads it."""


def update(path: Path, **changes: object) -> None:
    write_json(path, json.loads(path.read_text(encoding="utf-8")) | changes)


def save_truncate_dim(folder: Path) -> None:
    update(folder / "config_sentence_transformers.json", truncate_dim=12)


def truncate_on_the_left(folder: Path) -> None:
    update(folder / "tokenizer_config.json", truncation_side="left")


def use_roberta_config(folder: Path) -> None:
    (folder / "sentence_bert_config.json").unlink()
    write_json(folder / "sentence_roberta_config.json", dict(max_seq_length=24, do_lower_case=False))


def drop_pooling_mode(folder: Path) -> None:
    write_json(folder / "1_Pooling/config.json", dict(word_embedding_dimension=WIDTH))


SIZES = dict(hidden_size=WIDTH, intermediate_size=64, num_hidden_layers=2, num_attention_heads=2, max_position_embeddings=LENGTH)
BERT = dict(SIZES, hidden_act="gelu", layer_norm_eps=0.01, type_vocab_size=2, pad_token_id=0, position_embedding_type="absolute")
ROBERTA = dict(BERT, max_position_embeddings=LENGTH + 2, type_vocab_size=1, bos_token_id=0, pad_token_id=1, eos_token_id=2)
MPNET = dict(without(ROBERTA, "type_vocab_size", "position_embedding_type"), relative_attention_num_buckets=32)
MODERNBERT = dict(SIZES, num_hidden_layers=4, intermediate_size=32, hidden_activation="gelu", norm_eps=0.01, layer_norm_eps=0.01,
                  norm_bias=False, attention_bias=False, mlp_bias=False, global_attn_every_n_layers=3, local_attention=16,
                  global_rope_theta=2000.0, local_rope_theta=100.0, position_embedding_type="absolute", classifier_bias=False,
                  classifier_activation="gelu", classifier_pooling="mean", pad_token_id=0, bos_token_id=2, cls_token_id=2,
                  eos_token_id=3, sep_token_id=3)
NOMIC = named("nomic_bert", "NomicBertModel", SIZES, hidden_act="silu", layer_norm_eps=0.01, type_vocab_size=2, pad_token_id=0,
              head_dim=16, rope_parameters=dict(rope_type="default", rope_theta=300.0))
# The same model as its own code spells it. transformers cannot read this.
NOMIC_ORIGINAL = named(
    "nomic_bert", "NomicBertModel", {}, n_embd=WIDTH, n_inner=64, n_layer=2, n_head=2, n_positions=8192, max_trained_positions=2048,
    activation_function="swiglu", layer_norm_epsilon=0.01, type_vocab_size=2, causal=False, prenorm=False, parallel_block=False,
    qkv_proj_bias=False, mlp_fc1_bias=False, mlp_fc2_bias=False, use_rms_norm=False, rotary_emb_base=300, rotary_emb_fraction=1.0,
    rotary_emb_interleaved=False, rotary_emb_scale_base=None, rotary_scaling_factor=None, scale_attn_weights=True,
    scale_attn_by_inverse_layer_idx=False, pad_vocab_size_multiple=1, use_flash_attn=True,
    auto_map=dict(AutoConfig="nomic-ai/nomic-bert-2048--configuration_hf_nomic_bert.NomicBertConfig",
                  AutoModel="nomic-ai/nomic-bert-2048--modeling_hf_nomic_bert.NomicBertModel"))
# The converter does not write the layer types, and llama.cpp takes every sixth layer to be global.
GEMMA = named("gemma3_text", "Gemma3TextModel", SIZES, num_hidden_layers=6, intermediate_size=32, num_key_value_heads=1, head_dim=16,
              query_pre_attn_scalar=16, layer_types=[SLIDING] * 5 + [FULL], _sliding_window_pattern=6, sliding_window=16,
              use_bidirectional_attention=True, hidden_activation="gelu_pytorch_tanh", rms_norm_eps=0.01, rope_theta=2000.0,
              rope_local_base_freq=100.0, rope_scaling=None, attn_logit_softcapping=None, final_logit_softcapping=None,
              pad_token_id=0, eos_token_id=1, bos_token_id=2)
QWEN = dict(without(QWEN3, "pad_token_id"), tie_word_embeddings=True, bos_token_id=0, eos_token_id=0)

INSTRUCTION = "Given a web search query, retrieve relevant passages that answer the query"
RERANK_HEAD = ("<|im_start|>system\nJudge whether the Document meets the requirements based on the Query and the Instruct provided. "
               'Note that the answer can only be "yes" or "no".<|im_end|>\n<|im_start|>user\n')
RERANK_TAIL = "<|im_end|>\n<|im_start|>assistant\n<think>\n\n</think>\n\n"


def rerank_body(query: str, document: str) -> str:
    return f"<Instruct>: {INSTRUCTION}\n<Query>: {query}\n<Document>: {document}"


def add_rerank_modules(folder: Path) -> None:
    """The files by which sentence-transformers knows the prompt and the two tokens of a Qwen3 reranker."""
    query, document = (f'{{{{ messages | selectattr("role", "eq", "{role}") | map(attribute="content") | first }}}}'
                       for role in ("query", "document"))
    # Jinja drops a template's last line break.
    (folder / "chat_template.jinja").write_text(RERANK_HEAD + rerank_body(query, document) + RERANK_TAIL + "\n")
    with tempfile.TemporaryDirectory() as saved:
        CrossEncoder(str(folder), **IN_F32).save(saved, create_model_card=False)
        own = shutil.ignore_patterns("model.safetensors", "generation_config.json", "tokenizer*")
        config = (folder / "config.json").read_bytes()
        shutil.copytree(saved, folder, ignore=own, dirs_exist_ok=True)
        (folder / "config.json").write_bytes(config)


def reranker(model_type: str, family: str, config: dict, **changes: object) -> dict:
    return named(model_type, f"{family}ForSequenceClassification", config, id2label={"0": "LABEL_0"}, label2id={"LABEL_0": 0}, **changes)


SMALL_BERT = Checkpoint(named("bert", "BertModel", BERT, num_hidden_layers=1), tiny_tokenizers.bert, pooling="cls")
NOMIC_EMBED = Checkpoint(NOMIC, tiny_tokenizers.bert, pooling="mean", normalize=False,
                         prompts=dict(query="search_query: ", document="search_document: "))
CHECKPOINTS = {
    "qwen3-embedding": Checkpoint(dict(QWEN, max_position_embeddings=LENGTH), tiny_tokenizers.qwen3_embedding, "qwen2", "lasttoken",
                                  prompts=dict(query=f"Instruct: {INSTRUCTION}\nQuery:", document="")),
    "embeddinggemma": Checkpoint(GEMMA, tiny_tokenizers.gemma, "default", "mean", dense=(64, WIDTH),
                                 prompts=dict(query="task: search result | query: ", document="title: none | text: ")),
    "nomic_bert": replace(NOMIC_EMBED, pre="bert-bge"),
    "nomic_bert-resaved": NOMIC_EMBED,
    "modernbert": Checkpoint(named("modernbert", "ModernBertModel", MODERNBERT), tiny_tokenizers.modernbert, "modern-bert", "mean"),
    "mpnet": Checkpoint(named("mpnet", "MPNetModel", MPNET), tiny_tokenizers.mpnet, pooling="mean"),
    "bert": Checkpoint(named("bert", "BertModel", BERT), tiny_tokenizers.bert, "bert-bge", "mean", prompts=dict(query="query: ")),
    "xlm-roberta": Checkpoint(named("xlm-roberta", "XLMRobertaModel", ROBERTA), tiny_tokenizers.xlm_roberta, "default", "cls"),
    "settings-truncate-dim": replace(SMALL_BERT, edit=save_truncate_dim),
    "settings-truncate-left": replace(SMALL_BERT, edit=truncate_on_the_left),
    "settings-roberta-config": replace(SMALL_BERT, edit=use_roberta_config),
    "settings-no-pooling-mode": replace(SMALL_BERT, edit=drop_pooling_mode),
    # The converter drops the pooler of a BERT, so no GGUF file can give its logits.
    "bert-reranker": Checkpoint(reranker("bert", "Bert", BERT, sbert_ce_default_activation_function="torch.nn.modules.linear.Identity"),
                                tiny_tokenizers.bert),
    "distilbert-reranker": Checkpoint(reranker("distilbert", "DistilBert", dict(
        dim=WIDTH, hidden_dim=32, n_layers=1, n_heads=2, max_position_embeddings=LENGTH, activation="gelu")), tiny_tokenizers.bert),
    "mpnet-reranker": Checkpoint(reranker("mpnet", "MPNet", MPNET, num_hidden_layers=1), tiny_tokenizers.mpnet),
    "roberta-reranker": Checkpoint(reranker("roberta", "Roberta", ROBERTA), tiny_tokenizers.roberta, "roberta-bpe"),
    "xlm-roberta-reranker": Checkpoint(reranker("xlm-roberta", "XLMRoberta", ROBERTA), tiny_tokenizers.xlm_roberta, "default"),
    "modernbert-reranker": Checkpoint(reranker("modernbert", "ModernBert", MODERNBERT), tiny_tokenizers.modernbert, "modern-bert"),
    "modernbert-reranker-cls": Checkpoint(
        reranker("modernbert", "ModernBert", MODERNBERT, num_hidden_layers=2, classifier_pooling="cls",
                 sentence_transformers=dict(activation_fn="torch.nn.modules.linear.Identity")), tiny_tokenizers.modernbert),
    "qwen3-reranker": Checkpoint(dict(QWEN, max_position_embeddings=448), tiny_tokenizers.qwen3, "qwen2", length=448,
                                 edit=add_rerank_modules),
}
REAL_EMBEDDER, REAL_RERANKER = "sentence-transformers/all-mpnet-base-v2", "cross-encoder/ms-marco-MiniLM-L6-v2"


def write_transformer(folder: Path, checkpoint: Checkpoint) -> None:
    checkpoint.vocabulary(folder)
    update(folder / "tokenizer_config.json", model_max_length=checkpoint.length)
    config = dict(checkpoint.config, vocab_size=len(AutoTokenizer.from_pretrained(folder)))
    write_json(folder / "config.json", config)
    # Qwen3-Embedding calls itself a causal model, but has the tensor names of the bare one.
    kind = transformers.AutoModel.from_config if checkpoint.pooling else getattr(transformers, config["architectures"][0])
    model = kind(AutoConfig.from_pretrained(folder)).float()
    randomize(model, {r"norm\.weight": (0.0, 0.25)} if config["model_type"] == "gemma3_text" else ENCODER_WEIGHTS)
    with tempfile.TemporaryDirectory() as saved:
        model.bfloat16().save_pretrained(saved)
        shutil.copy(Path(saved) / "model.safetensors", folder)


def write_modules(folder: Path, checkpoint: Checkpoint) -> None:
    """In the spelling of sentence-transformers 3, which most published models have."""
    kinds = ["Transformer", "Pooling", *["Dense"] * len(checkpoint.dense), *["Normalize"] * checkpoint.normalize]
    write_json(folder / "modules.json", modules(*kinds))
    write_json(folder / "sentence_bert_config.json", dict(max_seq_length=checkpoint.length, do_lower_case=False))
    write_json(folder / "config_sentence_transformers.json",
               dict(prompts=checkpoint.prompts, default_prompt_name=None, similarity_fn_name="cosine"))
    flags = dict(cls="cls_token", mean="mean_tokens", max="max_tokens", lasttoken="lasttoken")
    modes = {f"pooling_mode_{flag}": mode == checkpoint.pooling for mode, flag in flags.items()}
    write_json(folder / "1_Pooling/config.json", dict(word_embedding_dimension=WIDTH, **modes, include_prompt=True))
    for index, (inputs, outputs) in enumerate(zip((WIDTH, *checkpoint.dense), checkpoint.dense), start=2):
        write_json(folder / f"{index}_Dense/config.json", dict(in_features=inputs, out_features=outputs, bias=False,
                                                               activation_function="torch.nn.modules.linear.Identity"))
        write_tensors(folder / f"{index}_Dense/model.safetensors", {"linear.weight": exact(torch.randn(outputs, inputs) * 0.2)})


def rounded(values: list, digits: int = 6) -> list:
    return [rounded(value, digits) if isinstance(value, list) else round(value, digits) for value in values]


def ids_of(model: SentenceTransformer | CrossEncoder, item: str | tuple[str, str]) -> list[int]:
    return model.preprocess([item])["input_ids"][0].tolist()


def embedded(model: SentenceTransformer, digits: int = 6) -> dict:
    def vectors(prompt: str | None) -> list:
        return rounded(model.encode(TEXTS, prompt_name=prompt, batch_size=1).tolist(), digits)

    return dict(maxTokens=model.max_seq_length, texts=TEXTS, ids=[ids_of(model, text) for text in TEXTS], vectors=vectors(None),
                prompts={name: dict(text=text, vectors=vectors(name)) for name, text in model.prompts.items() if text})


def reranked(model: CrossEncoder) -> dict:
    def case(query: str) -> dict:
        pairs = [(query, document) for document in DOCUMENTS]
        predict = partial(model.predict, pairs, batch_size=1)
        return dict(query=query, ids=[ids_of(model, pair) for pair in pairs],
                    logits=rounded(predict(activation_fn=torch.nn.Identity()).tolist()), scores=rounded(predict().tolist()))

    return dict(maxTokens=model.max_seq_length, documents=DOCUMENTS, queries=[case(query) for query in QUERIES])


def write_gguf(name: str, checkpoint: Checkpoint, converter: Converter) -> None:
    with tempfile.TemporaryDirectory() as work:
        # The converter knows a Qwen3 reranker by the name of its folder.
        folder = Path(shutil.copytree(OUT / name, Path(work) / name))
        if checkpoint.config is NOMIC:
            update(folder / "config.json", **without(NOMIC_ORIGINAL, "auto_map"))
        options = ["--sentence-transformers-dense-modules"] if checkpoint.dense else []
        converter.model(folder, OUT / name / "model.gguf", checkpoint.pre, *options)


def write_checkpoint(name: str, converter: Converter) -> None:
    start(name)
    folder, checkpoint = OUT / name, CHECKPOINTS[name]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    write_transformer(folder, checkpoint)
    if checkpoint.pooling:
        write_modules(folder, checkpoint)
    checkpoint.edit(folder)
    if checkpoint.pooling:
        expected = embedded(SentenceTransformer(str(folder), **IN_F32))
    else:
        expected = reranked(CrossEncoder(str(folder), **IN_F32))
    write_json(folder / "expected.json", expected, indent=None)
    if checkpoint.pre:
        write_gguf(name, checkpoint, converter)
    if name == "nomic_bert":
        vocab_size = json.loads((folder / "config.json").read_text())["vocab_size"]
        write_json(folder / "config.json", dict(NOMIC_ORIGINAL, vocab_size=vocab_size))


def modules(*kinds: str) -> list[dict]:
    return [dict(idx=index, name=str(index), path=f"{index}_{kind}" if index else "", type=f"sentence_transformers.models.{kind}")
            for index, kind in enumerate(kinds)]


def variants() -> dict[str, tuple[str, dict]]:
    """Each is a checkpoint and changes to its files. An object is merged into its file, and None removes it."""
    module, whole, pooling = "sentence_bert_config.json", "config_sentence_transformers.json", "1_Pooling/config.json"
    messages = dict(method="forward", method_output_name="last_hidden_state")
    role = '{{{{ messages | selectattr("role", "eq", "{}") | map(attribute="content") | first | default("none") }}}}'.format

    def dense(inputs: int, outputs: int, index: int, activation: str, **more: str) -> dict:
        tensors = {"linear.weight": torch.randn(outputs, inputs) * 0.3, "linear.bias": torch.randn(outputs) * 0.1}
        config = dict(in_features=inputs, out_features=outputs, bias=True, activation_function=f"torch.nn.{activation}", **more)
        return {f"{index}_Dense/config.json": config, f"{index}_Dense/model.safetensors": tensors}

    def layer_norm(width: int, index: int) -> dict:
        tensors = {"norm.weight": 1 + torch.randn(width) * 0.3, "norm.bias": torch.randn(width) * 0.1}
        return {f"{index}_LayerNorm/config.json": dict(dimension=width), f"{index}_LayerNorm/model.safetensors": tensors}

    return {
        "the side in tokenizer.json": ("bert", {"tokenizer.json": dict(
            truncation=dict(direction="Left", max_length=128, strategy="LongestFirst", stride=0))}),
        "tokenizer_args": ("bert", {module: dict(tokenizer_args=dict(model_max_length=20, truncation_side="left"))}),
        "processing_kwargs": ("bert", {module: dict(processing_kwargs=dict(text=dict(max_length=12)))}),
        "sentence_xlm-roberta_config.json": ("xlm-roberta", {module: None, "sentence_xlm-roberta_config.json": dict(max_seq_length=16)}),
        "do_lower_case": ("modernbert", {module: dict(do_lower_case=True)}),
        "a default prompt that is not pooled": ("embeddinggemma", {whole: dict(default_prompt_name="query"),
                                                                   pooling: dict(include_prompt=False)}),
        "a causal model's mean": ("qwen3-embedding", {pooling: dict(pooling_mode=["mean", "weightedmean"])}),
        "a chat template around each text": ("qwen3-embedding", {
            module: dict(modality_config=dict(text=messages, message=dict(messages, format="flat")), module_output_name="token_embeddings"),
            "chat_template.jinja": "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>{% endfor %}"}),
        "Dense with GELU, Dropout and LayerNorm": ("bert", {
            "modules.json": modules("Transformer", "Pooling", "Dense", "Dropout", "LayerNorm"), **dense(WIDTH, 8, 2, "GELU"),
            "3_Dropout/config.json": dict(dropout=0.5), **layer_norm(8, 4)}),
        "a reranker that cuts on the left": ("bert-reranker", {"tokenizer_config.json": dict(truncation_side="left", model_max_length=31)}),
        "a reranker made of modules": ("modernbert", {
            "modules.json": modules("Transformer", "Pooling", "Dense"), **dense(WIDTH, 1, 2, "Identity", module_output_name="scores"),
            whole: dict(model_type="CrossEncoder", activation_fn="torch.nn.modules.linear.Identity")}),
        "a reranker's default instruction": ("qwen3-reranker", {
            whole: dict(prompts=dict(task="Is it about cats?"), default_prompt_name="task"),
            "chat_template.jinja": RERANK_HEAD + f"{role('system')}\n<Query>: {role('query')}\n<Document>: {role('document')}" + RERANK_TAIL}),
    }


def write_variants() -> None:
    start("variants")
    results = {}
    for name, (base, files) in variants().items():
        with tempfile.TemporaryDirectory() as work:
            folder = Path(shutil.copytree(OUT / base, Path(work) / base))
            for file, content in files.items():
                path = folder / file
                path.parent.mkdir(exist_ok=True)
                if content is None:
                    path.unlink()
                elif isinstance(content, str):
                    path.write_text(content)
                elif path.suffix == ".safetensors":
                    write_tensors(path, {key: exact(tensor) for key, tensor in content.items()})
                    files[file] = base64.b64encode(path.read_bytes()).decode()
                elif path.exists() and isinstance(content, dict):
                    update(path, **content)
                else:
                    write_json(path, content)
            ranks = "reranker" in name
            expected = reranked(CrossEncoder(str(folder), **IN_F32)) if ranks else embedded(SentenceTransformer(str(folder), **IN_F32), 5)
            for case in expected.get("queries", [expected]):
                del case["ids"]
            # The texts are those of the checkpoint's own results.
            results[name] = dict(without(expected, "texts", "documents"), base=base, files=files)
    write_json(OUT / "variants.json", results, indent=None)


def write_real() -> None:
    start("real")
    results = {REAL_EMBEDDER: embedded(SentenceTransformer(REAL_EMBEDDER, **IN_F32), digits=5),
               REAL_RERANKER: reranked(CrossEncoder(REAL_RERANKER, **IN_F32))}
    write_json(OUT / "real.json", results, indent=None)


def main() -> None:
    arguments = parse_arguments(__doc__)
    transformers.logging.set_verbosity_error()
    converter = Converter(arguments.llama_cpp)
    for name in arguments.names or [*CHECKPOINTS, "variants", "real"]:
        if name == "real":
            write_real()
        elif name == "variants":
            write_variants()
        else:
            write_checkpoint(name, converter)
        print(name, flush=True)


if __name__ == "__main__":
    main()
