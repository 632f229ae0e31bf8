//! What transformers gives a template, and the places where Python's Jinja differs from minijinja.

use std::fmt::Write;
use std::sync::LazyLock;

use chrono::NaiveDateTime;
use minijinja::value::{Kwargs, Rest, ValueKind, from_args};
use minijinja::{Environment, Error, ErrorKind, Expression, State, Value};
use minijinja_contrib::pycompat;

use super::budget::{charge, charge_items, is_namespace, too_costly};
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
    environment.add_filter("+", add);
    environment.add_filter(".", attribute);
    environment.add_filter("indent", indent);
    ["escape", "e"].into_iter().for_each(|name| environment.add_filter(name, escape));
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

/// `markupsafe.escape`.
fn escape(state: &State, value: &Value) -> Result<Value, Error> {
    const ENTITIES: [(&str, &str); 5] = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&#34;"), ("'", "&#39;")];
    if value.is_safe() {
        return Ok(value.clone());
    }
    let text = text_of(state, value)?.to_string();
    charge(state, 8 * text.len())?;
    Ok(Value::from_safe_string(ENTITIES.iter().fold(text, |text, (plain, entity)| text.replace(plain, entity))))
}

fn add(state: &State, left: &Value, right: &Value) -> Result<Value, Error> {
    static PLAIN: LazyLock<Environment> = LazyLock::new(Environment::empty);
    static SUM: LazyLock<Expression> = LazyLock::new(|| PLAIN.compile_expression("left + right").expect("valid Jinja"));
    match (left.as_str(), right.as_str()) {
        (Some(_), Some(_)) if left.is_safe() || right.is_safe() => {
            Ok(Value::from_safe_string(format!("{}{}", escape(state, left)?, escape(state, right)?)))
        }
        (Some(left), Some(right)) => Ok([left, right].concat().into()),
        _ => SUM.eval(Value::from_pairs([("left", left.clone()), ("right", right.clone())])),
    }
}

/// `value.name`, for a name that is a method of maps.
fn attribute(value: Value, name: String) -> Result<Value, Error> {
    if value.kind() != ValueKind::Map || is_namespace(&value) {
        return value.get_attr(&name);
    }
    Ok(Value::from_function(move |state: &mut State, arguments: Rest<Value>| method(state, &value, &name, &arguments)))
}

/// A filter's argument, by its place or by its name.
fn argument(given: &[Value], named: &Kwargs, position: usize, name: &str) -> Result<Value, Error> {
    given.get(position).cloned().map_or_else(|| named.get::<Option<Value>>(name).map(Option::unwrap_or_default), Ok)
}

/// An indent, which is a text or a number of spaces.
fn indentation(width: &Value) -> Option<String> {
    let spaces = || width.as_i64().map(|width| " ".repeat(width.clamp(0, MAX_WIDTH as i64) as usize));
    width.as_str().map(String::from).or_else(spaces)
}

/// Unlike minijinja's, this keeps a line break at the end.
fn indent(state: &State, text: &str, given: Rest<Value>, named: Kwargs) -> Result<String, Error> {
    let [width, first, blank] =
        [(0, "width"), (1, "first"), (2, "blank")].map(|(at, name)| argument(&given, &named, at, name));
    let (indent, first, blank) = (indentation(&width?).unwrap_or("    ".into()), first?.is_true(), blank?.is_true());
    charge(state, (text.matches('\n').count() + 1).saturating_mul(indent.len()))?;
    let mut indented = String::new();
    for (index, line) in text.split('\n').enumerate() {
        let is_indented = if index == 0 { first } else { blank || !line.is_empty() };
        indented.extend([if index > 0 { "\n" } else { "" }, if is_indented { &indent } else { "" }, line]);
    }
    Ok(indented)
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
    let argument = |position, name| argument(&given, &named, position, name);
    let (indent, separators) = (indentation(&argument(1, "indent")?), argument(2, "separators")?);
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
