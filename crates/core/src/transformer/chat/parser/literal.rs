//! Turns the literals of Python and of Gemma 4 into JSON as they arrive. Either may hold JSON too.

use serde_json::Value;

use super::reader::{Reader, Sink};
use crate::transformer::grammar::Fields;

/// An array or an object that is open.
struct Container {
    /// What follows a key, in an object.
    assign: Option<&'static str>,
    is_empty: bool,
}

/// Reads one value, or with `fields` the arguments of a call. `quote` stands around strings that have no escapes.
/// What cannot be a literal ends the reading, and leaves the JSON unfinished.
pub async fn value(reader: &mut Reader, fields: Option<Fields>, quote: Option<&str>, sink: Sink) {
    let (mut open, quote) = (Vec::<Container>::new(), quote.unwrap_or_default());
    loop {
        reader.span(|character| character.is_whitespace() || character == ',').await;
        let Some(first) = reader.peek().await else { return };
        if ")]}".contains(first) {
            let Some(closed) = open.pop() else { return };
            reader.next().await;
            reader.emit(sink, if closed.assign.is_some() { "}" } else { "]" });
        } else {
            if first == '<' && reader.look_ahead(&[quote]).await.is_none() {
                return;
            }
            if let Some(Container { assign, is_empty }) = open.last_mut() {
                reader.emit(sink, if std::mem::take(is_empty) { "" } else { "," });
                if let Some(assign) = assign
                    && !key(reader, assign, quote, sink).await
                {
                    return;
                }
            }
            if let Some(bracket @ ('(' | '[' | '{')) = reader.peek().await {
                reader.next().await;
                let outermost = fields.filter(|_| open.is_empty()).map(|fields| fields.assign);
                let assign = outermost.or((bracket == '{').then_some(":"));
                reader.emit(sink, if assign.is_some() { "{" } else { "[" });
                open.push(Container { assign, is_empty: true });
            } else if !string(reader, quote, sink).await {
                let word = reader.span(|character| !",)]}<\n".contains(character)).await;
                reader.emit(sink, &scalar(word.trim()).unwrap_or_else(|| Value::from(word.trim()).to_string()));
            }
        }
        if open.is_empty() {
            return;
        }
    }
}

/// The JSON of a number, a boolean or a null.
pub fn scalar(word: &str) -> Option<String> {
    match word {
        "True" | "true" => Some("true".into()),
        "False" | "false" => Some("false".into()),
        "None" | "null" => Some("null".into()),
        _ => serde_json::from_str::<f64>(word).ok().map(|_| word.into()),
    }
}

async fn key(reader: &mut Reader, assign: &str, quote: &str, sink: Sink) -> bool {
    if !string(reader, quote, sink).await {
        let key = reader.span(|character| !assign.contains(character) && !"<\n".contains(character)).await;
        reader.emit(sink, &Value::from(key.trim()).to_string());
    }
    reader.space().await;
    let is_assigned = reader.accept(assign).await;
    reader.emit(sink, if is_assigned { ":" } else { "" });
    reader.space().await;
    is_assigned && reader.peek().await.is_some()
}

/// Reads a string, if one comes next.
async fn string(reader: &mut Reader, raw_quote: &str, sink: Sink) -> bool {
    let quotes = [raw_quote, "\"", "'"];
    let Some(kind) = reader.first_of(&quotes).await else { return false };
    reader.emit(sink, "\"");
    loop {
        let start = reader.at;
        if reader.tag(quotes[kind]).await {
            // LFM's template does not escape quotes, so one ends the string only where a value can end.
            reader.space().await;
            if reader.peek().await.is_none_or(|next| ",)]}:=".contains(next)) {
                reader.emit(sink, "\"");
                return true;
            }
            reader.at = start;
        }
        match reader.next().await {
            None => return true,
            Some('\\') if kind > 0 => escape(reader, sink).await,
            Some(character) => reader.emit_escaped(sink, character),
        }
    }
}

/// Reads what follows a backslash. As in Python, one that begins no escape stands for itself.
async fn escape(reader: &mut Reader, sink: Sink) {
    let start = reader.at;
    let digits = match reader.next().await {
        Some('\'') => return reader.emit(sink, "'"),
        Some(letter @ ('"' | '\\' | '/' | 'b' | 'f' | 'n' | 'r' | 't')) => {
            return reader.emit(sink, &format!("\\{letter}"));
        }
        Some('x') => 2,
        Some('u') => 4,
        Some('U') => 8,
        _ => 0,
    };
    let mut code = (digits > 0).then_some(0u32);
    for _ in 0..digits {
        let digit = reader.next().await.and_then(|digit| digit.to_digit(16));
        code = code.zip(digit).map(|(code, digit)| code << 4 | digit);
    }
    match (code, code.and_then(char::from_u32)) {
        (_, Some(character)) => reader.emit_escaped(sink, character),
        // Half of a surrogate pair, which JSON spells in the same way.
        (Some(code @ ..0x10000), _) => reader.emit(sink, &format!("\\u{code:04x}")),
        _ => {
            reader.at = start;
            reader.emit(sink, "\\\\");
        }
    }
}
