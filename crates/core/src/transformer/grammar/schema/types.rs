//! The types of value that a schema allows. This reads any schema, enforceable or not.

use serde_json::Value;

use crate::transformer::grammar::json::long_integer;

/// A set of types, one bit each.
pub type Types = u8;
pub const NULL: Types = 1;
pub const BOOLEAN: Types = 2;
pub const INTEGER: Types = 4;
pub const FRACTION: Types = 8;
pub const STRING: Types = 16;
pub const ARRAY: Types = 32;
pub const OBJECT: Types = 64;
pub const ALL: Types = 127;

pub const NAMES: [(&str, Types); 7] = [
    ("null", NULL),
    ("boolean", BOOLEAN),
    ("integer", INTEGER),
    ("number", INTEGER | FRACTION),
    ("string", STRING),
    ("array", ARRAY),
    ("object", OBJECT),
];

/// References may go round in circles, or double at each step. Past these limits any type is taken as allowed.
const MAX_STEPS: usize = 2000;
const MAX_DEPTH: usize = 64;

pub fn of_value(value: &Value) -> Types {
    match value {
        Value::Null => NULL,
        Value::Bool(_) => BOOLEAN,
        Value::Number(number) if number.as_f64().is_some_and(|number| number.fract() != 0.0) => FRACTION,
        Value::Number(_) => INTEGER,
        Value::String(_) => STRING,
        Value::Array(_) => ARRAY,
        Value::Object(_) if long_integer(value).is_some() => INTEGER,
        Value::Object(_) => OBJECT,
    }
}

/// The items of an array, or else the value alone.
pub fn listed(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The items of a keyword whose value is an array.
pub fn items<'a>(schema: &'a Value, keyword: &str) -> &'a [Value] {
    schema[keyword].as_array().map_or(&[], Vec::as_slice)
}

/// The lists of values that `const` and `enum` allow.
pub fn literal_lists(schema: &Value) -> impl Iterator<Item = &[Value]> {
    schema.get("const").map(std::slice::from_ref).into_iter().chain(schema["enum"].as_array().map(Vec::as_slice))
}

/// What a schema's own keywords allow, without the schemas that it refers to or combines.
pub fn own(schema: &Value) -> Types {
    let named = |name: &Value| NAMES.iter().find(|(known, _)| name == known).map_or(ALL, |(_, types)| *types);
    let declared = listed(&schema["type"]).iter().map(named).fold(0, |types, more| types | more);
    let declared = if schema == false { 0 } else { declared | if schema["nullable"] == true { NULL } else { 0 } };
    literal_lists(schema).fold(declared, |types, list| types & list.iter().fold(0, |all, value| all | of_value(value)))
}

/// Follows a JSON pointer, or finds the definition with this `$id` or `$anchor`. Nothing is ever fetched.
pub fn resolve<'a>(root: &'a Value, reference: &str) -> Option<&'a Value> {
    if reference == "#" || reference.starts_with("#/") {
        return root.pointer(&without_percents(&reference[1..]));
    }
    let definitions = ["$defs", "definitions"].into_iter().filter_map(|group| root[group].as_object());
    let is_named = |schema: &&Value| {
        schema["$id"] == reference || reference.strip_prefix('#').is_some_and(|anchor| schema["$anchor"] == anchor)
    };
    std::iter::once(root).chain(definitions.flat_map(|group| group.values())).find(is_named)
}

fn without_percents(pointer: &str) -> String {
    let mut parts = pointer.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part.bytes().skip(2))),
            None => bytes.extend(format!("%{part}").bytes()),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// What a value may be. It may allow more than its schema does, never less.
pub struct Typing<'a> {
    pub types: Types,
    /// The lists of its `const`s and `enum`s.
    literals: Vec<&'a [Value]>,
    root: &'a Value,
    steps: usize,
}

impl<'a> Typing<'a> {
    /// For `schema`, whose references are places in `root`.
    pub fn of(root: &'a Value, schema: &'a Value) -> Self {
        let mut typing = Self { types: ALL, literals: Vec::new(), root, steps: 0 };
        typing.types = typing.value(schema, 0);
        typing
    }

    /// For the property `key` of the object that `root` describes.
    pub fn of_property(root: &'a Value, key: &str) -> Self {
        let mut typing = Self::of(root, &Value::Null);
        typing.types = typing.property(root, key, 0).filter(|&types| types != 0).unwrap_or(ALL);
        typing
    }

    /// Whether `text` is one of its constants.
    pub fn lists(&self, text: &str) -> bool {
        self.literals.iter().copied().flatten().any(|literal| literal == text)
    }

    fn may_go_on(&mut self, depth: usize) -> bool {
        self.steps += 1;
        self.steps <= MAX_STEPS && depth <= MAX_DEPTH
    }

    /// The schemas that must all hold besides `schema`'s own keywords.
    fn parts(&self, schema: &'a Value) -> impl Iterator<Item = &'a Value> + use<'a> {
        items(schema, "allOf").iter().chain(schema["$ref"].as_str().and_then(|place| resolve(self.root, place)))
    }

    fn value(&mut self, schema: &'a Value, depth: usize) -> Types {
        if !self.may_go_on(depth) {
            return ALL;
        }
        self.literals.extend(literal_lists(schema));
        let mut types = self.parts(schema).fold(own(schema), |types, part| types & self.value(part, depth + 1));
        for choices in ["anyOf", "oneOf"].into_iter().filter_map(|keyword| schema[keyword].as_array()) {
            types &= choices.iter().fold(0, |any, choice| any | self.value(choice, depth + 1));
        }
        if schema["not"] == true || schema["not"].as_object().is_some_and(|not| not.is_empty()) { 0 } else { types }
    }

    /// `None` if the schema says nothing of the property.
    fn property(&mut self, schema: &'a Value, key: &str, depth: usize) -> Option<Types> {
        if !self.may_go_on(depth) {
            return Some(ALL);
        }
        let patterns = schema["patternProperties"].as_object().into_iter().flat_map(|patterns| patterns.values());
        let direct: Vec<&Value> = match schema["properties"].get(key) {
            Some(listed) => vec![listed],
            None => patterns.chain(schema.get("additionalProperties")).collect(),
        };
        let mut found: Vec<Types> = direct.into_iter().map(|each| self.value(each, depth + 1)).collect();
        for part in self.parts(schema).chain(items(schema, "anyOf")).chain(items(schema, "oneOf")) {
            found.extend(self.property(part, key, depth + 1));
        }
        found.into_iter().reduce(|types, more| types | more)
    }
}
