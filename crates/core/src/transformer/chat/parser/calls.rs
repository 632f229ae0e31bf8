//! Reads the calls after the tag that announces them. A call begins once its name is known and its arguments start:
//! until then, what was read can still turn out to be text.

use super::reader::{Reader, Sink};
use super::{Expected, literal, tagged};
use crate::transformer::chat::syntax::{CALL_ID, Call, CallSyntax, Repeat};
use crate::transformer::grammar::Notation;

/// Going back after a false start may cost this much more than reading on would have.
const SPARE_BYTES: usize = 1 << 16;

pub struct Calls<'a> {
    expected: &'a Expected,
    /// The text that false starts have read.
    wasted_bytes: usize,
}

fn is_in_name(character: char) -> bool {
    !character.is_whitespace() && !"\"[]{}<>".contains(character)
}

fn parse_string(json: &str) -> Option<String> {
    serde_json::from_str(json).ok()
}

impl<'a> Calls<'a> {
    pub fn new(expected: &'a Expected) -> Self {
        Self { expected, wasted_bytes: 0 }
    }

    /// Reads a group of calls and its closing marks. If it holds none, returns false from wherever that showed.
    pub async fn group(&mut self, reader: &mut Reader) -> bool {
        let CallSyntax { open, call, repeat, close, .. } = self.expected.syntax.calls;
        let (start, before) = (reader.at, reader.progress.calls);
        if self.wasted_bytes > 4 * start + SPARE_BYTES {
            return false;
        }
        reader.space().await;
        let is_list = !open.is_empty() && reader.accept("[").await;
        // After a call that ends with its arguments, a word is no name but text.
        let may_follow = matches!(repeat, Repeat::Listed(_)) || !matches!(call, Call::Named { before: "", .. });
        let mut end = start;
        while self.call(reader).await {
            end = reader.at;
            if self.expected.is_single || !may_follow {
                break;
            }
            reader.span(|character| character.is_whitespace() || ",;".contains(character)).await;
        }
        if reader.progress.calls == before {
            self.wasted_bytes += reader.at.saturating_sub(start);
            return false;
        }
        // A further call that was cut off before it began is dropped.
        if reader.at == end || !(reader.is_cut_off().await && (is_list || !close.is_empty())) {
            reader.at = end;
        }
        if is_list {
            reader.closing(",").await;
            reader.closing("]").await;
        }
        reader.closing(close).await;
        true
    }

    async fn call(&self, reader: &mut Reader) -> bool {
        reader.space().await;
        match self.expected.syntax.calls.call {
            _ if reader.accept("{").await => self.object(reader).await,
            Call::Object { .. } => false,
            Call::Named { before, after, arguments, end } => {
                let is_call =
                    (before.is_empty() || reader.tag(before).await) && self.named(reader, after, arguments, end).await;
                if is_call {
                    reader.closing(end).await;
                }
                is_call
            }
        }
    }

    async fn named(&self, reader: &mut Reader, after: &str, arguments: Notation, end: &str) -> bool {
        let opening = if let Notation::Literal { fields, .. } = arguments { fields.open } else { "{" };
        let name = reader.span(|character| is_in_name(character) && !opening.starts_with(character)).await;
        if name.is_empty() {
            return false;
        }
        if reader.tag(CALL_ID).await {
            reader.span(is_in_name).await;
        }
        reader.space().await;
        let (is_marked, close) = (reader.tag(after).await, self.expected.syntax.calls.close);
        let firsts = match arguments {
            Notation::Tagged { key_open, .. } => [key_open, close],
            _ => [opening, ""],
        };
        let is_tagged = matches!(arguments, Notation::Tagged { .. });
        if !(is_tagged && is_marked) && reader.look_ahead(&firsts).await.is_none() {
            reader.space().await;
            return false;
        }
        reader.begin_call(&name);
        match arguments {
            Notation::Json => json_value(reader, Sink::Arguments).await,
            Notation::Literal { fields, quote } => literal::value(reader, Some(fields), quote, Sink::Arguments).await,
            Notation::Tagged { key_open, key_close, value_open, value_close } => {
                let tags = tagged::Tags { key_open, key_close, value_open, value_close, end, close };
                let tool = self.expected.tools.iter().find(|tool| tool.name == name);
                tags.read(reader, tool.map_or(&serde_json::Value::Null, |tool| &tool.parameters)).await;
            }
        }
        true
    }

    /// Reads the rest of `{"name": ..., "arguments": ...}`, with its keys in any order. Returns whether it was a call.
    async fn object(&self, reader: &mut Reader) -> bool {
        let CallSyntax { open, call, .. } = self.expected.syntax.calls;
        let own_key = if let Call::Object { key, .. } = call { key } else { "arguments" };
        // Where no tag announces a call, JSON that names no tool or has other keys is an ordinary answer.
        let is_bare = open.is_empty();
        let (mut name, mut early, mut is_streamed) = (None::<String>, None, false);
        loop {
            let key = parse_string(&whole_value(reader).await);
            reader.space().await;
            let Some(key) = key else { break };
            if !reader.accept(":").await {
                break;
            }
            reader.space().await;
            let holds_arguments = ["arguments", "parameters", own_key].contains(&&*key);
            if is_streamed || !(holds_arguments || key == "name") {
                if is_bare && !is_streamed && key != "type" {
                    return false;
                }
                whole_value(reader).await;
            } else if key == "name" {
                name = parse_string(&whole_value(reader).await).filter(|name| !name.is_empty());
                let is_known = |name: &String| self.expected.tools.iter().any(|tool| tool.name == *name);
                if !name.as_ref().is_some_and(|name| !is_bare || is_known(name)) {
                    return false;
                }
            } else if let (Some(name), Some('{')) = (&name, reader.peek().await) {
                reader.begin_call(name);
                is_streamed = true;
                json_value(reader, Sink::Arguments).await;
            } else {
                early = Some(whole_value(reader).await);
            }
            reader.space().await;
            if !reader.accept(",").await {
                break;
            }
        }
        let is_closed = reader.accept("}").await;
        let Some(name) = name.filter(|_| !is_streamed && is_closed && !(is_bare && early.is_none())) else {
            return is_streamed;
        };
        reader.begin_call(&name);
        // Some models write the arguments as a string of JSON, and some leave them out.
        let arguments =
            early.filter(|json| json != "null").map_or("{}".into(), |json| parse_string(&json).unwrap_or(json));
        reader.emit(Sink::Arguments, &arguments);
        true
    }
}

async fn whole_value(reader: &mut Reader) -> String {
    json_value(reader, Sink::Captured).await;
    reader.captured()
}

/// Passes on the text of one JSON value. Only its brackets and quotes are checked.
pub async fn json_value(reader: &mut Reader, sink: Sink) {
    reader.space().await;
    if !matches!(reader.peek().await, Some('"' | '[' | '{')) {
        let word = reader.span(|character| character.is_ascii_alphanumeric() || "_.+-".contains(character)).await;
        return reader.emit(sink, &word);
    }
    let (mut depth, mut in_string, mut is_escaped) = (0, false, false);
    // A closing tag ends a value whose brackets the model left open.
    while let Some(character) = reader.peek().await.filter(|&character| in_string || character != '<') {
        reader.at += character.len_utf8();
        reader.emit(sink, character.encode_utf8(&mut [0; 4]));
        match character {
            _ if is_escaped => is_escaped = false,
            '"' => in_string = !in_string,
            _ if in_string => is_escaped = character == '\\',
            '[' | '{' => depth += 1,
            ']' | '}' => depth -= 1,
            _ => {}
        }
        if !in_string && depth <= 0 {
            return;
        }
    }
}
