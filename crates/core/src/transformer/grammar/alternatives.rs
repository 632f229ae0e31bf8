//! A schema multiplied out into alternatives, for the notations that llguidance does not know.

use fancy_regex::Regex;
use serde_json::Value;

use super::json::{as_double, quoted};
use super::lark::{ANY, literal};
use super::regex::as_whole;
use super::schema::types::{self, ALL, INTEGER, STRING, Types, items, literal_lists, resolve};
use crate::{Result, ensure, error};

/// The keywords that [`Alternative::all_of`] works off.
pub const COMBINING: [&str; 5] = ["$ref", "allOf", "anyOf", "oneOf", "$defs"];
const MAX_STEPS: usize = 20_000;
/// No context holds a longer string, and a regular expression cannot count further.
const MAX_LENGTH: u64 = 1 << 30;

/// Schemas whose own keywords all hold for one value.
#[derive(Clone)]
pub struct Alternative<'a> {
    pub parts: Vec<&'a Value>,
    pub types: Types,
}

/// A property that may be written.
pub struct Property<'a> {
    pub key: &'a str,
    /// These all hold for its value.
    pub schemas: Vec<&'a Value>,
    pub is_required: bool,
}

impl<'a> Alternative<'a> {
    /// The ways in which a value can fit all of `schemas`, whose references are places in `root`.
    pub fn all_of(root: &'a Value, schemas: &[&'a Value]) -> Result<Vec<Self>> {
        // Each is an alternative so far, and the choices that are still to be made for it.
        let choices: Vec<&[Value]> = schemas.iter().rev().map(|&schema| std::slice::from_ref(schema)).collect();
        let (mut open, mut whole, mut steps) = (vec![(Self { parts: Vec::new(), types: ALL }, choices)], Vec::new(), 0);
        while let Some((alternative, mut pending)) = open.pop() {
            let Some(choices) = pending.pop() else {
                whole.push(alternative);
                continue;
            };
            steps += choices.len() * (1 + (alternative.parts.len() + pending.len()) / 16);
            ensure!(
                steps <= MAX_STEPS,
                InvalidArgument,
                "a schema has too many choices for this model's syntax of calls"
            );
            for choice in choices.iter().rev().filter(|choice| alternative.types & types::own(choice) != 0) {
                let (mut parts, mut pending) = (alternative.parts.clone(), pending.clone());
                parts.extend(choice.is_object().then_some(choice));
                pending.extend(["anyOf", "oneOf"].iter().filter_map(|keyword| Some(&choice[keyword].as_array()?[..])));
                let target = choice["$ref"].as_str().and_then(|place| resolve(root, place));
                pending.extend(items(choice, "allOf").iter().rev().chain(target).map(std::slice::from_ref));
                open.push((Self { parts, types: alternative.types & types::own(choice) }, pending));
            }
        }
        Ok(whole)
    }

    /// The values of a keyword in all the parts.
    pub fn values(&self, keyword: &str) -> impl Iterator<Item = &'a Value> {
        self.parts.iter().filter_map(move |part| part.get(keyword))
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.values(keyword).next().is_some()
    }

    /// Whether it says nothing but its types.
    pub fn is_plain(&self) -> bool {
        let mut keywords = self.parts.iter().filter_map(|part| part.as_object()).flat_map(|part| part.keys());
        keywords.all(|keyword| keyword == "type" || COMBINING.contains(&&**keyword))
    }

    /// The tightest of the bounds `min{counted}` and `max{counted}`.
    pub fn range(&self, counted: &str) -> (u64, Option<u64>) {
        let bounds = |side: &str| -> Vec<u64> {
            self.values(&format!("{side}{counted}")).filter_map(as_double).map(|bound| bound as u64).collect()
        };
        (bounds("min").into_iter().max().unwrap_or(0), bounds("max").into_iter().min())
    }

    /// The values that its `const`s and `enum`s leave, if it has any of those.
    pub fn literals(&self) -> Option<Vec<&'a Value>> {
        let lists: Vec<&[Value]> = self.parts.iter().flat_map(|part| literal_lists(part)).collect();
        let (first, others) = lists.split_first()?;
        let fits =
            |value: &&Value| types::of_value(value) & self.types != 0 && others.iter().all(|list| list.contains(value));
        Some(first.iter().filter(fits).collect())
    }

    /// Whether an integer that no double holds is sure to fit its bounds.
    pub fn admits(&self, literal: &Value) -> bool {
        let Some(number) = as_double(literal).filter(|_| self.types & INTEGER != 0) else { return true };
        let bounds =
            |keywords: [&'static str; 2]| keywords.into_iter().flat_map(|key| self.values(key)).filter_map(as_double);
        !self.has("multipleOf")
            && bounds(["minimum", "exclusiveMinimum"]).all(|bound| number > bound)
            && bounds(["maximum", "exclusiveMaximum"]).all(|bound| number < bound)
    }

    /// The body of a terminal for its strings without quotes or escapes, if it has strings.
    pub fn text(&self) -> Option<String> {
        let (least, most) = self.range("Length");
        let mut terms: Vec<String> = self
            .values("pattern")
            .filter_map(Value::as_str)
            .map(|pattern| format!("/{}/", as_whole(pattern)))
            .collect();
        if (least, most) != (0, None) {
            let most = most.map(|most| most.min(MAX_LENGTH).to_string()).unwrap_or_default();
            terms.push(format!("/(?s:.){{{},{most}}}/", least.min(MAX_LENGTH)));
        }
        if let Some(literals) = self.literals() {
            let strings: Vec<String> = literals.into_iter().filter_map(Value::as_str).map(literal).collect();
            terms.push(format!("({})", Some(strings).filter(|strings| !strings.is_empty())?.join(" | ")));
        }
        let is_possible = self.types & STRING != 0 && most.is_none_or(|most| least <= most);
        is_possible.then(|| if terms.is_empty() { ANY.into() } else { terms.join(" & ") })
    }

    /// The properties that it lists or requires, in their order.
    pub fn properties(&self) -> Result<Vec<Property<'a>>> {
        let required: Vec<&str> =
            self.parts.iter().flat_map(|part| items(part, "required")).filter_map(Value::as_str).collect();
        let listed = self.values("properties").filter_map(Value::as_object).flat_map(|fields| fields.keys());
        let mut seen = std::collections::HashSet::new();
        let keys = listed.map(String::as_str).chain(required.iter().copied()).filter(|key| seen.insert(*key));
        let mut properties: Vec<_> =
            keys.map(|key| Property { key, schemas: Vec::new(), is_required: required.contains(&key) }).collect();
        for part in &self.parts {
            let patterns = part["patternProperties"].as_object().into_iter().flatten().map(|(pattern, schema)| {
                let unreadable = |_| error!(InvalidArgument, "the pattern {} cannot be enforced", quoted(pattern));
                Ok((Regex::new(pattern).map_err(unreadable)?, schema))
            });
            let patterns = patterns.collect::<Result<Vec<_>>>()?;
            for Property { key, schemas, .. } in &mut properties {
                let matching = patterns.iter().filter(|(pattern, _)| pattern.is_match(key).unwrap_or(true));
                let own: Vec<_> =
                    part["properties"].get(&**key).into_iter().chain(matching.map(|(_, schema)| *schema)).collect();
                schemas.extend(if own.is_empty() { Vec::from_iter(part.get("additionalProperties")) } else { own });
            }
        }
        Ok(properties)
    }
}
