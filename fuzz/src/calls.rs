//! The parser of answers. An input is a byte for the syntax, a byte for the way to cut the text, and the text.

use std::sync::{Arc, LazyLock};

use serde_json::json;
use tokenloom_core::transformer::chat::{Answer, ChatOptions, Conversation, Ending};
use tokenloom_core::transformer::tokenizer::Tokenizer;

/// For each template among the fixtures: a chat that offers a tool, and the text of a call.
static CHATS: LazyLock<Vec<(Conversation, String)>> = LazyLock::new(|| {
    let templates = std::fs::read_dir("../__test__/fixtures/chat/templates").unwrap();
    let mut paths: Vec<_> = templates.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| chat(std::fs::read_to_string(path).unwrap())).collect()
});

fn chat(template: String) -> (Conversation, String) {
    let properties = json!({ "s": { "type": "string" }, "n": { "type": "number" }, "o": { "type": "object" } });
    let tool = json!({ "name": "f", "description": "", "parameters": { "type": "object", "properties": properties } });
    let tools = vec![json!({ "type": "function", "function": tool })];
    let mut options = ChatOptions { tools, template: Some(template), now: Some(0), ..ChatOptions::default() };
    let (tokenizer, ask) = (Arc::new(Tokenizer::bytes(256)), json!({ "role": "user", "content": "Go." }));
    let chat = Conversation::new(tokenizer.clone(), json!([ask]), &options);

    let arguments = json!({ "s": "é \"\\\n", "n": -1.5e-7, "o": { "a": [true, null, 1, "b"] } });
    let calls = [json!({ "id": "abcdefghi", "function": { "name": "f", "arguments": arguments } })];
    let answer = json!({ "role": "assistant", "content": "", "reasoning_content": "Hm.", "tool_calls": calls });
    options.template_args.insert("add_generation_prompt".into(), false.into());
    let whole = Conversation::new(tokenizer, json!([ask, answer]), &options).text().unwrap();
    let shared = chat.text().unwrap().chars().zip(whole.chars()).take_while(|(ours, theirs)| ours == theirs).count();
    (chat, whole.chars().skip(shared).collect())
}

pub fn write_seeds() {
    for (index, (_, call)) in CHATS.iter().enumerate() {
        let seed = [&[index as u8, 0], call.as_bytes()].concat();
        std::fs::write(format!("target/corpus/calls/template-{index}"), seed).unwrap();
    }
}

fn streamed(chat: &Conversation, pieces: impl Iterator<Item = String>, ending: Ending) -> Answer {
    let (mut parser, mut answer) = (chat.parser().unwrap(), Answer::default());
    pieces.for_each(|piece| answer.append(parser.push(&piece, None)));
    answer.append(parser.push("", Some(ending)));
    answer.tool_calls.iter_mut().for_each(|call| call.id = None);
    answer
}

pub fn parse(bytes: &[u8]) {
    let [syntax, cut, text @ ..] = bytes else { return };
    let (chat, text) = (&CHATS[usize::from(*syntax) % CHATS.len()].0, String::from_utf8_lossy(text));
    let ending = if cut & 1 == 0 { Ending::Whole } else { Ending::CutOff };
    let whole = streamed(chat, [text.to_string()].into_iter(), ending);
    let characters: Vec<_> = text.chars().collect();
    let pieces = characters.chunks(usize::from(cut >> 1) % 16 + 1).map(String::from_iter);
    assert_eq!(streamed(chat, pieces, ending), whole, "the cuts changed the reading of {text:?}");
    for call in &whole.tool_calls {
        assert!(call.name.is_some(), "a call has no name in {text:?}");
    }
}
