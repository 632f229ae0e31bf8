"""Writes __test__/fixtures/chat/*.json: what transformers makes of chats under many templates.

It reads the published templates from TOKENLOOM_TEST_DATA, and of their output it keeps only hashes.
"""

import hashlib
import os
from pathlib import Path

import transformers
from text import ASK, CHATS, NOW, RESULT, call, render, say, write_json
from text import OUT as TEXT

OUT = TEXT.parent / "chat"
TRIP = {
    "type": "object",
    "properties": {
        "stops": {"type": "array", "items": {"type": "string"}, "description": "Where to go"},
        "anything": {"type": "array", "description": "Any list"},
        "traveller": {
            "type": "object",
            "description": "Who goes",
            "properties": {"name": {"type": "string"}, "ages": {"type": "array", "items": {"type": "integer"}}},
            "required": ["name"],
        },
        "budget": {"type": ["number", "null"], "description": "In francs", "default": 1e-7},
        "class": {"type": "string", "enum": ["first", "second"], "description": "Of the seats"},
    },
    "required": ["stops"],
}
TOOLS = [
    {"type": "function", "function": {"name": "get_weather", "description": "Plans a trip", "parameters": TRIP}},
    {"type": "function", "function": {"name": "now", "description": "The time", "parameters": {"type": "object", "properties": {}}}},
]
BARE_TOOL = {"type": "function", "function": {"name": "ping", "description": "Has no parameters"}}
LIST = {"type": "object", "properties": {"stops": TRIP["properties"]["stops"]}, "required": ["stops"]}
LIST_TOOL = {"type": "function", "function": {**TOOLS[0]["function"], "parameters": LIST}}
TRIP_CALL = call("call00001", stops=["Bern", "it's"], traveller={"name": "Zoë", "ages": [1, 2]}, budget=None, exact=False)
LOOP = [say("system", "Use tools."), ASK, say("assistant", "", tool_calls=[TRIP_CALL]), RESULT]
MORE_CHATS = {
    "thinking": {"messages": [ASK], "templateArgs": {"enable_thinking": True, "thinking": True}},
    "a budget for thinking": {"messages": [ASK], "templateArgs": {"thinking_budget": 1024}},
    "arrays and nested parameters": {"messages": LOOP, "tools": TOOLS},
    "an array of strings": {"messages": LOOP, "tools": [LIST_TOOL]},
    "absent parameters": {"messages": LOOP, "tools": [*TOOLS, BARE_TOOL]},
    "after a loop": {"messages": [*LOOP, say("assistant", "Cold."), say("user", "Thanks")], "tools": TOOLS},
    "a final message to continue": {"messages": [ASK, say("assistant", "It is ")], "continueFinalMessage": True},
}

DATA = {"numbers": [1.5e22, 1e-5, 0.1, 2.5e-300, 123456789.125], "text": "\x1c a\u200b\u0301é😸\x7f \x85", "map": {"b": 1, "a": [None]}}
TEMPLATES = {
    "integer keys": "{% set m = {0: 'a', 512: 'b'} %}{{ m[512] }}{% for k, v in m | dictsort %}{{ k + 1 }}{% endfor %}{{ m | tojson }}",
    "min, max and sum": "{{ [3, 1] | min }}{{ numbers | max }}{{ [1, 2] | sum }}{{ 7 // 2 }}{{ 7 / 2 }}{{ -7 % 3 }}",
    "floats": "{{ numbers }}{{ numbers | tojson }}{{ 'a' ~ numbers[0] ~ numbers }}{{ numbers[1] }}",
    "unprintable characters": "{{ [text] }}{{ text | tojson }}{{ text | tojson(true) }}[{{ text | trim }}][{{ text.strip() }}]",
    "kinds of value": "{% for x in [none, 'a', map, [], 1, missing] %}{{ x is iterable }}{{ x is sequence }}{{ x is mapping }};{% endfor %}",
    "tuples and views": "{{ (1,) }}{{ (1, 'a') }}{{ map.items() | list }}{{ map.get('c') }}{{ map | items | list | tojson }}",
    "methods of strings": "{{ 'a.b.c'.rsplit('.', 1) }}{{ 'a b  c'.split() }}{{ 'ab'.removeprefix('a') }}{{ '{}-{}'.format(1, 'x') }}",
    "names that are not defined": "{{ missing | default('d') }}{{ missing | length }}{{ missing | items | list }}{{ missing | trim }}"
    "{{ 'a' in missing }}{% for x in missing %}x{% else %}none{% endfor %}",
    "indents": "{{ 'a\\n\\nb\\n' | indent(2) }}|{{ 'a\\n\\nb\\n' | indent('>', true, true) }}|{{ 'a\\nb' | indent(first=true) }}",
    "methods hide keys": "{% set m = {'items': {'type': 1}} %}[{{ m.items.type }}]{{ m['items'].type }}{% set f = m.keys %}{{ f() | list }}",
    "safe strings": "{{ '<' | safe + '<\\'\"&' + '>' }}{{ '<' | safe ~ '<' }}{{ '<\\'' | e | e }}{{ [1] + [2] }}{{ 1 + 2 }}",
    "a namespace in a list": "{% set n = namespace(a=1) %}{% set n.a = 2 %}{% for x in [n] + [n] %}{{ x.a }}{% endfor %}",
    "namespaces and recursion": "{% set n = namespace(all=[]) %}{% for x in [[1, [2]], 3] recursive %}{% if x is sequence %}{{ loop(x) }}"
    "{% else %}{% set n.all = n.all + [x] %}{% endif %}{% endfor %}{{ n.all }}",
}


def rendered(reference, source, chat):
    if not chat.get("continueFinalMessage"):
        return render(reference, source, chat)

    class Continuing:
        encode = staticmethod(reference.encode)

        def apply_chat_template(messages, **options):
            return reference.apply_chat_template(messages, **options | {"add_generation_prompt": False}, continue_final_message=True)

    return render(Continuing, source, chat)


def digest(reference, source, chat):
    """A hash of the text and one of the ids, or None where transformers refuses."""
    try:
        text, ids = rendered(reference, source, chat).values()
    except Exception:
        return None
    return " ".join(hashlib.sha256(each.encode()).hexdigest()[:8] for each in [text, ",".join(map(str, ids))])


def main():
    transformers.logging.set_verbosity_error()
    reference, chats = transformers.AutoTokenizer.from_pretrained(TEXT / "llama3"), CHATS | MORE_CHATS
    folders = {"families": OUT / "templates", "published": Path(os.environ["TOKENLOOM_TEST_DATA"]) / "templates"}
    for name, folder in folders.items():
        sources = {file.name: file.read_text() for file in sorted(folder.glob("*.jinja"))}
        hashes = {file: [digest(reference, source, chat) for chat in chats.values()] for file, source in sources.items()}
        write_json(OUT / f"{name}.json", hashes)
    chat = {"messages": [ASK], "templateArgs": DATA}
    cases = {name: {"template": source, "text": render(reference, source, chat)["text"]} for name, source in TEMPLATES.items()}
    write_json(OUT / "chats.json", {"now": NOW.isoformat(), "chats": chats, "python": {**chat, "cases": cases}})


if __name__ == "__main__":
    main()
