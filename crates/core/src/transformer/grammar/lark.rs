//! Writes a grammar in llguidance's Lark, in which a tag may be text or a control token.

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::Value;

use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, ensure};

/// The longest grammar.
const MAX_BYTES: usize = 2 << 20;
/// The terminal that matches any text.
pub const ANY: &str = "ANY";

/// The source of a grammar.
#[derive(Default)]
pub struct Grammar {
    pub(super) source: String,
    /// Schemas that must compile too, since `source` holds only if their `oneOf`s have no value in common.
    pub(super) premises: Vec<String>,
}

/// A grammar as it is written.
pub struct Lark<'a> {
    tokenizer: &'a Tokenizer,
    grammar: Grammar,
    /// The name of each body so far.
    names: HashMap<String, String>,
    count: usize,
    control_tokens: HashMap<String, Vec<(std::ops::Range<usize>, u32)>>,
}

/// Matches just `text`, and never a control token.
pub fn literal(text: &str) -> String {
    Value::from(text).to_string().replace('\u{7f}', "\\u007f")
}

impl<'a> Lark<'a> {
    /// An empty grammar for this vocabulary.
    pub fn new(tokenizer: &'a Tokenizer) -> Self {
        let grammar = Grammar { source: format!("{ANY}: /(?s:.*)/\n"), premises: Vec::new() };
        Self { tokenizer, grammar, names: HashMap::new(), count: 0, control_tokens: HashMap::new() }
    }

    /// The grammar of the texts that match `start`.
    pub fn finish(mut self, start: &str) -> Result<Grammar> {
        self.define("start", start).map(|()| self.grammar)
    }

    /// A name for a rule that is [defined](Self::define) later.
    pub fn reserve(&mut self) -> String {
        self.count += 1;
        format!("r{}", self.count)
    }

    /// Gives a name its body.
    pub fn define(&mut self, name: &str, body: &str) -> Result<()> {
        let _ = writeln!(self.grammar.source, "{name}: {body}");
        let fits = self.grammar.source.len() <= MAX_BYTES;
        ensure!(
            fits,
            InvalidArgument,
            "the constraint on the output cannot be enforced: its grammar has over {MAX_BYTES} bytes"
        );
        Ok(())
    }

    /// The name of a rule with this body.
    pub fn rule(&mut self, body: &str) -> Result<String> {
        self.named(body, false)
    }

    /// The name of a terminal with this body, in which `&` and `~` may be used.
    pub fn terminal(&mut self, body: &str) -> Result<String> {
        self.named(&format!("({body})"), true)
    }

    fn named(&mut self, body: &str, is_terminal: bool) -> Result<String> {
        let key = format!("{is_terminal}{body}");
        if let Some(name) = self.names.get(&key) {
            return Ok(name.clone());
        }
        let name = if is_terminal { self.reserve().to_uppercase() } else { self.reserve() };
        self.define(&name, body)?;
        self.names.insert(key, name.clone());
        Ok(name)
    }

    pub(super) fn add_premise(&mut self, schema: String) {
        self.grammar.premises.push(schema);
    }

    /// Matches a family's mark, with the control tokens that it spells.
    pub fn mark(&mut self, mark: &str) -> String {
        let (mut parts, mut written) = (Vec::new(), 0);
        for (range, id) in self.control_tokens_in(mark) {
            parts.extend([literal(&mark[written..range.start]), format!("<[{id}]>")]);
            written = range.end;
        }
        parts.push(literal(&mark[written..]));
        parts.join(" ")
    }

    /// Matches a text that fits the terminal `text` and does not spell `mark`, and then the mark.
    pub fn through(&mut self, text: &str, mark: &str) -> Result<String> {
        let tag = literal(mark.trim_start());
        let Some(start) = self.control_tokens_in(mark).first().map(|(range, _)| range.start) else {
            return self.terminal(&format!("(({text}) {}) & ~({ANY} {tag} /(?s:.+)/)", literal(mark)));
        };
        let before = self.terminal(&format!("(({text}) {}) & ~({ANY} {tag} {ANY})", literal(&mark[..start])))?;
        Ok(format!("{before} {}", self.mark(&mark[start..])))
    }

    fn control_tokens_in(&mut self, mark: &str) -> Vec<(std::ops::Range<usize>, u32)> {
        self.control_tokens.entry(mark.into()).or_insert_with(|| self.tokenizer.control_tokens().find(mark)).clone()
    }
}
