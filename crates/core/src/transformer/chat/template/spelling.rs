//! How Python writes values: `str`, `repr` and `json.dumps`. Models were trained on those bytes.

use std::fmt::{self, Write};
use std::sync::Arc;

use minijinja::value::{Object, ObjectRepr, Tuple, ValueKind};
use minijinja::{Error, Value};

use super::budget::{MAX_VALUE_BYTES, too_costly};

/// An integer that is too long for any of minijinja's.
#[derive(Debug)]
pub struct WholeNumber(pub String);

impl Object for WholeNumber {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// The arguments of `json.dumps`.
pub struct JsonStyle {
    pub ensure_ascii: bool,
    pub sort_keys: bool,
    pub indent: Option<String>,
    pub comma: String,
    pub colon: String,
}

/// A text that refuses to grow past the weight of any value.
#[derive(Default)]
struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        (self.0.len() + text.len() <= MAX_VALUE_BYTES).then(|| self.0.push_str(text)).ok_or(fmt::Error)
    }
}

fn written(write: impl FnOnce(&mut Bounded) -> fmt::Result) -> Result<Value, Error> {
    let mut text = Bounded::default();
    write(&mut text).map_err(|_| too_costly())?;
    Ok(text.0.into())
}

/// `str(value)`. An undefined value gives no text, as in Jinja.
pub fn to_text(value: &Value) -> Result<Value, Error> {
    match value.kind() {
        ValueKind::String => Ok(value.clone()),
        ValueKind::Undefined => Ok("".into()),
        _ => written(|out| repr(value, out)),
    }
}

/// `json.dumps(value, ...)`.
pub fn to_json(value: &Value, style: &JsonStyle) -> Result<Value, Error> {
    written(|out| style.write(value, 0, out))
}

/// The items of a list, or the keys of a map with their values.
fn members(value: &Value) -> impl Iterator<Item = (Option<Value>, Value)> {
    let is_map = value.kind() == ValueKind::Map;
    value.try_iter().into_iter().flatten().map(move |item| match is_map {
        true => (Some(item.clone()), value.get_item(&item).unwrap_or_default()),
        false => (None, item),
    })
}

fn repr(value: &Value, out: &mut Bounded) -> fmt::Result {
    let (open, close) = match value.kind() {
        ValueKind::String => return quote(value.as_str().unwrap_or_default(), out),
        ValueKind::Number if !value.is_integer() => return float(f64::try_from(value.clone()).unwrap_or(0.0), out),
        ValueKind::Undefined => return out.write_str("Undefined"),
        ValueKind::Map => ("{", "}"),
        _ if value.downcast_object_ref::<Tuple>().is_some() => ("(", if value.len() == Some(1) { ",)" } else { ")" }),
        ValueKind::Seq | ValueKind::Iterable => ("[", "]"),
        _ => return write!(out, "{value}"),
    };
    out.write_str(open)?;
    for (index, (key, item)) in members(value).enumerate() {
        out.write_str(if index > 0 { ", " } else { "" })?;
        if let Some(key) = key {
            repr(&key, out)?;
            out.write_str(": ")?;
        }
        repr(&item, out)?;
    }
    out.write_str(close)
}

fn float(number: f64, out: &mut Bounded) -> fmt::Result {
    // Rust turns to an exponent at the same sizes as Python, but writes it without a sign or a leading zero.
    let text = format!("{number:?}").to_lowercase();
    match text.split_once('e') {
        Some((digits, exponent)) => write!(out, "{digits}e{:+03}", exponent.parse::<i32>().unwrap_or(0)),
        None => out.write_str(&text),
    }
}

fn quote(text: &str, out: &mut Bounded) -> fmt::Result {
    let mark = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
    out.write_char(mark)?;
    for character in text.chars() {
        match character as u32 {
            _ if character == mark || character == '\\' => write!(out, "\\{character}"),
            0x09 | 0x0a | 0x0d => write!(out, "{}", character.escape_default()),
            // Python escapes the noncharacters too, but here they are the markers of users' text.
            0x20..0x7f | 0xfdd0..=0xfdef => out.write_char(character),
            // Rust and Python agree on what is printable, except at the start of a string.
            _ if format!("a{character}").escape_debug().count() == 2 => out.write_char(character),
            code @ ..0x100 => write!(out, "\\x{code:02x}"),
            code @ ..0x10000 => write!(out, "\\u{code:04x}"),
            code => write!(out, "\\U{code:08x}"),
        }?;
    }
    out.write_char(mark)
}

impl JsonStyle {
    fn write(&self, value: &Value, depth: usize, out: &mut Bounded) -> fmt::Result {
        let (open, close) = match value.kind() {
            ValueKind::String => return self.string(value.as_str().unwrap_or_default(), out),
            ValueKind::None | ValueKind::Undefined => return out.write_str("null"),
            ValueKind::Bool => return write!(out, "{}", value.is_true()),
            ValueKind::Map => ('{', '}'),
            ValueKind::Seq | ValueKind::Iterable => ('[', ']'),
            _ => return repr(value, out),
        };
        let mut members: Vec<_> = members(value).collect();
        if self.sort_keys {
            members.sort_by(|(first, _), (second, _)| first.cmp(second));
        }
        out.write_char(open)?;
        for (index, (key, item)) in members.iter().enumerate() {
            out.write_str(if index > 0 { &self.comma } else { "" })?;
            self.new_line(depth + 1, out)?;
            if let Some(key) = key {
                let quote = if key.kind() == ValueKind::String { "" } else { "\"" };
                out.write_str(quote)?;
                self.write(key, depth + 1, out)?;
                write!(out, "{quote}{}", self.colon)?;
            }
            self.write(item, depth + 1, out)?;
        }
        if !members.is_empty() {
            self.new_line(depth, out)?;
        }
        out.write_char(close)
    }

    fn new_line(&self, depth: usize, out: &mut Bounded) -> fmt::Result {
        let Some(indent) = &self.indent else { return Ok(()) };
        out.write_char('\n')?;
        (0..depth).try_for_each(|_| out.write_str(indent))
    }

    fn string(&self, text: &str, out: &mut Bounded) -> fmt::Result {
        out.write_char('"')?;
        for character in text.chars() {
            match character {
                '"' | '\\' | '\t' | '\n' | '\r' => write!(out, "{}", character.escape_default()),
                '\u{8}' => out.write_str("\\b"),
                '\u{c}' => out.write_str("\\f"),
                ' '..='~' => out.write_char(character),
                '\u{7f}'.. if !self.ensure_ascii => out.write_char(character),
                _ => character.encode_utf16(&mut [0; 2]).iter().try_for_each(|unit| write!(out, "\\u{unit:04x}")),
            }?;
        }
        out.write_char('"')
    }
}
