//! Callers' JSON, read so that every number keeps its value.
//!
//! serde_json may round the last digit of a long fraction, and turns a long integer into one. Such numbers cross it
//! inside an object with one reserved key, and the integers stay in that form.

use std::fmt::Write;

use serde_json::Value;

const NUMBER_KEY: &str = "\0number";

/// Why a text gave no value.
pub enum Unreadable {
    /// It is not JSON, or is nested too deeply.
    Malformed(serde_json::Error),
    /// It has more values than there was room for.
    TooLarge,
}

/// Reads `text`, and takes its number of values from `room`. Half of a surrogate pair becomes U+FFFD.
pub fn parse(text: &str, room: &mut usize) -> Result<Value, Unreadable> {
    let (mut safe, mut copied, mut at, mut in_string) = (String::new(), 0, 0, false);
    while let Some(&byte) = text.as_bytes().get(at) {
        let (mut length, mut replacement) = (1, None);
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => match (code_unit(text, at), code_unit(text, at + 6)) {
                (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => length = 12,
                (Some(0xd800..0xe000), _) => (length, replacement) = (6, Some("\u{fffd}".into())),
                _ => length = 2,
            },
            _ if in_string => {}
            b',' | b'[' | b'{' => *room = room.checked_sub(1).ok_or(Unreadable::TooLarge)?,
            b'-' | b'0'..=b'9' => {
                length = text[at..].bytes().take_while(|byte| b"+-.0123456789Ee".contains(byte)).count();
                let number = &text[at..at + length];
                let is_at_risk =
                    (length > 15 || number.contains(['e', 'E'])) && serde_json::from_str::<f64>(number).is_ok();
                replacement = is_at_risk.then(|| format!(r#"{{"\u0000number":"{number}"}}"#));
            }
            _ => {}
        }
        if let Some(replacement) = replacement {
            safe.extend([&text[copied..at], &replacement]);
            copied = at + length;
        }
        at += length;
    }
    if copied == 0 {
        return serde_json::from_str(text).map_err(Unreadable::Malformed);
    }
    let mut value = serde_json::from_str(&(safe + &text[copied..])).map_err(Unreadable::Malformed)?;
    restore_numbers(&mut value);
    Ok(value)
}

fn code_unit(text: &str, at: usize) -> Option<u16> {
    u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok()
}

fn restore_numbers(value: &mut Value) {
    let Some(number) = value[NUMBER_KEY].as_str() else {
        match value {
            Value::Array(items) => items.iter_mut().for_each(restore_numbers),
            Value::Object(fields) => fields.values_mut().for_each(restore_numbers),
            _ => {}
        }
        return;
    };
    let whole = number.parse::<i64>().map(Value::from).or_else(|_| number.parse::<u64>().map(Value::from));
    let fraction = number.parse::<f64>().ok().filter(|_| long_integer(value).is_none());
    if let Some(restored) = whole.ok().or(fraction.map(Value::from)) {
        *value = restored;
    }
}

/// The digits of an integer that has more than 64 bits.
pub fn long_integer(value: &Value) -> Option<&str> {
    let digits = value.as_object().filter(|fields| fields.len() == 1)?.get(NUMBER_KEY)?.as_str()?;
    let magnitude = digits.strip_prefix('-').unwrap_or(digits);
    (!magnitude.is_empty() && magnitude.bytes().all(|byte| byte.is_ascii_digit())).then_some(digits)
}

/// The nearest double of a number of any length.
pub fn as_double(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| long_integer(value)?.parse().ok())
}

/// Whether `value` is or holds an integer that doubles cannot tell from its neighbours.
pub fn is_beyond_doubles(value: &Value) -> bool {
    match value {
        Value::Number(number) => number.as_i128().is_some_and(|whole| whole.abs() >= 1 << 53),
        Value::Array(items) => items.iter().any(is_beyond_doubles),
        Value::Object(fields) => long_integer(value).is_some() || fields.values().any(is_beyond_doubles),
        _ => false,
    }
}

/// `value` as compact JSON, with all its digits.
pub fn to_text(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(",");
    match (value, long_integer(value)) {
        (_, Some(digits)) => digits.into(),
        (Value::Array(items), _) => format!("[{}]", join(items.iter().map(to_text).collect())),
        (Value::Object(fields), _) => {
            let field = |(key, value): (&String, &Value)| format!("{}:{}", Value::from(&**key), to_text(value));
            format!("{{{}}}", join(fields.iter().map(field).collect()))
        }
        _ => value.to_string(),
    }
}

/// A short, escaped form of a caller's text, for an error message.
pub fn quoted(text: &str) -> String {
    const MAX_CHARACTERS: usize = 80;
    let mut shown = String::from("'");
    for character in text.chars().take(MAX_CHARACTERS) {
        let _ = if character == '"' { shown.write_char('"') } else { write!(shown, "{}", character.escape_debug()) };
    }
    shown + if text.chars().nth(MAX_CHARACTERS).is_some() { "'..." } else { "'" }
}

/// Like [`quoted`], for any value.
pub fn shown(value: &Value) -> String {
    match value {
        Value::String(text) => quoted(text),
        _ => {
            let json = quoted(&to_text(value));
            json.replacen('\'', "", 1).trim_end_matches('\'').into()
        }
    }
}
