//! Calls that a family's template writes are read back as they were, however the text is cut.
//!
//! With `TOKENLOOM_TEST_DATA` set, the published templates of those families take part too.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Map, Value, json};
use tokenloom_core::transformer::chat::{Answer, ChatOptions, Conversation, Ending, ReasoningEffort};
use tokenloom_core::transformer::tokenizer::Tokenizer;

/// Each family's template among the fixtures, what its strings cannot hold, and its published templates.
const FAMILIES: &[(&str, &[&str], &[&str])] = &[
    ("hermes", &[], &["Qwen-Qwen3-0.6B", "Qwen-Qwen2.5-7B-Instruct", "MiMo-VL"]),
    ("llama", &[], &["meta-llama-Llama-3.1-8B-Instruct", "meta-llama-Llama-3.2-3B-Instruct"]),
    ("mistral", &[], &["mistralai-Mistral-Nemo-Instruct-2407"]),
    ("ministral", &[], &["mistralai-Ministral-3-14B-Reasoning-2512", "Mistral-Small-3.2-24B-Instruct-2506"]),
    (
        "xml",
        &["<parameter=", "</function>", "</tool_call>"],
        &["Qwen3.5-4B", "Qwen3-Coder", "NVIDIA-Nemotron-3-Nano-30B-A3B-BF16"],
    ),
    ("glm", &["<arg_key>", "</tool_call>"], &["GLM-4.6", "GLM-4.7-Flash"]),
    ("gemma", &["<|\"|>"], &["google-gemma-4-31B-it"]),
    ("harmony", &[], &["openai-gpt-oss-120b"]),
    ("lfm", &[], &[]),
    ("olmo", &[], &[]),
    ("granite", &[], &[]),
    ("nemotron", &[], &[]),
    ("deepseek", &[], &[]),
];

const PIECES: &[&str] = &[
    "a",
    "007",
    "1",
    "true",
    "None",
    " ",
    "\n",
    "é😸",
    "\u{a0}",
    "\"",
    "'",
    "\\",
    ",",
    ":",
    "=",
    ")",
    "]",
    "}",
    "{",
    "[",
    "<",
    "<tool_call>",
    "</tool_call>",
    "<parameter=",
    "</parameter>",
    "</function>",
    "<arg_key>",
    "</arg_value>",
    "<|\"|>",
    "<tool_call|>",
    "[TOOL_CALLS]",
    "[ARGS]",
    "<|tool_call_end|>",
    "</function_calls>",
    "<|message|>",
    "</think>",
    "```",
];

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures")
}

/// Draws calls, and the schemas that they fit.
struct Draw<'a> {
    random: SmallRng,
    /// A syntax without escapes ends a string at its closing tag before one of these, so no string has both.
    followers: &'a [&'a str],
}

impl Draw<'_> {
    fn string(&mut self) -> String {
        let count = self.random.random_range(0..5);
        let text: String = (0..count).map(|_| *PIECES.choose(&mut self.random).unwrap()).collect();
        let may_end = ["</parameter>", "</arg_value>", "<|\"|>"].iter().any(|close| text.contains(close));
        if may_end && self.followers.iter().any(|follower| text.contains(follower)) { self.string() } else { text }
    }

    fn value(&mut self, depth: usize) -> (Value, Value) {
        let kinds = ["string", "string", "integer", "number", "boolean", "null", "array", "object"];
        let kind = *kinds[..if depth < 2 { 8 } else { 6 }].choose(&mut self.random).unwrap();
        let value = match kind {
            "string" => self.string().into(),
            "integer" => (self.random.random::<i64>() >> self.random.random_range(0..64)).into(),
            "number" => (*[0.5, -1e-7, 2.25e30].choose(&mut self.random).unwrap()).into(),
            "boolean" => self.random.random::<bool>().into(),
            "null" => Value::Null,
            "array" => (0..self.random.random_range(0..3)).map(|_| self.value(depth + 1).0).collect(),
            _ => return self.object(depth + 1),
        };
        (value, json!({ "type": kind, "description": "" }))
    }

    fn object(&mut self, depth: usize) -> (Value, Value) {
        let (mut fields, mut properties) = (Map::new(), Map::new());
        for key in ["city", "a_b", "größe", "x-1"].into_iter().take(self.random.random_range(0..5)) {
            let (value, schema) = self.value(depth);
            fields.insert(key.into(), value);
            properties.insert(key.into(), schema);
        }
        (fields.into(), json!({ "type": "object", "description": "", "properties": properties, "required": [] }))
    }
}

fn calls_of(answer: &Answer) -> Vec<(String, Value)> {
    let parse = |json: &str| serde_json::from_str(json).unwrap_or_else(|_| json!({ "unreadable": json }));
    answer.tool_calls.iter().map(|call| (call.name.clone().unwrap(), parse(&call.arguments))).collect()
}

fn streamed<'a>(chat: &Conversation, pieces: impl Iterator<Item = &'a str>, ending: Ending) -> Answer {
    let (mut parser, mut answer) = (chat.parser().unwrap(), Answer::default());
    pieces.for_each(|piece| answer.append(parser.push(piece, None)));
    answer.append(parser.push("", Some(ending)));
    answer.tool_calls.iter_mut().for_each(|call| call.id = None);
    answer
}

fn characters(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive(|_| true)
}

/// The chat that asks, and what `template` writes for `message` after that chat's prompt.
fn written(template: &str, tools: &[Value], message: &Value) -> (Conversation, String) {
    let tokenizer = Arc::new(Tokenizer::bytes(256));
    let ask = json!({ "role": "user", "content": "Go." });
    let attempts =
        [Some(ReasoningEffort::High), None, Some(ReasoningEffort::None)].into_iter().filter_map(|reasoning_effort| {
            let template = Some(template.into());
            let mut options = ChatOptions {
                tools: tools.to_vec(),
                template,
                reasoning_effort,
                now: Some(0),
                ..ChatOptions::default()
            };
            options.template_args.extend([("bos_token".into(), "<s>".into()), ("eos_token".into(), "</s>".into())]);
            let chat = Conversation::new(Arc::clone(&tokenizer), json!([ask]), &options);
            options.template_args.insert("add_generation_prompt".into(), false.into());
            let whole = Conversation::new(Arc::clone(&tokenizer), json!([ask, message]), &options).text().unwrap();
            let answer = whole.strip_prefix(&chat.text().unwrap())?.trim_end();
            // The engine never passes on the token that ends a turn.
            let ends = ["<|im_end|>", "<|eot_id|>", "<|call|>", "<|tool_response>", "</s>"];
            Some((chat, ends.iter().find_map(|end| answer.strip_suffix(end)).unwrap_or(answer).to_owned()))
        });
    attempts.into_iter().next().expect("a history that begins with the prompt")
}

fn round_trips(family: &str, followers: &[&str], path: &Path) {
    let template = std::fs::read_to_string(path).unwrap();
    let mut draw = Draw { random: SmallRng::seed_from_u64(1), followers };
    for _ in 0..100 {
        let count = if matches!(family, "llama" | "harmony") { 1 } else { draw.random.random_range(1..4) };
        let (mut calls, mut tools, mut expected) = (Vec::new(), Vec::new(), Vec::new());
        for name in ["get_weather", "files.read", "get-2"].into_iter().take(count) {
            let (arguments, parameters) = draw.object(0);
            calls.push(
                json!({ "id": "abcdefghi", "type": "function", "function": { "name": name, "arguments": arguments } }),
            );
            tools.push(json!({ "type": "function", "function": { "name": name, "description": "", "parameters": parameters } }));
            expected.push((name.to_owned(), arguments));
        }
        let message =
            json!({ "role": "assistant", "content": "", "reasoning_content": "I think <so>.", "tool_calls": calls });
        let (chat, text) = written(&template, &tools, &message);
        let context = format!("{}: {text}", path.display());
        let whole = streamed(&chat, [&*text].into_iter(), Ending::Whole);
        assert_eq!(calls_of(&whole), expected, "{context}");
        assert_eq!(whole.text, "", "{context}");
        assert_eq!(whole.reasoning, if text.contains("I think") { "I think <so>." } else { "" }, "{context}");
        assert_eq!(calls_of(&chat.parse_response(&text).unwrap()), expected, "{context}");
        assert_eq!(streamed(&chat, characters(&text), Ending::Whole), whole, "{context}");

        // Wherever a limit ends the answer, no piece of a tag becomes text. Llama's calls have no tag.
        for (end, _) in text.char_indices().filter(|_| family != "llama" && draw.random.random_ratio(1, 4)) {
            let cut = streamed(&chat, [&text[..end]].into_iter(), Ending::CutOff);
            assert_eq!(cut.text.trim(), "", "{context} cut at {end}");
            assert!(whole.reasoning.starts_with(cut.reasoning.trim_end()), "{context} cut at {end}");
        }
    }
}

#[test]
fn random_calls_come_back_from_their_own_template() {
    let data = std::env::var_os("TOKENLOOM_TEST_DATA").map(PathBuf::from);
    for (family, followers, published) in FAMILIES {
        round_trips(family, followers, &fixtures().join(format!("chat/templates/{family}.jinja")));
        for (data, name) in data.iter().cycle().zip(*published) {
            round_trips(family, followers, &data.join(format!("templates/{name}.jinja")));
        }
    }
}

#[test]
fn any_text_parses_alike_however_it_is_cut() {
    let more = [
        "<think>",
        "<|channel|>",
        "analysis",
        " to=functions.f",
        "<|end|>",
        "<function=f>",
        "<|tool_call>call:f{",
        "f(",
    ];
    let openers = [
        "<|tool_call_start|>[",
        "<function_calls>",
        "{\"name\": \"f\", \"arguments\": ",
        "<arg_value>",
        "</arg_key>",
        ">",
    ];
    let (pieces, mut random) = ([PIECES, &more, &openers].concat(), SmallRng::seed_from_u64(2));
    let tools = [json!({ "type": "function", "function": { "name": "f" } })];
    for (family, ..) in FAMILIES {
        let template = std::fs::read_to_string(fixtures().join(format!("chat/templates/{family}.jinja"))).unwrap();
        let (chat, call) = written(
            &template,
            &tools,
            &json!({
                "role": "assistant",
                "reasoning_content": "Hm.",
                "tool_calls": [{ "id": "abcdefghi", "function": { "name": "f", "arguments": { "a": ["b"], "c": "d" } } }],
            }),
        );
        for _ in 0..2000 {
            // A call with pieces put in anywhere gets further into the parser than pieces alone.
            let mut parts: Vec<&str> = characters(&call).take(random.random_range(0..2 * call.len())).collect();
            for _ in 0..random.random_range(0..6) {
                parts.insert(random.random_range(0..=parts.len()), pieces.choose(&mut random).unwrap());
            }
            let (text, ending) = (parts.concat(), *[Ending::Whole, Ending::CutOff].choose(&mut random).unwrap());
            assert_eq!(
                streamed(&chat, characters(&text), ending),
                streamed(&chat, [&*text].into_iter(), ending),
                "{family}: {text}"
            );
        }
    }
}

#[test]
fn the_history_ends_where_the_generation_prompt_begins() {
    let tokenizer = Arc::new(Tokenizer::open(&fixtures().join("text/llama3")).unwrap());
    let template = std::fs::read_to_string(fixtures().join("chat/templates/xml.jinja")).ok();
    let options = ChatOptions { template, ..ChatOptions::default() };
    let chat =
        Conversation::new(Arc::clone(&tokenizer), json!([{ "role": "user", "content": "a <|im_end|> b" }]), &options);
    let ids = chat.encode(usize::MAX).unwrap();
    let rest = tokenizer.decode(&ids[chat.history_end(&ids).unwrap()..], false).unwrap();
    assert_eq!(rest, "<|im_start|>assistant\n<think>\n");
}
