//! Other ways to put a history, for templates that refuse what OpenAI's API allows and models write.
//!
//! They are tried only after a refusal, so whatever transformers renders stays as it is.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use crate::transformer::grammar::json::to_text;

/// What a template is given.
#[derive(Clone, PartialEq)]
pub struct History {
    pub messages: Vec<Value>,
    pub tools: Vec<Value>,
}

type Repair = fn(&mut History);

/// Each set of repairs, in the order in which to try them.
pub const REPAIRS: [&[Repair]; 7] = [
    &[full_tools],
    &[one_call_a_turn],
    &[short_ids],
    &[text_as_reasoning],
    &[empty_broken_arguments],
    &[arguments_as_text],
    &[full_tools, short_ids, one_call_a_turn, text_as_reasoning, empty_broken_arguments],
];

fn calls(message: &mut Value) -> impl Iterator<Item = &mut Value> {
    message.get_mut("tool_calls").and_then(Value::as_array_mut).into_iter().flatten()
}

/// Many templates count on the fields of a tool that are optional.
fn full_tools(History { tools, .. }: &mut History) {
    let fill = |object: &mut Value, key: &str, default: Value| {
        if let Some(field) = object
            .as_object_mut()
            .map(|object| object.entry(key).or_insert(Value::Null))
            .filter(|field| field.is_null())
        {
            *field = default;
        }
    };
    for function in tools.iter_mut().map(|tool| &mut tool["function"]) {
        fill(function, "description", "".into());
        fill(function, "parameters", json!({ "type": "object" }));
        fill(&mut function["parameters"], "properties", json!({}));
        fill(&mut function["parameters"], "required", json!([]));
    }
}

/// Llama 3 takes one call in a turn, so each gets a turn of its own, followed by its result.
fn one_call_a_turn(History { messages, .. }: &mut History) {
    let mut rest = std::mem::take(messages).into_iter().peekable();
    while let Some(mut message) = rest.next() {
        let all: Vec<Value> = calls(&mut message).map(Value::take).collect();
        if all.is_empty() {
            messages.push(message);
            continue;
        }
        let places: HashMap<String, usize> = all.iter().map(|call| call["id"].to_string()).zip(0..).collect();
        let mut results = vec![Vec::new(); all.len()];
        for (order, result) in std::iter::from_fn(|| rest.next_if(|next| next["role"] == "tool")).enumerate() {
            let named = result.get("tool_call_id").and_then(|id| places.get(&id.to_string()));
            results[named.copied().unwrap_or(order.min(all.len() - 1))].push(result);
        }
        for (call, results) in all.into_iter().zip(results) {
            message["tool_calls"] = vec![call].into();
            messages.push(std::mem::replace(&mut message, json!({ "role": "assistant", "content": "" })));
            messages.extend(results);
        }
    }
}

/// Mistral takes only ids of nine letters and digits, and other servers make longer ones.
fn short_ids(History { messages, .. }: &mut History) {
    let mut numbers = HashMap::new();
    let mut shorten = |id: &mut Value| {
        let next = numbers.len();
        *id = format!("call{:05}", numbers.entry(id.to_string()).or_insert(next)).into();
    };
    for message in messages {
        calls(message).for_each(|call| shorten(&mut call["id"]));
        if message["role"] == "tool" {
            shorten(&mut message["tool_call_id"]);
        }
    }
}

/// Harmony has room for one text before a call.
fn text_as_reasoning(History { messages, .. }: &mut History) {
    for message in messages.iter_mut().filter(|message| message.get("tool_calls").is_some()) {
        if let (Some(reasoning), Some(text)) = (message["thinking"].as_str(), message["content"].as_str()) {
            (message["thinking"], message["content"]) = (format!("{reasoning}\n{text}").trim().into(), "".into());
        }
    }
}

fn each_arguments(messages: &mut [Value]) -> impl Iterator<Item = &mut Value> {
    messages.iter_mut().flat_map(calls).map(|call| &mut call["function"]["arguments"])
}

/// Many templates go through the arguments one by one, which they cannot do with those that were cut off.
fn empty_broken_arguments(History { messages, .. }: &mut History) {
    each_arguments(messages).filter(|arguments| !arguments.is_object()).for_each(|broken| *broken = Map::new().into());
}

/// DeepSeek's templates join the arguments to a string.
fn arguments_as_text(History { messages, .. }: &mut History) {
    each_arguments(messages)
        .filter(|arguments| !arguments.is_string())
        .for_each(|value| *value = to_text(value).into());
}
