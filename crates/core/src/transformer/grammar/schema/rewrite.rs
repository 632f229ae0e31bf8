//! Keeps the keywords that constrain, refuses those that no grammar can follow, and restates the rest.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use super::formats::{self, EMAIL_LOOKAHEADS};
use super::limits::{MAX_EXPANDED_DEPTH, too_deep};
use super::types::{NAMES, Typing, items, listed, literal_lists, resolve};
use crate::transformer::grammar::json::{as_double, is_beyond_doubles, quoted, shown};
use crate::transformer::grammar::regex;
use crate::{Error, error};

const PLAIN: &[&str] = &[
    "type",
    "const",
    "enum",
    "required",
    "minItems",
    "maxItems",
    "minProperties",
    "maxProperties",
    "minLength",
    "maxLength",
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "multipleOf",
];
const UNENFORCEABLE: &[&str] = &[
    "not",
    "if",
    "contains",
    "uniqueItems",
    "dependencies",
    "dependentRequired",
    "dependentSchemas",
    "unevaluatedItems",
    "unevaluatedProperties",
    "$dynamicRef",
    "$recursiveRef",
];
/// Compiling these takes time that grows with the square of their length.
const MAX_LENGTHS: [(&str, usize); 5] =
    [("properties", 1000), ("required", 1000), ("patternProperties", 16), ("oneOf", 256), ("prefixItems", 256)];
const MAX_LITERAL_LENGTH: usize = 10_000;
/// llguidance reads bounds as 64-bit integers and lengths as 32-bit ones. Tightening a wider bound keeps it.
const WIDEST_BOUNDS: [(&str, i64); 5] = [
    ("minimum", -9 * 10i64.pow(18)),
    ("exclusiveMinimum", -9 * 10i64.pow(18)),
    ("maximum", 9 * 10i64.pow(18)),
    ("exclusiveMaximum", 9 * 10i64.pow(18)),
    ("maxLength", 10i64.pow(9)),
];

#[derive(Clone)]
enum Refusal {
    /// The schema is sound, so where it is one of several choices the others can stand in.
    Unenforceable(Error),
    Malformed(Error),
}

type Rewritten<T = Value> = Result<T, Refusal>;

pub fn rewrite(name: &str, root: &Value, prefix: &str) -> crate::Result<Value> {
    let mut rewriter = Rewriter { name, root, prefix, definitions: Map::new(), known: HashMap::new(), depth: 0 };
    match rewriter.schema(root, "#") {
        Ok(Value::Object(mut schema)) => {
            schema.insert("$defs".into(), rewriter.definitions.into());
            Ok(schema.into())
        }
        Ok(_) => Err(error!(InvalidArgument, "{name}: \"not\" at '#' cannot be enforced: no value fits it")),
        Err(Refusal::Unenforceable(error) | Refusal::Malformed(error)) => Err(error),
    }
}

struct Rewriter<'a> {
    name: &'a str,
    root: &'a Value,
    prefix: &'a str,
    definitions: Map<String, Value>,
    /// The new reference to each place that the old ones point to.
    known: HashMap<*const Value, Rewritten<String>>,
    depth: usize,
}

fn allows_all(schema: &Value) -> bool {
    schema == true || schema.as_object().is_some_and(Map::is_empty)
}

impl<'a> Rewriter<'a> {
    fn refuse(&self, keyword: &str, path: &str, reason: &str) -> Refusal {
        let (name, path, colon) = (self.name, quoted(path), if reason.is_empty() { "" } else { ": " });
        Refusal::Unenforceable(error!(
            InvalidArgument,
            "{name}: \"{keyword}\" at {path} cannot be enforced{colon}{reason}"
        ))
    }

    fn malformed(&self, path: &str, expected: &str, value: &Value) -> Refusal {
        Refusal::Malformed(error!(
            InvalidArgument,
            "{}: {} must be {expected}, got {}",
            self.name,
            quoted(path),
            shown(value)
        ))
    }

    fn schema(&mut self, schema: &'a Value, path: &str) -> Rewritten {
        let fields = match schema {
            Value::Bool(_) => return Ok(schema.clone()),
            // zod's way to say "never".
            _ if allows_all(&schema["not"]) => return Ok(false.into()),
            Value::Object(fields) => fields,
            _ => return Err(self.malformed(path, "a schema", schema)),
        };
        if self.depth > MAX_EXPANDED_DEPTH {
            return Err(Refusal::Malformed(error!(InvalidArgument, "{} cannot be used: {}", self.name, too_deep())));
        }
        self.check(schema, path)?;
        self.depth += 1;
        let keywords = fields.iter().filter_map(|(keyword, value)| {
            self.keyword(keyword, value, path).transpose().map(|value| Ok((keyword.clone(), value?)))
        });
        let out = keywords.collect::<Rewritten<Map<_, _>>>();
        let named = out.and_then(|out| self.constrain_names(schema, out.into(), path));
        self.depth -= 1;
        let mut out = named?;
        self.constrain_text(schema, &mut out, path)?;
        if schema["nullable"] == true && out["type"].is_string() {
            out["type"] = json!([out["type"], "null"]);
        }
        tighten_bounds(&mut out);
        Ok(out)
    }

    /// The new value of a keyword, or `None` for one that says nothing or is handled with its siblings.
    fn keyword(&mut self, keyword: &str, value: &'a Value, path: &str) -> Rewritten<Option<Value>> {
        // A path is only for messages, which show its start.
        let at = |step: &dyn std::fmt::Display| format!("{path:.200}/{keyword}{step:.200}");
        Ok(Some(match (keyword, value) {
            ("anyOf" | "oneOf", Value::Array(choices)) => self.choices(keyword, choices, &at(&""))?,
            ("allOf" | "prefixItems" | "items", Value::Array(parts)) => {
                let parts = parts.iter().enumerate().map(|(index, part)| self.schema(part, &at(&format!("/{index}"))));
                parts.collect::<Rewritten<_>>()?
            }
            ("properties" | "patternProperties", Value::Object(members)) => {
                let members = members.iter().map(|(name, member)| {
                    let key = if keyword == "properties" { name.clone() } else { self.pattern(keyword, name, path)? };
                    Ok((key, self.schema(member, &at(&format!("/{name}")))?))
                });
                members.collect::<Rewritten<Map<_, _>>>()?.into()
            }
            ("items" | "additionalItems" | "additionalProperties", _) => self.schema(value, &at(&""))?,
            ("$ref", _) => self.reference(value, path)?.into(),
            ("anyOf" | "oneOf" | "allOf" | "prefixItems", _) => {
                return Err(self.malformed(&at(&""), "an array", value));
            }
            ("properties" | "patternProperties", _) => return Err(self.malformed(&at(&""), "an object", value)),
            _ if PLAIN.contains(&keyword) => match expected_of(keyword, value) {
                Some(expected) => return Err(self.malformed(&at(&""), expected, value)),
                None => value.clone(),
            },
            _ => return Ok(None),
        }))
    }

    /// Leaves out the choices that cannot be enforced, where the others are sure to fit without them.
    fn choices(&mut self, keyword: &str, choices: &'a [Value], path: &str) -> Rewritten {
        let (mut kept, mut refusal, mut types) = (Vec::new(), None, [0, 0]);
        for (index, choice) in choices.iter().enumerate() {
            let count = kept.len();
            match self.schema(choice, &format!("{path}/{index}")) {
                Ok(choice) => kept.push(choice),
                Err(unenforceable @ Refusal::Unenforceable(_)) => refusal = refusal.or(Some(unenforceable)),
                malformed => return malformed,
            }
            if keyword == "oneOf" {
                types[kept.len() - count] |= Typing::of(self.root, choice).types;
            }
        }
        if let Some(refusal) = refusal.filter(|_| kept.iter().all(|choice| choice == false) || types[0] & types[1] != 0)
        {
            return Err(refusal);
        }
        if keyword == "oneOf" && kept.len() > 1 {
            // llguidance looks behind a reference, to see that the choices differ, only if it has a sibling.
            for choice in kept.iter_mut().filter(|choice| choice.get("$ref").is_some() && choice["type"].is_null()) {
                choice["type"] = NAMES.iter().map(|(name, _)| *name).filter(|name| *name != "integer").collect();
            }
        }
        Ok(kept.into())
    }

    fn check(&self, schema: &Value, path: &str) -> Rewritten<()> {
        let forbids = |keyword: &&&str| {
            schema.get(keyword).is_some_and(|value| !(matches!(**keyword, "uniqueItems" | "not") && value == false))
        };
        if let Some(keyword) = UNENFORCEABLE.iter().find(forbids) {
            return Err(self.refuse(keyword, path, ""));
        }
        for (keyword, limit) in MAX_LENGTHS {
            let length = schema[keyword].as_object().map_or(items(schema, keyword).len(), Map::len);
            if length > limit {
                return Err(self.refuse(keyword, path, &format!("it has {length} entries, and the limit is {limit}")));
            }
        }
        if literal_lists(schema).flatten().any(|value| value.to_string().chars().count() > MAX_LITERAL_LENGTH) {
            let keyword = if schema.get("const").is_some() { "const" } else { "enum" };
            return Err(self.refuse(keyword, path, &format!("a value has more than {MAX_LITERAL_LENGTH} characters")));
        }
        if schema["minProperties"].as_f64().is_some_and(|least| least > items(schema, "required").len() as f64 + 1.0) {
            return Err(self.refuse(
                "minProperties",
                path,
                "a grammar cannot keep the names that the model picks apart",
            ));
        }
        let changes_base = path != "#" && schema["$id"].as_str().is_some_and(|id| !id.starts_with('#'));
        if changes_base && schema.to_string().contains(r##""$ref":"#"##) {
            return Err(self.refuse("$id", path, "it changes what the \"$ref\"s inside it mean"));
        }
        Ok(())
    }

    /// Restates `propertyNames` as `properties` or `patternProperties`, for the records of zod and pydantic.
    fn constrain_names(&mut self, schema: &'a Value, mut out: Value, path: &str) -> Rewritten {
        let Some(names) = schema.get("propertyNames") else { return Ok(out) };
        let target = names["$ref"].as_str().filter(|_| names.as_object().is_some_and(|fields| fields.len() == 1));
        let names = target.and_then(|place| resolve(self.root, place)).unwrap_or(names);
        let mut names = self.schema(names, &format!("{path}/propertyNames"))?;
        if names["type"] == "string" {
            names.as_object_mut().map(|fields| fields.shift_remove("type"));
        }
        if allows_all(&names) {
            return Ok(out);
        }
        let rest = out.get("additionalProperties").cloned().unwrap_or(true.into());
        let is_single = names.as_object().is_some_and(|fields| fields.len() == 1) && out["patternProperties"].is_null();
        let length = names["minLength"].as_u64().map(|least| format!("^(?s:.){{{least},}}$"));
        match (literal_lists(&names).next(), names["pattern"].as_str().map(String::from).or(length)) {
            (Some(list), _) if is_single && list.len() <= MAX_LENGTHS[0].1 => {
                let property = |name: &str| (name.into(), out["properties"].get(name).unwrap_or(&rest).clone());
                out["properties"] = list.iter().filter_map(Value::as_str).map(property).collect::<Map<_, _>>().into();
            }
            (_, Some(pattern)) if is_single && out["properties"].is_null() => {
                out["patternProperties"] = json!({ pattern: rest });
            }
            _ => return Err(self.refuse("propertyNames", path, "")),
        }
        out["additionalProperties"] = false.into();
        Ok(out)
    }

    fn constrain_text(&self, schema: &Value, out: &mut Value, path: &str) -> Rewritten<()> {
        let format = schema["format"].as_str().unwrap_or_default();
        if let Some(pattern) = schema.get("pattern") {
            let pattern =
                pattern.as_str().ok_or_else(|| self.malformed(&format!("{path}/pattern"), "a string", pattern))?;
            let plain = if format == "email" { pattern.replacen(EMAIL_LOOKAHEADS, "", 1) } else { pattern.into() };
            out["pattern"] = self.pattern("pattern", &plain, path)?.into();
        }
        match formats::pattern(format) {
            // zod's pattern of a UUID is the narrower one, and a key can have only one.
            Some(_) if format == "uuid" && path.ends_with("/propertyNames") && !out["pattern"].is_null() => {}
            Some(pattern) if out["pattern"].is_null() => out["pattern"] = pattern.into(),
            Some(pattern) => out["allOf"] = [items(out, "allOf"), &[json!({ "pattern": pattern })]].concat().into(),
            None => {}
        }
        Ok(())
    }

    fn pattern(&self, keyword: &str, source: &str, path: &str) -> Rewritten<String> {
        regex::translate(&format!("{}: at {}, \"{keyword}\"", self.name, quoted(path)), source)
            .map_err(Refusal::Unenforceable)
    }

    fn reference(&mut self, reference: &Value, path: &str) -> Rewritten<String> {
        let Some((place, target)) = reference.as_str().and_then(|place| Some((place, resolve(self.root, place)?)))
        else {
            let (Refusal::Unenforceable(error) | Refusal::Malformed(error)) =
                self.refuse("$ref", path, &format!("{} is not a place in this schema", shown(reference)));
            return Err(Refusal::Malformed(error));
        };
        if let Some(known) = self.known.get(&std::ptr::from_ref(target)) {
            return known.clone();
        }
        let name = format!("{}{}", self.prefix, self.known.len());
        let reference = format!("#/$defs/{name}");
        self.known.insert(target, Ok(reference.clone()));
        let definition = self.schema(target, place);
        // What referred to it from inside gets a schema that nothing fits.
        self.definitions.insert(name, definition.clone().unwrap_or(false.into()));
        let outcome = definition.map(|_| reference);
        self.known.insert(target, outcome.clone());
        outcome
    }
}

/// What a plain keyword's value must be, if it is not that.
fn expected_of(keyword: &str, value: &Value) -> Option<&'static str> {
    let is_count = as_double(value).is_some_and(|count| count >= 0.0 && count.fract() == 0.0);
    let (is_right, expected) = match keyword {
        "const" => return None,
        "enum" => (value.is_array(), "an array"),
        "required" => (value.is_array() && listed(value).iter().all(Value::is_string), "an array of strings"),
        "type" => {
            let is_name = |name: &Value| NAMES.iter().any(|(known, _)| name == known);
            (listed(value).iter().all(is_name), "a JSON type, or a list of them")
        }
        "exclusiveMinimum" | "exclusiveMaximum" if value.is_boolean() => return None,
        "multipleOf" => (value.as_f64().is_some_and(|step| step > 0.0), "a number above 0"),
        _ if keyword.ends_with("imum") => (as_double(value).is_some(), "a number"),
        _ => (is_count, "a whole number of 0 or more"),
    };
    (!is_right).then_some(expected)
}

fn tighten_bounds(schema: &mut Value) {
    for (keyword, widest) in WIDEST_BOUNDS {
        let Some(bound) = as_double(&schema[keyword]) else { continue };
        if bound / widest as f64 > 1.0 {
            schema[keyword] = widest.into();
        } else if is_beyond_doubles(&schema[keyword]) {
            // llguidance rounds it to a double, which must not lie outside.
            let is_exact = schema[keyword].as_number().and_then(|whole| whole.as_i128()) == Some(bound as i128);
            let inner = if widest < 0 { bound.next_up() } else { bound.next_down() };
            schema[keyword] = if is_exact { bound } else { inner }.into();
        }
    }
    if schema.get("multipleOf").is_some() {
        // Past these, the double that a reader makes of a multiple is no longer one.
        for (keyword, bound) in [("minimum", -1e15), ("maximum", 1e15)] {
            schema[keyword] = schema.get(keyword).cloned().unwrap_or(bound.into());
        }
    }
}
