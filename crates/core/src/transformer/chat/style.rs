//! Which of the syntaxes a model answers in.

use super::response_template;
use super::syntax::{CALL_ID, Call, CallSyntax, HARMONY, HERMES, REASONING, ReasoningSyntax, THINK, calls_shown_by};
use crate::transformer::grammar::Notation;
use crate::transformer::tokenizer::Tokenizer;

/// How one model, under one template, answers.
#[derive(Clone, Debug)]
pub struct Syntax {
    pub calls: CallSyntax,
    pub reasoning: ReasoningSyntax,
    /// Whether the model is known to reason. Any other is read in `reasoning` too, but no grammar leaves room for it.
    pub reasons: bool,
}

impl Default for Syntax {
    fn default() -> Self {
        Self { calls: HERMES, reasoning: THINK, reasons: false }
    }
}

impl Syntax {
    /// What the checkpoint's `response_template` says, else what the template shows, else what the vocabulary suggests.
    pub fn of(tokenizer: &Tokenizer, template: &str) -> Self {
        let stated = &tokenizer.chat().response_template;
        let shown = REASONING.iter().copied().find(|syntax| template.contains(syntax.sign));
        let known = match response_template::reasoning(stated) {
            Some(stated) if shown.is_none_or(|shown| shown.close != stated.close) => Some(stated),
            _ => shown,
        };
        let is_token = |syntax: &ReasoningSyntax| *syntax != HARMONY && tokenizer.token_id(syntax.sign).is_some();
        Self {
            calls: response_template::calls(stated).or_else(|| calls_shown_by(template)).unwrap_or(HERMES),
            reasoning: known.or_else(|| REASONING.iter().copied().find(is_token)).unwrap_or(THINK),
            reasons: known.is_some(),
        }
    }

    /// Whether the answer is a series of messages with headers.
    pub fn has_channels(&self) -> bool {
        self.reasoning == HARMONY
    }

    /// All the marks that the parser looks for, with or without those of calls.
    pub fn marks(&self, with_calls: bool) -> Vec<&'static str> {
        let ReasoningSyntax { open, close, resume, text_open, text_close, .. } = self.reasoning;
        let mut marks = vec![open, close, resume, text_open, text_close];
        if with_calls || self.has_channels() {
            marks.extend([self.calls.open, self.calls.close]);
            if let Call::Named { before, after, arguments, end } = self.calls.call {
                marks.extend([before, after, end, CALL_ID]);
                match arguments {
                    Notation::Json => {}
                    Notation::Literal { quote, .. } => marks.extend(quote),
                    Notation::Tagged { key_open, key_close, value_open, value_close } => {
                        marks.extend([key_open, key_close, value_open, value_close]);
                    }
                }
            }
        }
        marks
    }
}
