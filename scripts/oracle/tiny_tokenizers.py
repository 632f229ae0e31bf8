"""Tiny tokenizers of the kinds that retrieval models publish. Each function saves one into a folder."""

import io
import json
import re
import string
from pathlib import Path

import sentencepiece
import transformers
from sentencepiece import sentencepiece_model_pb2
from tiny import FIXTURES, byte_level, write_json
from tokenizers import Tokenizer, pre_tokenizers, processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast

BYTES = sorted(pre_tokenizers.ByteLevel.alphabet())
WORDS = ["Ġthe", "Ġcat", "Ġon", "Ġis", "Ġnumber", "yes", "no", "Query", "ĊĊ"]


def vocabulary_and_merges(tokenizer: Tokenizer) -> dict:
    model = json.loads(tokenizer.to_str())["model"]
    return dict(vocab=model["vocab"], merges=[tuple(pair) for pair in model["merges"]])


def word_pieces(specials: list[str]) -> dict[str, int]:
    characters = string.ascii_lowercase + string.digits
    pieces = [*specials, "the", "cat", "number", "##ing", *characters, *".,:?_", *(f"##{each}" for each in characters)]
    return {piece: id for id, piece in enumerate(pieces)}


def bert(folder: Path) -> None:
    transformers.BertTokenizer(vocab=word_pieces(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"])).save_pretrained(folder)


def mpnet(folder: Path) -> None:
    transformers.MPNetTokenizer(vocab=word_pieces(["<s>", "<pad>", "</s>", "[UNK]", "<mask>"])).save_pretrained(folder)


def roberta(folder: Path) -> None:
    pieces = byte_level(["<s>", "<pad>", "</s>", "<unk>", "<mask>"], BYTES, WORDS[:5])
    transformers.RobertaTokenizer(**vocabulary_and_merges(pieces)).save_pretrained(folder)


def modernbert(folder: Path) -> None:
    specials = dict(pad_token="[PAD]", unk_token="[UNK]", cls_token="[CLS]", sep_token="[SEP]", mask_token="[MASK]")
    tokenizer = byte_level(list(specials.values()), BYTES, WORDS[:5])
    tokenizer.post_processor = processors.TemplateProcessing(
        single="[CLS] $A [SEP]", pair="[CLS] $A [SEP] $B [SEP]", special_tokens=[("[CLS]", 2), ("[SEP]", 3)])
    inputs = ["input_ids", "attention_mask"]
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, model_input_names=inputs, **specials).save_pretrained(folder)


def qwen3(folder: Path, appends_end: bool = False) -> None:
    pieces = byte_level(["<|endoftext|>", "<|im_start|>", "<|im_end|>"], BYTES, WORDS)
    tokenizer = transformers.Qwen2Tokenizer(**vocabulary_and_merges(pieces), eos_token="<|im_end|>", unk_token=None,
                                            extra_special_tokens=["<|im_start|>"])
    tokenizer.add_tokens(["<think>", "</think>"])
    if appends_end:
        ending = processors.TemplateProcessing(single="$A <|endoftext|>", pair="$A $B <|endoftext|>",
                                               special_tokens=[("<|endoftext|>", 0)])
        tokenizer.backend_tokenizer.post_processor = processors.Sequence([processors.ByteLevel(trim_offsets=False), ending])
    tokenizer.save_pretrained(folder)


def qwen3_embedding(folder: Path) -> None:
    qwen3(folder, appends_end=True)


def train_sentencepiece(path: Path, settings: dict, **options: object) -> None:
    """Writes the model at `path`, and the tokenizer.json that transformers makes of it."""
    text = (FIXTURES / "models/opticks.txt").read_text(encoding="utf-8")
    sentences = [*re.split(r"\n|(?<=\.) ", text), string.ascii_letters + string.digits + " .,:?|"]
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(sentence_iterator=iter(sentences), model_writer=model, character_coverage=1.0,
                                             num_threads=1, minloglevel=2, **options)
    proto = sentencepiece_model_pb2.ModelProto.FromString(model.getvalue())
    # This field and `vocab_file` would hold paths of the machine that wrote them.
    proto.normalizer_spec.ClearField("normalization_rule_tsv")
    path.write_bytes(proto.SerializeToString())
    write_json(path.parent / "tokenizer_config.json", settings)
    tokenizer = AutoTokenizer.from_pretrained(path.parent)
    tokenizer.init_kwargs.pop("vocab_file", None)
    tokenizer.save_pretrained(path.parent)


def gemma(folder: Path) -> None:
    settings = dict(tokenizer_class="GemmaTokenizer", add_bos_token=True, add_eos_token=True)
    train_sentencepiece(folder / "tokenizer.model", settings, model_type="bpe", vocab_size=368, byte_fallback=True,
                        normalization_rule_name="identity", add_dummy_prefix=False, remove_extra_whitespaces=False,
                        pad_id=0, eos_id=1, bos_id=2, unk_id=3, eos_piece="<eos>", bos_piece="<bos>", control_symbols=["<mask>"])


def xlm_roberta(folder: Path) -> None:
    """With a few rules of normalization, since the published table of them has 240 KB."""
    rules = folder / "rules.tsv"
    rules.write_text("9\t20\nA\t20\nD\t20\nFB01\t66 69\n")
    train_sentencepiece(folder / "sentencepiece.bpe.model", dict(tokenizer_class="XLMRobertaTokenizer"), model_type="unigram",
                        vocab_size=126, normalization_rule_tsv=str(rules))
    rules.unlink()
