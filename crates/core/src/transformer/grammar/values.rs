//! The rules for the values that fit a schema, in each [`Notation`].
//!
//! llguidance compiles JSON itself. What it cannot is written out here, down to the parts that it can: objects in other
//! notations, strings without escapes, and integers that a double does not hold.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use super::alternatives::{Alternative, COMBINING, Property};
use super::json::{is_beyond_doubles, quoted, to_text};
use super::lark::{ANY, Lark, literal};
use super::notation::{Fields, Notation};
use super::schema::Schema;
use super::schema::types::{self, ARRAY, BOOLEAN, FRACTION, INTEGER, NULL, OBJECT, STRING, Types, Typing};
use crate::{Result, ensure, error};

/// Bounded white space keeps a model from padding its answer for ever.
const WHITE_SPACE: &str = r"\x20|\n[\x20\t]{0,40}";
const JSON_FIELDS: Fields = Fields { open: "{", assign: ": ", separator: ", ", close: "}" };
/// The keys that a model may make up where they are bare.
const FREE_KEY: &str = "/[A-Za-z_][A-Za-z0-9_]*/";
/// A longer count of items is left to llguidance.
const MAX_COUNT: u64 = 1000;
const MAX_DEPTH: usize = 1000;
/// How the values of each type begin, for the parser of bare values.
const BEGINNINGS: [(Types, &str); 5] = [
    (NULL, "null|None"),
    (BOOLEAN, "true|True|false|False"),
    (INTEGER | FRACTION, "[-0-9]"),
    (ARRAY, r"\["),
    (OBJECT, r"\{"),
];

impl Lark<'_> {
    /// The name of a rule for JSON that fits `schema`.
    pub fn json(&mut self, schema: &Schema) -> Result<String> {
        let rule = Writer::new(self, schema, JSON_FIELDS, None).value(&[&schema.0])?;
        rule.ok_or_else(no_value)
    }

    /// The name of a rule for an object that fits `schema`. `written` is that schema as the parser sees it.
    pub fn arguments(&mut self, schema: &Schema, written: &Value, notation: Notation) -> Result<String> {
        let mut writer = match notation {
            Notation::Json => return self.json(schema),
            Notation::Literal { fields, quote: quote @ Some(_) } => Writer::new(self, schema, fields, quote),
            _ => Writer::new(self, schema, JSON_FIELDS, None),
        };
        let mut choices = Vec::new();
        for alternative in writer.alternatives(&[&schema.0])?.iter().filter(|each| each.types & OBJECT != 0) {
            ensure!(alternative.literals().is_none(), InvalidArgument, "constant arguments cannot be enforced");
            choices.extend(writer.object(alternative, notation, written)?);
        }
        ensure!(!choices.is_empty(), InvalidArgument, "{}", no_value());
        self.rule(&choices.join(" | "))
    }
}

fn no_value() -> crate::Error {
    error!(InvalidArgument, "the constraint on the output cannot be enforced: no value fits its schema")
}

/// Each method gives `None` where no value fits.
struct Writer<'a, 'lark, 'tokenizer> {
    lark: &'lark mut Lark<'tokenizer>,
    root: &'a Value,
    /// How the objects and strings inside a value are written.
    fields: Fields,
    quote: Option<&'static str>,
    known: HashMap<Vec<*const Value>, Option<String>>,
    depth: usize,
    has_premise: bool,
}

impl<'a, 'lark, 'tokenizer> Writer<'a, 'lark, 'tokenizer> {
    fn new(lark: &'lark mut Lark<'tokenizer>, schema: &'a Schema, fields: Fields, quote: Option<&'static str>) -> Self {
        Self { lark, root: &schema.0, fields, quote, known: HashMap::new(), depth: 0, has_premise: false }
    }

    fn alternatives(&mut self, schemas: &[&'a Value]) -> Result<Vec<Alternative<'a>>> {
        let alternatives = Alternative::all_of(self.root, schemas)?;
        if !self.has_premise && alternatives.iter().any(|alternative| alternative.has("oneOf")) {
            self.has_premise = true;
            self.lark.add_premise(self.standalone(self.root.clone()).to_string());
        }
        Ok(alternatives)
    }

    /// A value that fits all of `schemas`.
    fn value(&mut self, schemas: &[&'a Value]) -> Result<Option<String>> {
        let key: Vec<*const Value> = schemas.iter().map(|&schema| std::ptr::from_ref(schema)).collect();
        if let Some(known) = self.known.get(&key) {
            return Ok(known.clone());
        }
        if self.quote.is_none() {
            let whole = self.standalone(all_of(schemas.iter().map(|&schema| schema.clone()).collect()));
            if !has_long_literal(&whole) {
                let is_impossible = !std::ptr::eq(self.root, schemas.first().copied().unwrap_or(self.root))
                    && schemas.iter().any(|schema| Typing::of(self.root, schema).types == 0);
                return (!is_impossible).then(|| self.lark.rule(&format!("%json {whole}"))).transpose();
            }
        }
        ensure!(self.depth < MAX_DEPTH, InvalidArgument, "a schema is too deep for this model's syntax of calls");
        let name = self.lark.reserve();
        self.known.insert(key.clone(), Some(name.clone()));
        self.depth += 1;
        let mut choices = Vec::new();
        for alternative in self.alternatives(schemas)? {
            choices.extend(self.choices(&alternative)?);
        }
        self.depth -= 1;
        let name =
            (!choices.is_empty()).then(|| self.lark.define(&name, &choices.join(" | ")).map(|()| name)).transpose()?;
        self.known.insert(key, name.clone());
        Ok(name)
    }

    /// The ways to write the values of one alternative.
    fn choices(&mut self, alternative: &Alternative<'a>) -> Result<Vec<String>> {
        let (mut choices, mut types, literals) = (Vec::new(), alternative.types, alternative.literals());
        if let Some(quote) = self.quote {
            types &= !STRING;
            if let Some(text) = alternative.text() {
                choices.push(format!("{} {}", self.lark.mark(quote), self.lark.through(&text, quote)?));
            }
        }
        let is_long = |value: &&&Value| is_beyond_doubles(value) && alternative.admits(value);
        choices.extend(literals.iter().flatten().filter(is_long).map(|value| literal(&to_text(value))));
        if literals.is_none() && types & OBJECT != 0 && !alternative.has("patternProperties") {
            types &= !OBJECT;
            let notation = if self.quote.is_some() {
                Notation::Literal { fields: self.fields, quote: self.quote }
            } else {
                Notation::Json
            };
            choices.extend(self.object(alternative, notation, &Value::Null)?);
        }
        let (least, most) = alternative.range("Items");
        let is_tuple = alternative.has("prefixItems") || alternative.values("items").any(Value::is_array);
        if literals.is_none() && types & ARRAY != 0 && !is_tuple && least.max(most.unwrap_or(0)) <= MAX_COUNT {
            types &= !ARRAY;
            let item = self.value(&alternative.values("items").collect::<Vec<_>>())?;
            let items = repeated(item, &literal(self.fields.separator), least, most);
            choices.extend(items.map(|items| format!("\"[\" {items} \"]\"")));
        }
        choices.extend(self.as_json(alternative, types)?);
        Ok(choices)
    }

    /// Those values of an alternative that have one of `types`, but for long integers, as JSON.
    fn as_json(&mut self, alternative: &Alternative, types: Types) -> Result<Option<String>> {
        let is_kept = |(keyword, _): &(&String, &Value)| {
            !COMBINING.contains(&&***keyword) && !["const", "enum"].contains(&&***keyword)
        };
        let own = |part: &&Value| {
            part.as_object()
                .into_iter()
                .flatten()
                .filter(is_kept)
                .map(|(key, value)| (key.clone(), value.clone()))
                .collect()
        };
        let mut parts: Vec<Value> = alternative.parts.iter().map(own).collect();
        let names: Vec<&str> =
            types::NAMES.iter().filter(|(_, bits)| types & bits == *bits).map(|(name, _)| *name).collect();
        parts.push(match alternative.literals() {
            Some(mut literals) => {
                literals.retain(|value| types::of_value(value) & types != 0 && !is_beyond_doubles(value));
                if literals.is_empty() {
                    return Ok(None);
                }
                json!({ "enum": literals })
            }
            None if names.is_empty() => return Ok(None),
            None => json!({ "type": names }),
        });
        let whole = self.standalone(all_of(parts));
        let place = "under \"prefixItems\" or \"patternProperties\"";
        ensure!(!has_long_literal(&whole), InvalidArgument, "a constant of over 15 digits cannot be enforced {place}");
        self.lark.rule(&format!("%json {whole}")).map(Some)
    }

    /// An object. Keys that the schema does not list are written only if it lists none.
    fn object(&mut self, alternative: &Alternative<'a>, notation: Notation, written: &Value) -> Result<Option<String>> {
        let fields = match notation {
            Notation::Json => JSON_FIELDS,
            Notation::Literal { fields, .. } => fields,
            Notation::Tagged { .. } => Fields { open: "", assign: "", separator: "", close: "" },
        };
        let (mut properties, (least, most)) = (alternative.properties()?, alternative.range("Properties"));
        let separator = literal(fields.separator);
        let body = if properties.is_empty() {
            let schemas: Vec<&Value> = alternative.values("additionalProperties").collect();
            let is_free = !alternative.has("patternProperties");
            let entry = if is_free { self.entry(None, &schemas, notation, written)? } else { None };
            repeated(entry, &separator, least, most.map(|most| most.min(MAX_COUNT)))
        } else {
            if self.quote.is_some() {
                // Gemma 4's template sorts them, so that is the order that the model knows.
                properties.sort_by_key(|property| property.key.to_lowercase());
            }
            let mut entries = Vec::new();
            for Property { key, schemas, is_required } in properties {
                match self.entry(Some(key), &schemas, notation, written)? {
                    Some(entry) => entries.push((entry, is_required)),
                    None if is_required => return Ok(None),
                    None => {}
                }
            }
            fit_count(&mut entries, least, most).then(|| self.in_order(&entries, &separator)).transpose()?
        };
        Ok(body.map(|body| format!("{} {body} {}", literal(fields.open), literal(fields.close))))
    }

    /// Entries of which some may be left out, with `separator` between those that are there.
    fn in_order(&mut self, entries: &[(String, bool)], separator: &str) -> Result<String> {
        // From each entry on: what follows an earlier one, and what follows none.
        let (mut rest, mut first) = (literal(""), literal(""));
        for (entry, is_required) in entries.iter().rev() {
            let (otherwise, optional) = if *is_required { (String::new(), "") } else { (format!(" | {first}"), "?") };
            first = self.lark.rule(&format!("{entry} {rest}{otherwise}"))?;
            rest = self.lark.rule(&format!("({separator} {entry}){optional} {rest}"))?;
        }
        Ok(if separator == literal("") { rest } else { first })
    }

    /// A key and its value. Without `key`, the model makes one up.
    fn entry(
        &mut self,
        key: Option<&str>,
        schemas: &[&'a Value],
        notation: Notation,
        written: &Value,
    ) -> Result<Option<String>> {
        let in_quotes = |key: &str| literal(&Value::from(key).to_string());
        let (start, value) = match notation {
            Notation::Json => {
                let key = key.map_or_else(|| format!("\"\\\"\" {FREE_KEY} \"\\\"\""), in_quotes);
                (format!("{key} {}", literal(JSON_FIELDS.assign)), self.value(schemas)?)
            }
            Notation::Literal { fields, .. } => {
                let is_word = |key: &str| {
                    !key.is_empty() && key.chars().all(|letter| letter.is_alphanumeric() || "_-.$".contains(letter))
                };
                let key = key.map_or(FREE_KEY.into(), |key| if is_word(key) { literal(key) } else { in_quotes(key) });
                (format!("{key} {}", literal(fields.assign)), self.value(schemas)?)
            }
            Notation::Tagged { key_open, key_close, value_open, value_close } => {
                let name = key.unwrap_or_default();
                ensure!(!name.contains(key_close), InvalidArgument, "this model cannot write the key {}", quoted(name));
                let (open, close) = (self.lark.mark(key_open), self.lark.mark(&format!("{key_close}{value_open}")));
                let value = self.bare_value(schemas, &Typing::of_property(written, name), value_close)?;
                (format!("{open} {} {close}", key.map_or(FREE_KEY.into(), literal)), value)
            }
        };
        value.map(|value| self.lark.rule(&format!("{start} {value}"))).transpose()
    }

    /// A value and the tag that ends it. No string is written that the parser, by `typing`, would take for another type.
    fn bare_value(&mut self, schemas: &[&'a Value], typing: &Typing, close: &str) -> Result<Option<String>> {
        let alternatives = self.alternatives(schemas)?;
        let plain = alternatives.iter().filter(|each| each.is_plain()).fold(0, |types, each| types | each.types);
        if typing.types & STRING != 0 && plain & typing.types == typing.types {
            return self.lark.through(ANY, close).map(Some);
        }
        let others: Vec<&str> =
            BEGINNINGS.iter().filter(|(types, _)| types & typing.types != 0).map(|(_, start)| *start).collect();
        let mut choices = Vec::new();
        for mut alternative in alternatives {
            alternative.types &= typing.types;
            if let Some(mut text) = alternative.text() {
                if !others.is_empty() && alternative.literals().is_none() {
                    text = format!(r"{text} & ~(/\s*(?:{})/ {ANY})", others.join("|"));
                }
                choices.push(self.lark.through(&text, close)?);
            }
            alternative.types &= !STRING;
            let whole = self.standalone(all_of(alternative.parts.iter().map(|&part| part.clone()).collect()));
            let mut values = match has_long_literal(&whole) {
                true => self.choices(&alternative)?,
                false => Vec::from_iter(self.as_json(&alternative, alternative.types)?),
            };
            if alternative.types & BOOLEAN != 0 && alternative.is_plain() {
                // As these families' templates print them.
                values.push("/True|False/".into());
            }
            choices.extend(values.iter().map(|value| format!("{value} {}", self.lark.mark(close))));
        }
        (!choices.is_empty()).then(|| self.lark.rule(&choices.join(" | "))).transpose()
    }

    /// `schema` with llguidance's options, and with the definitions that it reaches.
    fn standalone(&self, mut schema: Value) -> Value {
        if !schema.is_object() {
            schema = json!({ "allOf": [schema] });
        }
        schema["$defs"] = Value::Null;
        let (mut definitions, mut pending) = (Map::new(), vec![&schema]);
        while let Some(part) = pending.pop() {
            let name = part["$ref"].as_str().and_then(|place| place.strip_prefix("#/$defs/"));
            if let Some((name, definition)) = name.and_then(|name| Some((name, self.root["$defs"].get(name)?)))
                && !definitions.contains_key(name)
            {
                definitions.insert(name.into(), definition.clone());
                pending.push(definition);
            }
            pending.extend(subschemas(part));
        }
        schema["$defs"] = definitions.into();
        schema["x-guidance"] = json!({ "whitespace_pattern": WHITE_SPACE, "json_allow_general_unicode_escapes": true });
        schema
    }
}

fn all_of(mut schemas: Vec<Value>) -> Value {
    if schemas.len() == 1 { schemas.remove(0) } else { json!({ "allOf": schemas }) }
}

fn subschemas(schema: &Value) -> impl Iterator<Item = &Value> {
    let maps = ["properties", "patternProperties", "$defs"].into_iter().filter_map(|key| schema[key].as_object());
    let lists = ["allOf", "anyOf", "oneOf", "prefixItems", "items", "additionalItems", "additionalProperties"];
    maps.flat_map(Map::values).chain(lists.into_iter().filter_map(|key| schema.get(key)).flat_map(types::listed))
}

/// llguidance would round such a constant to a double.
fn has_long_literal(schema: &Value) -> bool {
    types::literal_lists(schema).flatten().any(is_beyond_doubles) || subschemas(schema).any(has_long_literal)
}

/// From `least` to `most` of `item`, with `separator` between them.
fn repeated(item: Option<String>, separator: &str, least: u64, most: Option<u64>) -> Option<String> {
    let Some(item) = item.filter(|_| most != Some(0)) else { return (least == 0).then(|| literal("")) };
    let further = match (least.saturating_sub(1), most.map(|most| most - 1)) {
        (least, Some(most)) if least > most => return None,
        (_, Some(0)) => String::new(),
        (0, None) => format!("({separator} {item})*"),
        (least, most) => {
            format!("({separator} {item}){{{least},{}}}", most.map(|most| most.to_string()).unwrap_or_default())
        }
    };
    Some(format!("({item} {further}){}", if least == 0 { "?" } else { "" }))
}

/// Requires or drops optional entries until any choice of them has from `least` to `most`. Returns whether one has.
fn fit_count(entries: &mut Vec<(String, bool)>, least: u64, most: Option<u64>) -> bool {
    let required = entries.iter().filter(|(_, is_required)| *is_required).count() as u64;
    let (mut count, most) = (required, most.unwrap_or(u64::MAX));
    entries.retain_mut(|(_, is_required)| {
        if !*is_required {
            count += 1;
            *is_required = count <= least;
            return count <= most;
        }
        true
    });
    required.max(least) <= most && count >= least
}
