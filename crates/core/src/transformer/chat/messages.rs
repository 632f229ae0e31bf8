//! Checks messages in OpenAI's shape, and brings them into the form that templates expect.

use serde_json::{Map, Value, json};

use super::template::Template;
use crate::transformer::grammar::json::{self, Unreadable, shown};
use crate::{Error, Result, ensure, error};

/// Templates build control tokens from a role, as in `<|role|>`, so a role cannot be free text.
const ROLES: [(&str, &str); 6] = [
    ("system", "system"),
    ("developer", "system"),
    ("user", "user"),
    ("assistant", "assistant"),
    ("tool", "tool"),
    ("function", "tool"),
];
/// The most JSON values in a conversation, those inside its calls' arguments included.
pub const MAX_VALUES: usize = 200_000;

pub fn too_many_values() -> Error {
    error!(ContextOverflow, "the messages, tools and templateArgs have over {MAX_VALUES} values")
}

fn expected(name: &str, what: &str, value: &Value) -> Error {
    error!(InvalidArgument, "{name} must be {what}, got {}", shown(value))
}

/// The items of an array, or none for null.
pub fn array(name: &str, value: Value) -> Result<Vec<Value>> {
    match value {
        Value::Array(items) => Ok(items),
        Value::Null => Ok(Vec::new()),
        _ => Err(expected(name, "an array", &value)),
    }
}

/// Refuses a tool or a call that is not of a function.
pub fn check_function(name: &str, entry: &Value) -> Result<()> {
    let is_function = entry["function"]["name"].is_string() && (entry["type"].is_null() || entry["type"] == "function");
    if is_function { Ok(()) } else { Err(expected(name, "{ type: 'function', function: { name, ... } }", entry)) }
}

/// `room` is what is left of [`MAX_VALUES`].
pub fn normalize(messages: Value, room: &mut usize) -> Result<Vec<Value>> {
    ensure!(messages.is_array(), InvalidArgument, "messages must be an array, got {}", shown(&messages));
    let messages = array("messages", messages)?;
    ensure!(!messages.is_empty(), InvalidArgument, "messages must not be empty");
    messages
        .into_iter()
        .enumerate()
        .map(|(index, message)| normalize_one(&format!("messages[{index}]"), message, room))
        .collect()
}

fn normalize_one(name: &str, message: Value, room: &mut usize) -> Result<Value> {
    let Value::Object(mut message) = message else { return Err(expected(name, "an object with a role", &message)) };
    let mut take = |key: &str| message.get_mut(key).map(Value::take).unwrap_or_default();
    let [role, content, calls, old_call, refusal] =
        ["role", "content", "tool_calls", "function_call", "refusal"].map(&mut take);
    let Some(&(_, role)) = ROLES.iter().find(|(known, _)| role == *known) else {
        let roles = "one of 'system', 'developer', 'user', 'assistant', 'tool'";
        return Err(expected(&format!("{name}.role"), roles, &role));
    };
    let content = match content {
        Value::Null if role == "assistant" => refusal.as_str().unwrap_or_default().into(),
        Value::Null if role == "tool" && message.contains_key("name") => String::new(),
        content => content_text(&format!("{name}.content"), content)?,
    };
    let mut calls = array(&format!("{name}.tool_calls"), calls)?;
    calls.extend((!old_call.is_null()).then(|| json!({ "type": "function", "function": old_call })));
    for (index, call) in calls.iter_mut().enumerate() {
        check_function(&format!("{name}.tool_calls[{index}]"), call)?;
        parse_arguments(&mut call["function"]["arguments"], room)?;
    }
    message.insert("role".into(), role.into());
    message.insert("content".into(), content.into());
    // Templates ask whether the key is there, not whether the list is empty.
    message.insert("tool_calls".into(), if calls.is_empty() { Value::Null } else { calls.into() });
    message.retain(|_, field| !field.is_null());
    Ok(message.into())
}

fn content_text(name: &str, content: Value) -> Result<String> {
    let parts = match content {
        Value::String(text) => return Ok(text),
        Value::Array(parts) => parts,
        _ => return Err(expected(name, "a string", &content)),
    };
    let texts = parts.iter().enumerate().map(|(index, part)| match part["type"].as_str() {
        Some(kind @ ("text" | "refusal")) => {
            part[kind].as_str().ok_or_else(|| expected(&format!("{name}[{index}].{kind}"), "a string", &part[kind]))
        }
        _ => Err(expected(&format!("{name}[{index}]"), "a text part, since models here read text only", part)),
    });
    texts.collect()
}

/// OpenAI's shape has a call's arguments as JSON text, but templates expect the object.
fn parse_arguments(arguments: &mut Value, room: &mut usize) -> Result<()> {
    match arguments.as_str().map(str::trim) {
        None if !arguments.is_null() => {}
        None | Some("") => *arguments = Map::new().into(),
        Some(text) => match json::parse(text, room) {
            Ok(value) => *arguments = value,
            Err(Unreadable::TooLarge) => return Err(too_many_values()),
            // A model may write broken JSON, and its conversation must still go on.
            Err(Unreadable::Malformed(_)) => {}
        },
    }
    Ok(())
}

/// Puts each assistant's reasoning where `template` looks for it.
pub fn place_reasoning(messages: &mut [Value], template: &Template) {
    const NAMES: [&str; 3] = ["reasoning_content", "thinking", "reasoning"];
    let [reads_content, reads_thinking] = [NAMES[0], NAMES[1]].map(|name| template.names(name));
    let own_name = ["reasoning", "thought", "tool_plan"].into_iter().find(|name| template.names(name));
    let own_name = own_name.filter(|_| !reads_content && !reads_thinking);
    // Mistral's templates take it as a part of the content.
    let takes_part = !reads_content && reads_thinking && template.source.contains("[THINK]");
    for message in messages.iter_mut().filter_map(Value::as_object_mut).filter(|message| message["role"] == "assistant")
    {
        let Some(reasoning) = NAMES.iter().find_map(|name| message.get(*name)).cloned() else { continue };
        message.extend(own_name.map(|name| (name.into(), reasoning.clone())));
        if takes_part && reasoning != "" {
            let text = json!({ "type": "text", "text": message["content"].take() });
            message["content"] = json!([{ "type": "thinking", "thinking": reasoning }, text]);
        }
        // transformers gives every template these two.
        let thinking = message.shift_remove("thinking").unwrap_or_else(|| reasoning.clone());
        message.shift_insert(0, "thinking".into(), thinking);
        message.insert("reasoning_content".into(), reasoning);
    }
}
