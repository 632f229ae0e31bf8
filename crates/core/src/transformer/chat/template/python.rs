//! What transformers gives a template, and the places where Python's Jinja differs from minijinja.

use std::fmt::Write;

use chrono::NaiveDateTime;
use minijinja::value::{Kwargs, Rest, ValueKind, from_args};
use minijinja::{Environment, Error, ErrorKind, State, Value};
use minijinja_contrib::pycompat;

use super::budget::{charge, charge_items, too_costly};
use super::spelling::{JsonStyle, to_json, to_text};

/// The kind of `raise_exception`'s errors. Nothing else gives it, since templates cannot include others.
pub const RAISED: ErrorKind = ErrorKind::BadInclude;
/// Bounds what a few bytes of a template can ask for: an indent, a date's format, the width of a field.
const MAX_WIDTH: usize = 1000;

pub fn install(environment: &mut Environment, now: NaiveDateTime) {
    environment.set_formatter(|out, state, value| {
        let text = text_of(state, value)?;
        Ok(out.write_str(text.as_str().unwrap_or_default())?)
    });
    environment.set_unknown_method_callback(method);
    environment.add_function("raise_exception", |message: &Value| -> Result<Value, Error> {
        Err(Error::new(RAISED, to_text(message)?.to_string()))
    });
    environment.add_function("strftime_now", move |format: &str| strftime(now, format));
    environment.add_filter("~", |state: &State, left: &Value, right: &Value| {
        let parts = [text_of(state, left)?, text_of(state, right)?];
        Ok::<_, Error>(parts.each_ref().map(|part| part.as_str().unwrap_or_default()).concat())
    });
    environment.add_filter("string", text_of);
    environment.add_filter("tojson", tojson);
    environment.add_filter("trim", |state: &State, value: &Value, characters: Option<&str>| {
        strip(state, text_of(state, value)?.as_str().unwrap_or_default(), "strip", characters)
    });
    environment.add_test("iterable", |value: &Value| is_sequence(value) || value.kind() == ValueKind::Iterable);
    environment.add_test("sequence", is_sequence);
    // These are not Jinja's, and have no bounds.
    environment.remove_global("debug");
    ["split", "lines"].into_iter().for_each(|name| environment.remove_filter(name));
}

fn is_sequence(value: &Value) -> bool {
    matches!(value.kind(), ValueKind::Undefined | ValueKind::String | ValueKind::Seq | ValueKind::Map)
}

fn text_of(state: &State, value: &Value) -> Result<Value, Error> {
    let text = to_text(value)?;
    // Writing a container is much slower than copying its text.
    charge(state, if value.as_object().is_some() { 4 * text.as_str().map_or(0, str::len) } else { 0 })?;
    Ok(text)
}

fn strftime(now: NaiveDateTime, format: &str) -> Result<String, Error> {
    if format.len() > MAX_WIDTH {
        return Err(too_costly());
    }
    // Python's time has no zone, and its fraction has six digits.
    let parts = format.split("%%").map(|part| part.replace("%z", "").replace("%Z", "").replace("%f", "%6f"));
    let (format, mut text) = (parts.collect::<Vec<_>>().join("%%"), String::new());
    write!(text, "{}", now.format(&format))
        .map_err(|_| Error::new(ErrorKind::InvalidOperation, format!("{format:?} is no format of a time")))?;
    Ok(text)
}

fn tojson(state: &State, value: &Value, given: Rest<Value>, named: Kwargs) -> Result<Value, Error> {
    let argument = |position: usize, name| match given.get(position) {
        Some(value) => Ok(value.clone()),
        None => named.get::<Option<Value>>(name).map(Option::unwrap_or_default),
    };
    let (indent, separators) = (argument(1, "indent")?, argument(2, "separators")?);
    let width = indent.as_i64().map(|width| " ".repeat(width.clamp(0, MAX_WIDTH as i64) as usize));
    let indent = indent.as_str().map(String::from).or(width);
    let separator = |index| Some(separators.get_item_by_index(index).ok()?.as_str()?.to_owned());
    let style = JsonStyle {
        ensure_ascii: argument(0, "ensure_ascii")?.is_true(),
        sort_keys: argument(3, "sort_keys")?.is_true(),
        comma: separator(0).unwrap_or_else(|| if indent.is_some() { "," } else { ", " }.into()),
        colon: separator(1).unwrap_or_else(|| ": ".into()),
        indent,
    };
    let json = to_json(value, &style)?;
    charge(state, json.as_str().map_or(0, str::len))?;
    Ok(json)
}

/// Python's white space has four more characters than Unicode's.
fn is_space(character: char) -> bool {
    character.is_whitespace() || ('\u{1c}'..='\u{1f}').contains(&character)
}

fn strip(state: &State, text: &str, method: &str, characters: Option<&str>) -> Result<Value, Error> {
    charge(state, characters.map_or(0, |set| set.len().saturating_mul(text.len() / 16 + 1)))?;
    let is_stripped = |character| characters.map_or(is_space(character), |set| set.contains(character));
    let text = if method == "rstrip" { text } else { text.trim_start_matches(is_stripped) };
    Ok(if method == "lstrip" { text } else { text.trim_end_matches(is_stripped) }.into())
}

fn method(state: &mut State, value: &Value, name: &str, arguments: &[Value]) -> Result<Value, Error> {
    let Some(text) = value.as_str() else { return pycompat::unknown_method_callback(state, value, name, arguments) };
    match name {
        "strip" | "lstrip" | "rstrip" => return strip(state, text, name, from_args::<(Option<&str>,)>(arguments)?.0),
        "removeprefix" => return Ok(text.strip_prefix(from_args::<(&str,)>(arguments)?.0).unwrap_or(text).into()),
        "removesuffix" => return Ok(text.strip_suffix(from_args::<(&str,)>(arguments)?.0).unwrap_or(text).into()),
        "split" | "rsplit" | "splitlines" => {
            let separator = arguments.first().and_then(Value::as_str);
            let parts = separator.map_or_else(|| text.matches(is_space).count(), |mark| text.matches(mark).count());
            charge_items(state, parts)?;
        }
        "format" => {
            let fields: Vec<&str> = text.split('{').skip(1).filter_map(|rest| rest.split('}').next()).collect();
            let mut widths = fields.iter().flat_map(|field| field.split(|digit: char| !digit.is_ascii_digit()));
            if widths.any(|width| !width.is_empty() && !width.parse().is_ok_and(|width: usize| width <= MAX_WIDTH)) {
                return Err(too_costly());
            }
            let longest = arguments.iter().map(|argument| argument.to_string().len()).max().unwrap_or(0);
            charge(state, fields.len().saturating_mul(longest + MAX_WIDTH))?;
        }
        _ => {}
    }
    if name == "rsplit" {
        let (separator, limit): (&str, Option<usize>) = from_args(arguments)?;
        let parts: Vec<&str> = text.rsplitn(limit.unwrap_or(usize::MAX).saturating_add(1), separator).collect();
        return Ok(parts.into_iter().rev().map(Value::from).collect());
    }
    pycompat::unknown_method_callback(state, value, name, arguments)
}
