"""Writes __test__/fixtures/vocabularies: more kinds of GGUF tokenizer, and pairs of texts, with the references' ids.

The vocabularies are those of text.py, under the rules and in the spellings that llama.cpp's converter gives each kind.
"""

import json

import text
import transformers
from sentencepiece import sentencepiece_model_pb2
from text import CONTROL, CORPUS, TEXTS, results, sentencepiece_results, word_splitter, write_gguf, write_json
from tokenizers import Tokenizer, decoders, models, normalizers, processors, trainers

TEXT, OUT = text.OUT, text.OUT.parent / "vocabularies"
MARKED = [*TEXTS, "नमस्ते दुनिया, q\u0301w"]


def library_results(tokenizer):
    return results(lambda each: tokenizer.encode(each).ids, tokenizer.decode, MARKED)


def by_id(vocabulary):
    return sorted(vocabulary, key=vocabulary.get)


def byte_level(expected):
    model = json.loads((TEXT / "llama3/tokenizer.json").read_text())["model"]
    vocab, merges = model["vocab"], [tuple(pair) for pair in model["merges"]]
    # A merge of a letter with the first byte of a combining mark shows whether marks are inside words.
    vocab["qÌ"] = len(vocab)
    merges.insert(0, ("q", "Ì"))
    # The name, the split that transformers knows it by, and whether it takes whole words, composes and adds BOS.
    kinds = [("qwen35", "qwen35", 0, 1, 0), ("lfm2", "lfm2", 1, 0, 1), ("glm4", "llama-bpe", 1, 0, 0)]
    for name, split, whole, composes, adds_bos in [*kinds, ("pixtral", "tekken", 1, 0, 1), ("modern-bert", "gpt-2", 0, 1, 0)]:
        tokenizer = Tokenizer(models.BPE(vocab, merges, ignore_merges=bool(whole)))
        tokenizer.pre_tokenizer, tokenizer.decoder = word_splitter(split), decoders.ByteLevel()
        tokenizer.add_special_tokens(CONTROL[:2])
        if composes:
            tokenizer.normalizer = normalizers.NFC()
        if adds_bos:
            tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", len(vocab))])
        write_gguf(
            f"{name}.gguf",
            "llama",
            tokenizer_model="gpt2",
            tokenizer_pre=name,
            token_list=by_id(vocab) + CONTROL[:2],
            token_types=[1] * len(vocab) + [3, 3],
            token_merges=[" ".join(pair) for pair in merges],
            bos_token_id=len(vocab),
        )
        expected[f"{name}.gguf"] = library_results(tokenizer)


def gemma4(expected):
    trained = Tokenizer(models.BPE())
    trained.normalizer = normalizers.Replace(" ", "▁")
    special = ["<pad>", "<eos>", "<bos>", "<unk>", "<mask>", *(f"<0x{byte:02X}>" for byte in range(256))]
    trainer = trainers.BpeTrainer(vocab_size=480, special_tokens=special, max_token_length=6, show_progress=False)
    trained.train_from_iterator(CORPUS, trainer)
    model = json.loads(trained.to_str())["model"]
    # Gemma 4's tags, and a tag of HTML that is an end token elsewhere.
    tags = ["<turn|>", "<|tool_response>", "<|tool_call>", "</s>"]
    pieces = by_id(model["vocab"]) + tags
    vocab, merges = {piece: index for index, piece in enumerate(pieces)}, [tuple(pair) for pair in model["merges"]]
    reference = transformers.GemmaTokenizer(vocab=vocab, merges=merges, add_bos_token=True)
    write_gguf(
        "gemma4.gguf",
        "gemma4",
        tokenizer_model="gemma4",
        token_list=pieces,
        token_types=[3] * 5 + [6] * 256 + [1] * (len(pieces) - 265) + [3, 4, 4, 1],
        token_merges=[" ".join(pair) for pair in merges],
        bos_token_id=2,
        eos_token_id=1,
        unk_token_id=3,
    )
    expected["gemma4.gguf"] = text.transformers_results(reference)


def bert(expected):
    pieces = (TEXT / "bert/vocab.txt").read_text().split()
    respelled = [piece[2:] if piece.startswith("##") else f"▁{piece}" for piece in pieces[5:]]
    types = [3] * 5 + [1] * len(respelled)
    write_gguf("bert.gguf", "bert", tokenizer_model="bert", token_list=pieces[:5] + respelled, token_types=types, bos_token_id=2, sep_token_id=3)
    expected["bert.gguf"] = text.transformers_results(transformers.AutoTokenizer.from_pretrained(TEXT / "bert"))


def t5(expected):
    proto = sentencepiece_model_pb2.ModelProto.FromString((TEXT / "unigram/tokenizer.model").read_bytes())
    write_gguf(
        "t5.gguf",
        "bert",
        tokenizer_model="t5",
        token_list=[piece.piece for piece in proto.pieces],
        token_scores=[piece.score for piece in proto.pieces],
        token_types=[piece.type for piece in proto.pieces],
        add_space_prefix=True,
        remove_extra_whitespaces=True,
        precompiled_charsmap=proto.normalizer_spec.precompiled_charsmap,
        add_bos_token=True,
        add_eos_token=False,
    )
    expected["t5.gguf"] = sentencepiece_results(proto.SerializeToString(), TEXTS[1:])


def settings():
    """Keys that say where answers end and how to sample."""
    pieces = ["a", "</s>", "<|im_end|>", "<|file_sep|>", "<|fim_prefix|>", "<|end|>", "<|return|>", "<|call|>"]
    write_gguf(
        "settings.gguf",
        "llama",
        tokenizer_model="gpt2",
        tokenizer_pre="qwen2",
        token_list=pieces,
        token_merges=["a a"],
        eos_token_id=2,
        sampling_temp=0.6,
        sampling_top_k=20,
        sampling_penalty_repeat=1.05,
        sampling_mirostat=2,
    )


def pairs():
    reference, cases = transformers.AutoTokenizer.from_pretrained(TEXT / "bert"), []
    texts = ["a b c d e f g h i", "hello world", "1 2 3 4 5 6", "x"]
    for side in ["right", "left"]:
        reference.truncation_side = side
        for first, second, limit in [(a, b, limit) for a in texts for b in texts for limit in [7, 8, 12]]:
            encoded = reference(first, second, truncation="longest_first", max_length=limit, return_token_type_ids=True)
            alone = reference(first, truncation=True, max_length=limit)["input_ids"]
            cases.append([side, first, second, limit, encoded["input_ids"], encoded["token_type_ids"], alone])
    write_json(OUT / "pairs.json", cases)


def main():
    transformers.logging.set_verbosity_error()
    text.OUT, expected = OUT, {}
    OUT.mkdir(exist_ok=True)
    for write_tokenizers in [byte_level, gemma4, bert, t5]:
        write_tokenizers(expected)
    write_json(OUT / "tokenizers.json", expected)
    settings()
    pairs()


if __name__ == "__main__":
    main()
