//! The grammar of an answer: its reasoning, and then its text or its calls, in the model's syntax.

use std::sync::Arc;

use serde_json::{Value, json};

use super::parser::Start;
use super::style::Syntax;
use super::syntax::{Call, CallSyntax, ReasoningSyntax, Repeat};
use super::tools::Tool;
use crate::Result;
use crate::transformer::grammar::lark::{ANY, Grammar, Lark, literal};
use crate::transformer::grammar::schema::Schema;
use crate::transformer::grammar::{GrammarSpec, Notation, regex};
use crate::transformer::tokenizer::Tokenizer;

/// What an answer may be.
pub struct Shape {
    pub syntax: Syntax,
    pub start: Start,
    /// Without it, an answer that calls nothing is free text.
    pub content: Option<GrammarSpec>,
    /// The tools that may be called.
    pub tools: Vec<Arc<Tool>>,
    pub is_required: bool,
    pub is_single: bool,
}

/// How closely the arguments of a tool that is not strict are held to its schema.
#[derive(Clone, Copy, PartialEq)]
pub enum Rigor {
    /// As those of a strict one.
    Full,
    /// If its schema can be enforced.
    WherePossible,
    /// They are any object.
    None,
}

impl Shape {
    pub fn grammar(&self, tokenizer: &Tokenizer, rigor: Rigor) -> Result<Grammar> {
        let mut writer = Writer { shape: self, lark: Lark::new(tokenizer), rigor };
        let start = format!("{} ({})", writer.reasoning()?, writer.answer()?);
        writer.lark.finish(&start)
    }
}

struct Writer<'a> {
    shape: &'a Shape,
    lark: Lark<'a>,
    rigor: Rigor,
}

impl Writer<'_> {
    fn reasoning(&mut self) -> Result<String> {
        let Shape { syntax, start, content, .. } = self.shape;
        if matches!(start, Start::Answering | Start::AmidText) {
            return Ok(String::new());
        }
        let ReasoningSyntax { open, close, resume, .. } = syntax.reasoning;
        let gap = match content {
            _ if syntax.has_channels() => self.lark.mark(resume),
            // The parser drops two line breaks here, and must not take them from a regex's match.
            Some(GrammarSpec::Regex(_)) => literal("\n\n"),
            _ => r"/\n\n?/?".into(),
        };
        let rest = format!("{} {gap}", self.lark.through(ANY, close)?);
        Ok(if *start == Start::MayReason { format!("({} {rest})?", self.lark.mark(open)) } else { rest })
    }

    fn answer(&mut self) -> Result<String> {
        let Shape { syntax, start, content, tools, is_required, .. } = self.shape;
        let open = syntax.calls.open;
        let content = match content {
            Some(GrammarSpec::JsonSchema(text)) => {
                let schema = Schema::parse("jsonSchema", text)?;
                if open.is_empty() && !tools.is_empty() && !is_required {
                    let merged = self.json_or_calls(schema)?;
                    return self.lark.json(&merged);
                }
                Some(self.lark.json(&schema)?)
            }
            Some(GrammarSpec::Regex(source)) if source.is_empty() => Some("/(?:)/".into()),
            Some(GrammarSpec::Regex(source)) => Some(format!("/{}/", regex::translate("regex", source)?)),
            None => None,
        };
        let has_header = syntax.has_channels() && *start != Start::AmidText;
        let header = if has_header { self.lark.mark(syntax.reasoning.text_open) } else { String::new() };
        if tools.is_empty() {
            return Ok(format!("{header} {}", content.as_deref().unwrap_or(ANY)));
        }
        let (opening, calls) = (self.lark.mark(open), self.calls()?);
        if *is_required {
            return Ok(format!("{opening} {calls}"));
        } else if content.is_some() || has_header {
            return Ok(format!("{header} {} | {opening} {calls}", content.as_deref().unwrap_or(ANY)));
        }
        // Free text must not pass for reasoning, or for a call.
        let not_reasoning = format!(r"{ANY} & ~(/\s*/ {} {ANY})", literal(syntax.reasoning.open.trim()));
        let call = if open.is_empty() { r"/\s*\{/".into() } else { format!("{ANY} {}", literal(open)) };
        let text = self.lark.terminal(&format!("{not_reasoning} & ~({call} {ANY})"))?;
        let preamble = if open.is_empty() { String::new() } else { self.lark.through(&not_reasoning, open)? };
        Ok(format!("{text} | {preamble} {calls}"))
    }

    /// What follows the first opening tag.
    fn calls(&mut self) -> Result<String> {
        let CallSyntax { open, start, call, repeat, finish, close, .. } = self.shape.syntax.calls;
        let choices: Result<Vec<_>> = (0..self.shape.tools.len()).map(|index| self.call(index, call)).collect();
        let call = self.lark.rule(&choices?.join("\n  | "))?;
        // SentencePiece puts a space before a list.
        let start = if start == "[" { r"/ ?\[/".into() } else { self.lark.mark(start) };
        let end = self.lark.mark(&format!("{finish}{close}"));
        Ok(match if self.shape.is_single { Repeat::Never } else { repeat } {
            Repeat::Never => format!("{start} {call} {end}"),
            Repeat::Listed(separator) => format!("{start} {call} ({} {call})* {end}", literal(separator)),
            Repeat::Grouped(gap) => {
                format!("{start} {call} {end} ({} {start} {call} {end})*", self.lark.mark(&format!("{gap}{open}")))
            }
        })
    }

    fn call(&mut self, index: usize, call: Call) -> Result<String> {
        let tool = &self.shape.tools[index];
        let notation = if let Call::Named { arguments, .. } = call { arguments } else { Notation::Json };
        let lark = &mut self.lark;
        let arguments =
            with_schema(tool, index, self.rigor, |schema| lark.arguments(&schema, &tool.parameters, notation))?;
        Ok(match call {
            Call::Object { key, has_id } => {
                let head = format!("{{\"name\": {}, {}: ", Value::from(&*tool.name), Value::from(key));
                format!(
                    "{} {arguments} {}",
                    literal(&head),
                    if has_id { r#"/(, "id": "[A-Za-z0-9]{9}")?\}/"# } else { "\"}\"" }
                )
            }
            Call::Named { before, after, end, .. } => {
                let [before, after, end] = [before, after, end].map(|mark| lark.mark(mark));
                format!("{before} {} {after} {arguments} {end}", literal(&tool.name))
            }
        })
    }

    /// Bare calls and JSON answers begin alike, so the lexer has to see them as one schema.
    fn json_or_calls(&self, Schema(mut answer): Schema) -> Result<Schema> {
        let key = if let Call::Object { key, .. } = self.shape.syntax.calls.call { key } else { "arguments" };
        let mut definitions = serde_json::Map::new();
        let mut take_definitions = |schema: &mut Value| {
            if let Some(Value::Object(own)) = schema.as_object_mut().and_then(|schema| schema.shift_remove("$defs")) {
                definitions.extend(own);
            }
        };
        take_definitions(&mut answer);
        let mut choices = vec![answer];
        for (index, tool) in self.shape.tools.iter().enumerate() {
            let Schema(mut arguments) = with_schema(tool, index, self.rigor, Ok)?;
            take_definitions(&mut arguments);
            let properties = json!({ "name": { "const": tool.name }, key: arguments });
            let required = ["name", key];
            choices.push(json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false }));
        }
        Ok(Schema(json!({ "anyOf": choices, "$defs": definitions })))
    }
}

/// Runs `write` on the schema that a tool's arguments are held to.
fn with_schema<T>(tool: &Tool, index: usize, rigor: Rigor, mut write: impl FnMut(Schema) -> Result<T>) -> Result<T> {
    let name = format!("the parameters of {}", tool.name);
    let mut attempt = |parameters: &Value| {
        let mut schema = Schema::new(&name, parameters, &format!("t{index}-"))?;
        schema.0["type"] = "object".into();
        write(schema).map_err(|cause| cause.within(&name))
    };
    if tool.parameters.as_object().is_none_or(|parameters| parameters.is_empty()) {
        return attempt(&json!({ "additionalProperties": false }));
    }
    match if tool.strict == Some(true) { Rigor::Full } else { rigor } {
        Rigor::Full => attempt(&tool.parameters),
        Rigor::WherePossible => attempt(&tool.parameters).or_else(|_| attempt(&json!({}))),
        Rigor::None => attempt(&json!({})),
    }
}
