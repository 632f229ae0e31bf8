//! Turns arguments between tags into JSON. Their values are bare, so the tool's schema gives their types.

use std::pin::pin;
use std::task::{Context, Waker};

use serde_json::Value;

use super::literal;
use super::reader::{Reader, Sink};
use crate::transformer::grammar::schema::types::{self, ARRAY, INTEGER, OBJECT, STRING, Typing};

/// The marks of one argument, of the end of the call, and of the end of its group.
pub struct Tags<'a> {
    pub key_open: &'a str,
    pub key_close: &'a str,
    pub value_open: &'a str,
    pub value_close: &'a str,
    pub end: &'a str,
    pub close: &'a str,
}

impl Tags<'_> {
    /// Reads the arguments of a tool with these `parameters`.
    pub async fn read(&self, reader: &mut Reader, parameters: &Value) {
        reader.emit(Sink::Arguments, "{");
        let mut separator = "";
        while reader.look_ahead(&[self.key_open]).await.is_some() {
            reader.closing(self.key_open).await;
            reader.space().await;
            let is_whole = reader.until(&[self.key_close], Sink::Captured).await.is_some();
            let key = reader.captured();
            if !is_whole {
                return;
            }
            reader.emit(Sink::Arguments, &format!("{separator}{}:", Value::from(&*key)));
            separator = ",";
            if !reader.closing(self.value_open).await {
                reader.accept(self.value_open).await;
            }
            if !self.value(reader, &Typing::of_property(parameters, &key)).await {
                return;
            }
        }
        let end = reader.at;
        reader.space().await;
        if !reader.is_cut_off().await {
            reader.emit(Sink::Arguments, "}");
        }
        reader.at = end;
    }

    /// Returns whether the value had an end. A string streams; any other waits until it is whole.
    async fn value(&self, reader: &mut Reader, typing: &Typing<'_>) -> bool {
        let quote = if typing.types == STRING { "\"" } else { "" };
        reader.emit(Sink::Arguments, quote);
        let mut text = String::new();
        while !self.value_ends(reader).await {
            match reader.next().await {
                None => return false,
                Some(character) if typing.types == STRING => reader.emit_escaped(Sink::Arguments, character),
                Some(character) => text.push(character),
            }
        }
        let json =
            (typing.types != STRING).then(|| typed(&text, typing).unwrap_or_else(|| Value::from(text).to_string()));
        reader.emit(Sink::Arguments, json.as_deref().unwrap_or(quote));
        true
    }

    /// A closing tag ends a value only before another argument or the end of the call, so that a value can hold one.
    async fn value_ends(&self, reader: &mut Reader) -> bool {
        let (start, tag) = (reader.at, self.value_close.trim_start());
        reader.accept(&self.value_close[..self.value_close.len() - tag.len()]).await;
        let is_closed = reader.tag(tag).await;
        let after = reader.at;
        if is_closed {
            let goes_on = reader.look_ahead(&[self.key_open, self.end, self.close]).await.is_some();
            reader.space().await;
            let is_end = goes_on || reader.peek().await.is_none();
            reader.at = if is_end { after } else { start };
            return is_end;
        }
        // A model may forget the tag after its last value.
        let mut is_last = reader.tag(if self.end.is_empty() { self.close } else { self.end }).await;
        if is_last {
            reader.closing(self.close).await;
            reader.space().await;
            is_last = reader.peek().await.is_none() && !reader.is_cut_off().await;
        }
        reader.at = start;
        is_last
    }
}

/// The JSON of a bare value, unless it is a string.
fn typed(text: &str, typing: &Typing) -> Option<String> {
    let (trimmed, may_be_string) = (text.trim(), typing.types & STRING != 0);
    if may_be_string && typing.lists(text) {
        return None;
    }
    let fitting = |json: String| {
        let value: Value = serde_json::from_str(&json).ok()?;
        // An integer of over 64 bits was read as a double.
        let found = if json.bytes().all(|byte| byte == b'-' || byte.is_ascii_digit()) {
            INTEGER
        } else {
            types::of_value(&value)
        };
        (!may_be_string || found & typing.types & !STRING != 0).then_some(json)
    };
    let as_python = || {
        // Where a string is allowed too, a text in brackets is one unless it is JSON.
        let is_wanted = !may_be_string && typing.types & (ARRAY | OBJECT) != 0 && trimmed.starts_with(['[', '{', '(']);
        let mut reader = is_wanted.then(|| Reader::over(trimmed))?;
        // The text is all there, so this never waits.
        let _ =
            pin!(literal::value(&mut reader, None, None, Sink::Captured)).poll(&mut Context::from_waker(Waker::noop()));
        (reader.at >= trimmed.len()).then(|| reader.captured())
    };
    fitting(literal::scalar(trimmed).unwrap_or_else(|| trimmed.into())).or_else(|| fitting(as_python()?))
}
