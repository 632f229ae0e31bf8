//! Bounds on the size of a schema, as it is written and once it is multiplied out.

use std::collections::HashMap;

use serde_json::Value;

use super::types::{items, listed, resolve};

const MAX_DEPTH: usize = 100;
pub const MAX_VALUES: usize = 100_000;
const MAX_CHARACTERS: usize = 500_000;
const MAX_EXPANDED_PARTS: f64 = 100_000.0;
pub const MAX_EXPANDED_DEPTH: usize = 500;
/// llguidance keeps the common multiple of several steps in 32 bits.
const MAX_OVERLAP: f64 = 30.0;
const MAX_PATTERNS: f64 = 6.0;
/// Text takes about as much memory as one part for each this many characters.
const PART_CHARACTERS: f64 = 64.0;

/// The reason for a refusal.
type Checked<T = ()> = Result<T, String>;

pub fn too_many_values() -> String {
    format!("it has more than {MAX_VALUES} values")
}

pub fn too_deep() -> String {
    format!("its \"$ref\"s lead more than {MAX_EXPANDED_DEPTH} levels deep")
}

/// The members of an array or an object, with their keys.
fn members(value: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let fields = value.as_object().into_iter().flatten().map(|(key, field)| (&**key, field));
    value.as_array().into_iter().flatten().map(|item| ("", item)).chain(fields)
}

/// Refuses a schema that is too deep or too large as it is written.
pub fn check_size(schema: &Value) -> Checked {
    let (mut pending, mut values, mut characters) = (vec![("", schema, 1)], 0, 0);
    while let Some((key, value, depth)) = pending.pop() {
        values += 1;
        characters += key.chars().count() + value.as_str().map_or(0, |text| text.chars().count());
        if depth > MAX_DEPTH {
            return Err(format!("it is nested more than {MAX_DEPTH} levels deep"));
        } else if values > MAX_VALUES {
            return Err(too_many_values());
        } else if characters > MAX_CHARACTERS {
            return Err(format!("it has more than {MAX_CHARACTERS} characters"));
        }
        pending.extend(members(value).map(|(key, member)| (key, member, depth + 1)));
    }
    Ok(())
}

/// What a schema costs once it is multiplied out.
#[derive(Clone, Copy, Default)]
struct Expansion {
    parts: f64,
    alternatives: f64,
    /// How much may apply to one value at once: the bits of each `multipleOf`, and of each pattern's branches.
    overlap: f64,
}

const LEAF: Expansion = Expansion { parts: 1.0, alternatives: 1.0, overlap: 0.0 };

impl Expansion {
    fn or(self, other: Self) -> Self {
        Self {
            parts: self.parts + other.parts,
            alternatives: self.alternatives + other.alternatives,
            overlap: self.overlap.max(other.overlap),
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            parts: (self.parts - 1.0) * other.alternatives + other.parts * self.alternatives,
            alternatives: self.alternatives * other.alternatives,
            overlap: self.overlap + other.overlap,
        }
    }

    fn of_literal(value: &Value) -> Self {
        let inner =
            members(value).map(|(key, member)| key.len() as f64 / PART_CHARACTERS + Self::of_literal(member).parts);
        Self { parts: 1.0 + value.as_str().map_or(0, str::len) as f64 / PART_CHARACTERS + inner.sum::<f64>(), ..LEAF }
    }
}

/// The bits of a step once it and the number 1 are scaled to whole numbers.
fn step_bits(step: &Value) -> f64 {
    let Some(step) = step.as_f64() else { return 0.0 };
    let decimals = step.to_string().split_once('.').map_or(0, |(_, fraction)| fraction.len());
    (step.abs().max(1.0) * 10f64.powi(decimals as i32)).log2()
}

/// The work for patterns that must all match is the product of their numbers of branches.
fn pattern_bits(pattern: &Value) -> f64 {
    let Some(pattern) = pattern.as_str() else { return 0.0 };
    let branches = 1 + pattern.matches(['|', '*', '?']).count() - pattern.matches("(?").count();
    (1.75 * (branches as f64).log2()).clamp(MAX_OVERLAP / MAX_PATTERNS, MAX_OVERLAP)
}

/// Refuses a schema that is too large with its `$ref`s inlined and its `anyOf`s multiplied out. llguidance does both
/// by copying, so a short schema could take all memory.
pub fn check_expansion(root: &Value) -> Checked {
    Expander { root, known: HashMap::new() }.expand(root, 0).map(drop)
}

struct Expander<'a> {
    root: &'a Value,
    known: HashMap<*const Value, Expansion>,
}

impl<'a> Expander<'a> {
    fn any_of(&mut self, choices: impl IntoIterator<Item = &'a Value>, depth: usize) -> Checked<Expansion> {
        choices.into_iter().try_fold(Expansion::default(), |all, choice| Ok(all.or(self.expand(choice, depth + 1)?)))
    }

    fn expand(&mut self, schema: &'a Value, depth: usize) -> Checked<Expansion> {
        if let Some(&known) = self.known.get(&std::ptr::from_ref(schema)).or((!schema.is_object()).then_some(&LEAF)) {
            return Ok(known);
        } else if depth > MAX_EXPANDED_DEPTH {
            return Err(too_deep());
        }
        // A recursive reference is not copied.
        self.known.insert(schema, LEAF);
        let mut whole = self.own(schema, depth)?;
        for part in items(schema, "allOf").iter().chain(schema["$ref"].as_str().and_then(|to| resolve(self.root, to))) {
            whole = whole.and(self.expand(part, depth + 1)?);
        }
        for choices in ["anyOf", "oneOf"].into_iter().filter_map(|keyword| schema[keyword].as_array()) {
            whole = whole.and(self.any_of(choices, depth)?);
        }
        for literals in super::types::literal_lists(schema) {
            whole = whole.and(literals.iter().map(Expansion::of_literal).fold(Expansion::default(), Expansion::or));
        }
        if whole.parts > MAX_EXPANDED_PARTS || whole.parts.is_nan() {
            return Err(format!(
                "with \"$ref\", \"allOf\" and \"anyOf\" multiplied out, it has over {MAX_EXPANDED_PARTS} parts"
            ));
        } else if whole.overlap > MAX_OVERLAP {
            return Err(
                "\"multipleOf\" has over 9 digits, or \"allOf\" joins too many of \"pattern\" and \"format\"".into()
            );
        }
        self.known.insert(schema, whole);
        Ok(whole)
    }

    /// The cost of a schema's members and its own keywords.
    fn own(&mut self, schema: &'a Value, depth: usize) -> Checked<Expansion> {
        let named =
            || ["properties", "patternProperties", "prefixItems"].into_iter().flat_map(|key| members(&schema[key]));
        let others = ["items", "additionalItems", "additionalProperties"].into_iter().filter_map(|key| schema.get(key));
        let inner = self.any_of(named().map(|(_, member)| member).chain(others.flat_map(listed)), depth)?;
        // A bound on the number of properties makes one rule for each of them.
        let is_counted = schema.get("minProperties").or(schema.get("maxProperties")).is_some();
        let copies = if is_counted { members(&schema["properties"]).count().max(1) } else { 1 };
        let texts = items(schema, "required").iter().chain([&schema["pattern"]]).filter_map(Value::as_str);
        let characters: usize = named().map(|(key, _)| key).chain(texts).map(str::len).sum();
        Ok(Expansion {
            parts: 1.0 + copies as f64 * inner.parts + characters as f64 / PART_CHARACTERS,
            alternatives: 1.0,
            overlap: inner.overlap.max(step_bits(&schema["multipleOf"])).max(pattern_bits(&schema["pattern"])),
        })
    }
}
