"""Writes __test__/fixtures/text: tiny tokenizers in every format, and what the references make of texts and chats.

It reads the real GGUF files from TOKENLOOM_REAL_MODELS.
"""

import io
import json
import os
import shutil
import tempfile
from datetime import datetime
from pathlib import Path
from unittest import mock

import gguf
import sentencepiece
import transformers
from sentencepiece import sentencepiece_model_pb2
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors, trainers
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.integrations.gguf.gguf_tokenizer_mapping import (
    GGUF_PRE_TOKENIZER_SPLITS,
    convert_gguf_tokenizer,
    get_gguf_tokenizer,
)

OUT = Path(__file__).resolve().parents[2] / "__test__/fixtures/text"
NOW = datetime(2025, 3, 7, 9, 5, 3)
TEXTS = [
    "What is 3333+777?",
    "  Hello\n🦙",
    "",
    " ",
    "Hello world, hello World!",
    "I'm sure they'LL say it's 1234567 or 12.5%; DON'T ask.",
    "camelCaseName HTTPServer snake_case a/b//c\n/d",
    "def f(x):\n\treturn x  \r\n\r\n    pass   \n",
    "Déjà vu à Zürich: cafe\u0301, ½ ² ٣٤ ﬁ Ａ",
    "你好，世界。 Привет, мир! a歪😸b",
    "trailing spaces   ",
    "no\u00a0break\u2003space\u0085next",
    "unreachable",
]
CORPUS = [text for text in TEXTS[:-1] if text.strip() and "🦙" not in text] * 3
CONTROL = ["<s>", "</s>", "<|im_start|>", "<|im_end|>", "<start_of_turn>", "<end_of_turn>", "<|eot_id|>"]
CONTROL += ["<|start_header_id|>", "<|end_header_id|>", "[INST]", "[/INST]", "[TOOL_CALLS]", "[TOOL_RESULTS]"]
CONTROL += ["[/TOOL_RESULTS]", "[AVAILABLE_TOOLS]", "[/AVAILABLE_TOOLS]", "<|user|>", "<|assistant|>", "<|end|>"]
ADDED = ["<think>", "</think>", "<tool_call>", "</tool_call>"]
CHATML = (
    "{{ bos_token }}{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, ensure_ascii=False) + "\n")


def write_gguf(name, architecture, **metadata):
    writer = gguf.GGUFWriter(OUT / name, architecture)
    for key, value in metadata.items():
        getattr(writer, f"add_{key}")(value)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.close()


def results(encode, decode, texts=TEXTS):
    return [{"text": text, "ids": encode(text), "decoded": decode(encode(text))} for text in texts]


def transformers_results(tokenizer):
    return results(tokenizer.encode, lambda ids: tokenizer.decode(ids, skip_special_tokens=True))


def sentencepiece_results(proto, texts=TEXTS):
    reference = sentencepiece.SentencePieceProcessor(model_proto=proto)
    return results(lambda text: reference.encode(text, add_bos=True), reference.decode, texts)


def word_splitter(name):
    if name == "gpt-2":
        return pre_tokenizers.ByteLevel(add_prefix_space=False)
    if name == "smollm":
        return pre_tokenizers.Sequence([pre_tokenizers.Digits(individual_digits=True), word_splitter("gpt-2")])
    split = pre_tokenizers.Split(Regex(GGUF_PRE_TOKENIZER_SPLITS[name]), behavior="isolated")
    return pre_tokenizers.Sequence([split, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])


def byte_level(expected):
    """One vocabulary under each family's rules. Its merges cross every border, so that a wrong cut shows."""
    trained = Tokenizer(models.BPE())
    trained.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=520, initial_alphabet=alphabet, max_token_length=6, show_progress=False)
    trained.train_from_iterator(CORPUS, trainer)
    model = json.loads(trained.to_str())["model"]
    vocab, merges = {**model["vocab"], "unreachable": len(model["vocab"])}, [tuple(pair) for pair in model["merges"]]

    for name in ["gpt-2", "smollm", "llama-bpe", "smaug-bpe", "qwen2", "tekken", "gpt-4o"]:
        like_llama3 = name in ["llama-bpe", "tekken"]
        tokenizer = Tokenizer(models.BPE(vocab, merges, ignore_merges=like_llama3))
        tokenizer.pre_tokenizer, tokenizer.decoder = word_splitter(name), decoders.ByteLevel()
        tokenizer.add_special_tokens(CONTROL)
        tokenizer.add_tokens([AddedToken(token, normalized=False) for token in ADDED])
        if name == "qwen2":
            tokenizer.normalizer = normalizers.NFC()
        if like_llama3:
            tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", len(vocab))])
        write_gguf(
            f"{name}.gguf",
            "llama",
            tokenizer_model="gpt2",
            tokenizer_pre=name,
            token_list=[*sorted(vocab, key=vocab.get), *CONTROL, *ADDED],
            token_types=[1] * len(vocab) + [3] * len(CONTROL) + [4] * len(ADDED),
            token_merges=[" ".join(pair) for pair in merges],
            bos_token_id=len(vocab),
            eos_token_id=len(vocab) + 1,
            chat_template=CHATML,
        )
        reference = PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>")
        expected[f"{name}.gguf"] = transformers_results(reference)
        if name == "llama-bpe":
            reference.chat_template = CHATML
            reference.save_pretrained(OUT / "llama3")
            expected["llama3"] = transformers_results(AutoTokenizer.from_pretrained(OUT / "llama3"))

    for name, tokenizer_class in [("gpt2-merges", "GPT2Tokenizer"), ("qwen2-merges", "Qwen2Tokenizer")]:
        write_json(OUT / name / "vocab.json", {**vocab, "<|endoftext|>": len(vocab)})
        write_json(OUT / name / "tokenizer_config.json", {"tokenizer_class": tokenizer_class})
        (OUT / name / "merges.txt").write_text("#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in merges))
        expected[name] = transformers_results(AutoTokenizer.from_pretrained(OUT / name))


def train_sentencepiece(name, **options):
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS),
        model_writer=model,
        vocab_size=460,
        byte_fallback=True,
        hard_vocab_limit=False,
        minloglevel=2,
        **options,
    )
    proto = sentencepiece_model_pb2.ModelProto.FromString(model.getvalue())
    # It would hold the path of a temporary file.
    proto.normalizer_spec.ClearField("normalization_rule_tsv")
    (OUT / name).mkdir()
    (OUT / name / "tokenizer.model").write_bytes(proto.SerializeToString())
    return proto


def sentence_pieces(expected):
    exact = {"model_type": "bpe", "normalization_rule_name": "identity", "remove_extra_whitespaces": False}
    gemma = {"add_dummy_prefix": False, "user_defined_symbols": ["▁▁", "▁▁▁", "\n"]}
    for name, options in [("llama2", {}), ("gemma", gemma)]:
        proto = train_sentencepiece(name, **exact, **options)
        write_gguf(
            f"{name}.gguf",
            "llama",
            tokenizer_model="llama",
            token_list=[piece.piece for piece in proto.pieces],
            token_scores=[piece.score for piece in proto.pieces],
            token_types=[piece.type for piece in proto.pieces],
            add_space_prefix=proto.normalizer_spec.add_dummy_prefix,
        )
        expected[name] = expected[f"{name}.gguf"] = sentencepiece_results(proto.SerializeToString())

    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "rules.tsv").write_text("FB01\t66 69\nA0\t20\n")
        proto = train_sentencepiece("unigram", model_type="unigram", normalization_rule_tsv=f"{folder}/rules.tsv")
        # The first text has an exact tie, 7 77 against 77 7, which sentencepiece and transformers break differently.
        expected["unigram"] = sentencepiece_results(proto.SerializeToString(), TEXTS[1:])

    shutil.copytree(OUT / "llama2", OUT / "llama2-not-legacy")
    config = {"tokenizer_class": "LlamaTokenizer", "legacy": False, "add_bos_token": True}
    write_json(OUT / "llama2-not-legacy/tokenizer_config.json", config)
    reference = AutoTokenizer.from_pretrained(OUT / "llama2-not-legacy")
    texts = [*TEXTS, "a</s>b<s> c"]
    decode = lambda ids: reference.decode(ids, skip_special_tokens=True)
    expected["llama2-not-legacy"] = results(reference.encode, decode, texts)
    reference.save_pretrained(OUT / "llama2-json")
    expected["llama2-json"] = results(AutoTokenizer.from_pretrained(OUT / "llama2-json").encode, decode, texts)


def word_pieces(expected):
    letters = "abcdefghijklmnopqrstuvwxyz0123456789"
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "hello", "world", "##ing", *letters, *".,?!'+你好"]
    write_json(OUT / "bert/tokenizer_config.json", {"tokenizer_class": "BertTokenizer"})
    (OUT / "bert/vocab.txt").write_text("\n".join(pieces + [f"##{letter}" for letter in letters]) + "\n")
    reference = AutoTokenizer.from_pretrained(OUT / "bert")
    expected["bert"] = transformers_results(reference)
    reference.save_pretrained(OUT / "bert-json")
    expected["bert-json"] = expected["bert"]


def say(role, content, **more):
    return {"role": role, "content": content, **more}


def call(identifier, **arguments):
    return {"id": identifier, "type": "function", "function": {"name": "get_weather", "arguments": arguments}}


SCHEMA = {"type": "object", "properties": {"city": {"type": "string", "enum": ["Zürich", "<é&'>"]}, "days": {}}}
TOOLS = [
    {"type": "function", "function": {"name": "get_weather", "description": "Weather [°C]", "parameters": SCHEMA}},
    {"type": "function", "function": {"name": "now", "parameters": {"required": [], "minimum": 1e-7, "x": None}}},
]
ASK, FIRST_CALL = say("user", "Weather in Zürich?"), call("call00001", city="Zürich", days=2, exact=True, step=0.5)
RESULT = say("tool", '{"temperature": "<5 °C"}', tool_call_id="call00001")
CHATS = {
    "one message": {"messages": [say("user", "Hi")]},
    "system": {"messages": [say("system", " Be brief. /no_think \n"), say("user", "\ufeff Hi \u0085")]},
    "turns": {"messages": [say("user", "Hi"), say("assistant", "\n\n  Hello!  \n"), say("user", "Hi")]},
    "code": {"messages": [say("user", "if (a[0] < b && c > d) return <b>x</b>; // {{ 1 }} {% x %} 🦙")]},
    "reasoning": {"messages": [ASK, say("assistant", "<think>\n a < b \n</think>\n\n Rain."), say("user", "Why?")]},
    "no thinking": {"messages": [ASK], "templateArgs": {"enable_thinking": False}},
    "tools": {"messages": [say("system", "Use tools."), ASK], "tools": TOOLS},
    "tools without system": {"messages": [ASK, say("assistant", "Where?"), ASK], "tools": TOOLS},
    "tools in system": {"messages": [ASK], "tools": TOOLS, "templateArgs": {"tools_in_user_message": False}},
    "call and result": {"messages": [ASK, say("assistant", "", tool_calls=[FIRST_CALL]), RESULT], "tools": TOOLS},
    "two calls": {
        "messages": [
            ASK,
            say("assistant", "Looking.", tool_calls=[FIRST_CALL, call("call00002")], reasoning_content=" Hm. \n"),
            RESULT,
            say("tool", "sunny", tool_call_id="call00002"),
        ],
        "tools": TOOLS,
    },
}
DATA = {"data": {"z": "<é&'>", "a": 1}, "mixed": [None, True, 0.5, 1e-7, "it's", 'a"b\n\u00a0', {"k": []}]}
TEMPLATES = {
    "strftime_now": "{{ strftime_now('%d %b %Y') }}|{{ strftime_now('%B %d, %Y') }}|{{ strftime_now('%H:%M:%S') }}",
    "more of strftime_now": "{{ strftime_now('%A %a %-d %e %j %y %I %p %F %T %c %x %% %w') }}",
    "tojson": "{{ data | tojson }}|{{ data | tojson(ensure_ascii=False) }}|{{ data | tojson(indent=4) }}",
    "more of tojson": "{{ [data, mixed] | tojson(ensure_ascii=True, sort_keys=True, separators=(',', ':')) }}"
    "{{ mixed | tojson(indent=0) }}{{ 2.0 | tojson }}{{ messages | tojson(ensure_ascii=True) }}",
    "the generation tag": '{% for m in messages %}[{% generation %}{{ m.content.lstrip("\\n") }}{% endgeneration %}]'
    "{% endfor %}",
    "a generation prompt that ends in <think>": "{{ messages[0].content }}{% if add_generation_prompt %}"
    "{{ '<|assistant|><think>\\n' }}{% endif %}",
    "Python's way of printing": "{{ mixed }}|{{ data | string }}|{{ none }}|{{ 'a' ~ true ~ none }}|{{ missing }}|"
    "{% for x in mixed %}{% if loop.first %}{{ x }}{% else %}{{ x is string }}{% endif %}{% endfor %}",
    "Python's comparisons": "{{ '1' == 1 }}{{ [1, 'a'] == [1, 'a'] }}{{ missing == none }}{{ '' != 0 }}"
    "{{ data is iterable }}{{ '🦙' | length }}{{ missing | length }}{{ true == 1 }}",
    "strip": "[{{ 'xxaxx'.strip('x') }}][{{ ' a '.rstrip() }}][{{ '🦙a🦙'.lstrip('🦙') }}][{{ '-a-' | trim('-') }}]",
    "line ends and whitespace control": "a\r\n  {% if true %}\r\n b\r\n  {%- endif %}\r\n{# c #}\r\nd\r\n",
    "macros and loop controls": "{% macro m(x) %}<{{ x }}>{% endmacro %}{% for i in range(5) %}"
    "{% if i == 1 %}{% continue %}{% elif i == 3 %}{% break %}{% endif %}{{ m(i) }}{% endfor %}",
    "control tokens built from the role": "{% for m in messages %}{{ '<|' + m.role + '|>' + m.content + '<|end|>' }}"
    "{% endfor %}",
    "a template that looks at brackets": "{% for m in messages %}{{ m.content.split('<b')[-1] }}<|end|>{% endfor %}",
}


def render(reference, template, chat):
    options = {"tools": chat.get("tools"), "chat_template": template, **chat.get("templateArgs", {})}
    with mock.patch("transformers.utils.chat_template_utils.datetime", mock.Mock(now=lambda: NOW)):
        text = reference.apply_chat_template(chat["messages"], add_generation_prompt=True, tokenize=False, **options)
    return {"text": text, "ids": reference.encode(text, add_special_tokens=False)}


def chats():
    reference = AutoTokenizer.from_pretrained(OUT / "llama3")
    chat = {"messages": [say("user", "\n\n a <b> [c]"), say("assistant", "d\n")], "templateArgs": DATA}
    cases = {name: {"template": source, **render(reference, source, chat)} for name, source in TEMPLATES.items()}
    write_json(OUT / "templates.json", {"now": NOW.isoformat(), **chat, "cases": cases})


def real_vocabularies():
    folder, expected = Path(os.environ["TOKENLOOM_REAL_MODELS"]), {}
    for name in ["openai-community/gpt2", "sentence-transformers/all-MiniLM-L6-v2"]:
        expected[name] = transformers_results(AutoTokenizer.from_pretrained(name))

    # transformers leaves out the digit rule of SmolLM's own tokenizer.json when it reads a GGUF file.
    name = "SmolLM2-135M-Instruct.Q4_1.gguf"
    smollm, _ = convert_gguf_tokenizer(*get_gguf_tokenizer(str(folder / name))[:2])
    smollm.pre_tokenizer = word_splitter("smollm")
    expected[name] = results(lambda text: smollm.encode(text, add_special_tokens=False).ids, smollm.decode)

    name = "gemma-3-270m-q4_k_m.gguf"
    vocabulary = get_gguf_tokenizer(str(folder / name))[1]
    proto = sentencepiece_model_pb2.ModelProto.FromString((OUT / "gemma/tokenizer.model").read_bytes())
    del proto.pieces[:]
    for piece, score, kind in zip(vocabulary["tokens"], vocabulary["scores"], vocabulary["token_type"]):
        proto.pieces.add(piece=piece.replace(" ", "▁"), score=score, type=2 if piece == "<unk>" else kind)
    proto.trainer_spec.bos_piece = "<bos>"
    expected[name] = sentencepiece_results(proto.SerializeToString(), [*TEXTS, "<table><tr>a</tr> <b> </b>\n\n\n"])
    write_json(OUT / "real-vocabularies.json", expected)


def main():
    transformers.logging.set_verbosity_error()
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir(parents=True)
    expected = {}
    for write_tokenizers in [byte_level, sentence_pieces, word_pieces]:
        write_tokenizers(expected)
    write_json(OUT / "tokenizers.json", expected)
    chats()
    real_vocabularies()


if __name__ == "__main__":
    main()
