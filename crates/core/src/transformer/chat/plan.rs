//! How one request's answer is constrained and read.

use std::sync::Arc;

use super::parser::{Expected, Parser, Start};
use super::rendering::Rendered;
use super::shape::{Rigor, Shape};
use super::style::Syntax;
use super::tools::ToolChoice;
use crate::transformer::grammar::{Constraint, GrammarSpec, Grammars};
use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, ensure};

/// What a request asks of its answer.
#[derive(Clone, Debug, Default)]
pub struct AnswerOptions {
    /// What its text must match.
    pub grammar: Option<GrammarSpec>,
    /// Which calls it may make.
    pub tool_choice: ToolChoice,
    /// It ends after its first call.
    pub is_single_call: bool,
    /// After this many tokens its reasoning is closed.
    pub max_reasoning_tokens: Option<usize>,
}

pub struct Plan {
    shape: Option<Arc<Shape>>,
    /// How rigorous to be with tools that are not strict, in the order in which to try.
    rigors: &'static [Rigor],
    /// For the answer to a conversation.
    pub reading: Option<Reading>,
}

/// How an answer is taken apart.
pub struct Reading {
    pub parser: Parser,
    /// The control tokens that the parser needs spelled out. Others mean nothing to it.
    pub marks: Vec<u32>,
    /// The tokens that close the reasoning.
    pub closing: Vec<u32>,
}

impl Reading {
    pub(super) fn new(tokenizer: &Tokenizer, expected: Expected) -> Result<Self> {
        let (syntax, reasoning) = (&expected.syntax, expected.syntax.reasoning);
        let marks = tokenizer.control_tokens().find(&syntax.marks(!expected.tools.is_empty()).join(" "));
        Ok(Self {
            marks: marks.into_iter().map(|(_, id)| id).collect(),
            closing: tokenizer.encode(&[reasoning.close, reasoning.resume].concat(), false)?,
            parser: Parser::new(expected),
        })
    }
}

impl Plan {
    /// For the answer to `chat`, or without one for the continuation of a text.
    pub fn new(tokenizer: &Tokenizer, chat: Option<&Rendered>, options: AnswerOptions) -> Result<Self> {
        let AnswerOptions { grammar: content, tool_choice, is_single_call, .. } = options;
        let all = chat.map_or(&[][..], |chat| &chat.tools);
        let (tools, is_required) = (tool_choice.select(all)?, tool_choice.is_required());
        let is_regex = matches!(content, Some(GrammarSpec::Regex(_)));
        ensure!(
            !is_regex || tools.is_empty() || is_required,
            InvalidArgument,
            "regex cannot be used with tools that the model may call: set toolChoice to 'none'"
        );
        let is_narrowed = !tools.is_empty() && tools.len() < all.len();
        let is_constrained =
            content.is_some() || is_required || is_narrowed || tools.iter().any(|tool| tool.strict == Some(true));

        let syntax = chat.map_or_else(Syntax::default, |chat| chat.syntax.clone());
        let start = match chat.map_or(Start::AmidText, |chat| chat.start) {
            // A grammar leaves room for reasoning only if the model is known to reason, and a regex could match the tag.
            Start::MayReason if is_constrained && !syntax.has_channels() && (is_regex || !syntax.reasons) => {
                Start::Answering
            }
            start if is_constrained => start,
            start => start.when_free(),
        };
        let reading = chat.map(|_| {
            let drops_space = is_constrained && !is_regex && !start.is_amid();
            let (syntax, tools) = (syntax.clone(), tools.clone());
            Reading::new(tokenizer, Expected { syntax, start, tools, is_single: is_single_call, drops_space })
        });

        // A forced call fits its schema, unless the caller tells strict tools from others.
        let is_lenient = !is_required || all.iter().any(|tool| tool.strict.is_some());
        let has_loose = is_lenient && tools.iter().any(|tool| tool.strict != Some(true));
        let rigors: &[Rigor] = if has_loose { &[Rigor::WherePossible, Rigor::None] } else { &[Rigor::Full] };
        let is_single = is_single_call || matches!(tool_choice, ToolChoice::Named(_));
        let shape = is_constrained.then(|| Arc::new(Shape { syntax, start, content, tools, is_required, is_single }));
        Ok(Self { shape, rigors, reading: reading.transpose()? })
    }

    /// The constraint on the answer. There is none if it is free, or if `is_cancelled` comes to hold meanwhile.
    pub fn compile(&self, grammars: &Grammars, is_cancelled: &dyn Fn() -> bool) -> Result<Option<Constraint>> {
        let Some(shape) = &self.shape else { return Ok(None) };
        let mut outcome = Ok(None);
        for &rigor in self.rigors {
            let shape = Arc::clone(shape);
            outcome = grammars.compile(move |tokenizer| shape.grammar(tokenizer, rigor), is_cancelled);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}
