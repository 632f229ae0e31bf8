//! How a control token that a caller typed stays text: a marker goes inside it before the template is rendered.
//! The tokenizer takes the markers out again, and does not read what held one as a control token.

use std::collections::HashSet;

use crate::transformer::tokenizer::ControlTokens;
use crate::{Result, error};

/// Marks callers' strings against one vocabulary's control tokens.
pub struct Marker<'a> {
    pub character: char,
    tokens: &'a ControlTokens,
    /// The first and the last characters of the tokens.
    firsts: Vec<char>,
    lasts: Vec<char>,
    /// Tags that the template looks for, such as `</think>`, and that are no part of a control token.
    harmless: HashSet<&'a str>,
}

/// The tag such as `</think>` that `text` begins with.
fn tag_at(text: &str) -> Option<&str> {
    let name = text.strip_prefix('<').map(|rest| rest.strip_prefix('/').unwrap_or(rest))?;
    let after = name.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric() || letter == '_');
    (after.starts_with('>') && after.len() < name.len()).then(|| &text[..=text.len() - after.len()])
}

/// How `tojson(ensure_ascii=true)` writes a marker.
fn ascii_form(marker: char) -> String {
    format!("\\u{:04x}", marker as u32)
}

impl<'a> Marker<'a> {
    /// With a marker that none of `texts` holds. Unicode's noncharacters are set aside for uses like this one.
    pub fn new(tokens: &'a ControlTokens, template: &'a str, texts: &[&str]) -> Result<Self> {
        let is_unused =
            |marker: &char| !texts.iter().any(|text| text.contains(*marker) || text.contains(&ascii_form(*marker)));
        let character = ('\u{fdd0}'..='\u{fdef}').find(is_unused);
        let character = character
            .ok_or_else(|| error!(InvalidArgument, "the messages hold every noncharacter from U+FDD0 to U+FDEF"))?;
        let edges = |edge: fn(&str) -> Option<char>| {
            Vec::from_iter(tokens.spellings().filter_map(edge).collect::<HashSet<_>>())
        };
        let mut harmless: HashSet<&str> =
            template.match_indices('<').filter_map(|(at, _)| tag_at(&template[at..])).collect();
        harmless.retain(|tag| !tokens.spellings().any(|token| token.contains(tag)));
        let (firsts, lasts) = (edges(|token| token.chars().next()), edges(|token| token.chars().next_back()));
        Ok(Self { character, tokens, firsts, lasts, harmless })
    }

    /// Marks every character that could start or end a control token. Whole tokens would not be enough, since a
    /// template can join the halves of one: from two messages, or by cutting out what lay between them.
    pub fn mark_edges(&self, text: &str) -> String {
        let (mut marked, mut tag_end) = (String::with_capacity(text.len()), 0);
        for (at, character) in text.char_indices() {
            if let Some(tag) = tag_at(&text[at..]).filter(|tag| self.harmless.contains(tag)) {
                tag_end = at + tag.len();
            }
            let marker = |edges: &[char]| (at >= tag_end && edges.contains(&character)).then_some(self.character);
            marked.extend([marker(&self.lasts), Some(character), marker(&self.firsts)].into_iter().flatten());
        }
        marked
    }

    /// Marks whole control tokens, and the start of one that ends the text, for a template that looks at their edges.
    pub fn mark_tokens(&self, text: &str) -> String {
        let (mut marked, end) = (String::with_capacity(text.len()), text.trim_end().len());
        for (at, character) in text.char_indices() {
            marked.push(character);
            if at < end && self.firsts.contains(&character) && self.tokens.may_begin(&text[at..end]) {
                marked.push(self.character);
            }
        }
        marked
    }

    /// What a template made of marked strings, with each marker in one form.
    pub fn unescape(&self, rendered: &str) -> String {
        rendered.replace(&ascii_form(self.character), self.character.encode_utf8(&mut [0; 4]))
    }
}
