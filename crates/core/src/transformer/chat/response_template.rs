//! transformers' `response_template`, in which a checkpoint describes its own answers.
//!
//! It is a parser's description, with patterns that no grammar could force. So it is read into the nearest
//! [`CallSyntax`], with the tags that it names.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

use super::syntax::{Call, CallSyntax, HERMES, LFM, LIST, ReasoningSyntax, between, calls_shown_by};

const MAX_TAG_BYTES: usize = 128;

pub fn reasoning(template: &Value) -> Option<ReasoningSyntax> {
    let field = ["reasoning_content", "thinking", "reasoning"].iter().find_map(|name| template["fields"].get(name))?;
    Some(between(tag(field, "open")?, tag(field, "close")?))
}

/// Whether the checkpoint describes calls in a way that [`calls`] cannot follow.
pub fn has_foreign_calls(template: &Value) -> bool {
    !template["fields"]["tool_calls"].is_null() && calls(template).is_none()
}

pub fn calls(template: &Value) -> Option<CallSyntax> {
    let field = template["fields"].get("tool_calls")?;
    let Some(open) = tag(field, "open").filter(|_| field["content"] != "xml-inline") else {
        return calls_shown_by(&field.to_string().replace('\\', ""));
    };
    let close = tag(field, "close").unwrap_or_default();
    let shape = match field["content"].as_str()? {
        "python-call-list" => LFM,
        "json" if field["transform_each"] == true => LIST,
        "json" => HERMES,
        _ => return None,
    };
    // A transform may take the arguments from a key of another name.
    let key = field["transform"]["function"]["arguments"].as_str().and_then(|path| path.strip_suffix('}'));
    let call = match (shape.call, key.and_then(|path| path.rsplit(['{', '.']).next()).and_then(kept)) {
        (Call::Object { has_id, .. }, Some(key)) => Call::Object { key, has_id },
        (call, _) => call,
    };
    Some(CallSyntax { open, close, call, ..shape })
}

/// The text of a field's `open` or `close`, also where it is a pattern that matches one text and white space.
fn tag(field: &Value, name: &str) -> Option<&'static str> {
    if let Some(text) = field[name].as_str().or(field[name][0].as_str()) {
        return kept(text.trim());
    }
    let pattern = field[format!("{name}_pattern")].as_str()?.trim_start_matches(r"\s*").trim_end_matches(r"\s*");
    let (mut text, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        text.push(match character {
            '\\' => characters.next().filter(char::is_ascii_punctuation)?,
            _ if "()[]{}|*+?.^$".contains(character) => return None,
            _ => character,
        });
    }
    kept(&text)
}

/// Keeps a checkpoint's tag for good, once, so that its syntax has the same type as the built-in ones.
fn kept(tag: &str) -> Option<&'static str> {
    static TAGS: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    if !(1..=MAX_TAG_BYTES).contains(&tag.len()) {
        return None;
    }
    let mut tags = TAGS.lock().unwrap_or_else(PoisonError::into_inner);
    let tag = tags.get(tag).copied().unwrap_or_else(|| String::from(tag).leak());
    tags.insert(tag);
    Some(tag)
}
