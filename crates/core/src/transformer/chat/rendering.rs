//! From a checked conversation to its prompt.

use std::borrow::Cow;
use std::sync::Arc;

use chrono::{DateTime, NaiveDateTime, Utc};
use minijinja::Value as Variable;
use serde_json::{Map, Value};

use super::effort::ReasoningEffort;
use super::marking::Marker;
use super::messages::place_reasoning;
use super::options::ChatOptions;
use super::parser::Start;
use super::repairs::{History, REPAIRS};
use super::style::Syntax;
use super::template::{Failure, Template, WholeNumber};
use super::tools::Tool;
use super::warnings;
use crate::transformer::grammar::json::long_integer;
use crate::transformer::tokenizer::{ChatPrompt, Tokenizer};
use crate::{Result, ensure, error};

/// Put after a message that is to be continued, to find where the template has written its end.
const CONTINUE_TAG: &str = "CONTINUE_FINAL_MESSAGE_TAG ";
const GENERATION_PROMPT: &str = "add_generation_prompt";

/// A conversation's prompt, and what its answer needs to know of it.
pub struct Rendered {
    pub prompt: ChatPrompt,
    /// The bytes at the end of the prompt that the next turn's prompt may not share.
    pub open_bytes: usize,
    pub syntax: Syntax,
    pub start: Start,
    pub tools: Vec<Arc<Tool>>,
    pub warnings: Vec<String>,
}

/// Renders one conversation, which takes several runs of its template.
pub struct Renderer<'a> {
    tokenizer: &'a Tokenizer,
    template: &'a Template<'a>,
    syntax: Syntax,
    options: ChatOptions,
    history: History,
    /// Whether the template has a switch for the effort that was asked.
    obeys_effort: bool,
    now: NaiveDateTime,
    /// The conversation as it came.
    json: &'a str,
}

type Mark<'a> = &'a dyn Fn(&str) -> Cow<str>;

pub(super) fn unmarked(text: &str) -> Cow<'_, str> {
    text.into()
}

impl<'a> Renderer<'a> {
    pub fn new(
        tokenizer: &'a Tokenizer,
        template: &'a Template<'a>,
        json: &'a str,
        mut messages: Vec<Value>,
        mut options: ChatOptions,
    ) -> Result<Self> {
        let adds_prompt =
            options.template_args.entry(GENERATION_PROMPT).or_insert((!options.continue_final_message).into());
        let is_contrary = options.continue_final_message && adds_prompt == true;
        ensure!(!is_contrary, InvalidArgument, "continueFinalMessage and {GENERATION_PROMPT} cannot be used together");
        let obeys_effort = options
            .reasoning_effort
            .is_some_and(|effort| effort.apply(template, &mut options.template_args, &mut messages));
        place_reasoning(&mut messages, template);
        let now = options.now.and_then(DateTime::from_timestamp_millis).unwrap_or_else(Utc::now).naive_utc();
        let syntax = Syntax::of(tokenizer, template.source);
        let history = History { messages, tools: options.tools.clone() };
        Ok(Self { tokenizer, template, syntax, options, history, obeys_effort, now, json })
    }

    /// The prompt as transformers renders it.
    pub fn text(mut self) -> Result<String> {
        let mut text = self.run_or_repair(&unmarked).map_err(|failure| failure.error)?;
        text += &self.start_after(&text).1;
        Ok(text)
    }

    /// The prompt in which callers' control tokens are text.
    pub fn rendered(mut self) -> Result<Rendered> {
        let plain = self.run_or_repair(&unmarked);
        if let Err(Failure { error, is_too_costly: true }) = plain {
            return Err(error);
        }
        let seen = plain.as_deref().unwrap_or(self.json);
        let marker = Marker::new(self.tokenizer.control_tokens(), self.template.source, &[seen])?;
        let by_edges = plain.as_ref().ok().and_then(|plain| {
            let text = marker.unescape(&self.run(&self.history, &|text| marker.mark_edges(text).into(), true).ok()?);
            text.chars().filter(|&character| character != marker.character).eq(plain.chars()).then_some(text)
        });
        // Else the template looks at those characters, or refuses a message for the control tokens in it.
        let by_tokens =
            || self.run_or_repair(&|text| marker.mark_tokens(text).into()).map(|text| marker.unescape(&text));
        let text = by_edges.map_or_else(by_tokens, Ok);
        let mut text = text.map_err(|failure| plain.as_ref().err().unwrap_or(&failure).error.clone())?;
        let (start, closing) = self.start_after(&text);
        text += &closing;
        let prompt = ChatPrompt::new(text, Some(marker.character));

        let history = self.run(&self.history, &unmarked, false).unwrap_or_default();
        let shared = prompt.text().bytes().zip(history.bytes()).take_while(|(ours, theirs)| ours == theirs).count();
        let is_known = plain.is_ok_and(|plain| prompt.text().starts_with(&plain)) && shared > 0;
        let is_effort_lost = !self.obeys_effort && !self.syntax.reasons;
        Ok(Rendered {
            open_bytes: if is_known { prompt.text().len() - shared } else { 0 },
            warnings: warnings::of(
                self.tokenizer,
                self.template,
                &self.history.messages,
                &self.options,
                is_effort_lost,
                prompt.text(),
            ),
            tools: self.options.tools.iter().map(Tool::new).collect(),
            syntax: self.syntax,
            prompt,
            start,
        })
    }

    /// The whole text. If the template refuses the history, that becomes the first repair that it takes.
    fn run_or_repair(&mut self, mark: Mark) -> std::result::Result<String, Failure> {
        let refusal = match self.run(&self.history, mark, true) {
            Err(refusal) if !refusal.is_too_costly => refusal,
            outcome => return outcome,
        };
        for repairs in REPAIRS {
            let mut repaired = self.history.clone();
            repairs.iter().for_each(|repair| repair(&mut repaired));
            match (repaired != self.history).then(|| self.run(&repaired, mark, true)) {
                Some(Err(Failure { is_too_costly: false, .. })) | None => {}
                Some(outcome) => {
                    self.history = repaired;
                    return outcome;
                }
            }
        }
        Err(refusal)
    }

    /// Runs the template on marked strings. Unless it is to be `whole`, the text ends with the history.
    fn run(
        &self,
        History { messages, tools }: &History,
        mark: Mark,
        is_whole: bool,
    ) -> std::result::Result<String, Failure> {
        let ChatOptions { template_args, continue_final_message, .. } = &self.options;
        let mut turns: Vec<Variable> = messages.iter().map(|message| variable(message, mark)).collect();
        if let (true, Some(turn), Some(last)) = (*continue_final_message, turns.last_mut(), messages.last()) {
            let mut last = last.clone();
            let text = if last["content"].is_array() { &mut last["content"][1]["text"] } else { &mut last["content"] };
            *text = format!("{}{CONTINUE_TAG}", text.as_str().unwrap_or_default()).into();
            *turn = variable(&last, &|text| match text.strip_suffix(CONTINUE_TAG) {
                Some(start) => format!("{}{CONTINUE_TAG}", mark(start)).into(),
                None => mark(text),
            });
        }
        let tools =
            if tools.is_empty() { Variable::from(()) } else { tools.iter().map(|tool| variable(tool, mark)).collect() };
        let special =
            self.tokenizer.chat().special_tokens.iter().map(|(name, token)| (&**name, Variable::from(&**token)));
        let given = template_args.iter().map(|(name, value)| (&**name, variable(value, mark)));
        let own = [("messages", turns.into()), ("tools", tools)];
        let variables = special.chain([("documents", ().into())]).chain(given).chain(own);
        let variables = variables.chain((!is_whole).then(|| (GENERATION_PROMPT, false.into())));
        let mut text = self.template.render(Variable::from_pairs(variables), self.json.len(), self.now)?;
        if *continue_final_message {
            let lost = || {
                error!(
                    InvalidArgument,
                    "continueFinalMessage is set, but the chat template leaves the last message out"
                )
            };
            let end =
                text.rfind(CONTINUE_TAG.trim_end()).ok_or_else(|| Failure { error: lost(), is_too_costly: false })?;
            // A template that trims the tag's space would have trimmed the message's.
            text.truncate(if text[end..].starts_with(CONTINUE_TAG) { end } else { text[..end].trim_end().len() });
        }
        Ok(text)
    }

    /// Where `prompt` leaves the answer, and what to add to it so that a model without a switch does not reason.
    fn start_after(&self, prompt: &str) -> (Start, String) {
        let marks = self.syntax.reasoning;
        let (open, close, end) = (marks.open.trim(), marks.close, prompt.trim_end());
        if self.options.continue_final_message {
            let last = &self.history.messages[self.history.messages.len() - 1]["content"];
            let text = last.as_str().or(last[1]["text"].as_str()).unwrap_or_default();
            if !text.trim().is_empty() || self.syntax.has_channels() {
                let is_open = text.rfind(open) > text.rfind(close);
                return (if is_open { Start::AmidReasoning } else { Start::AmidText }, String::new());
            }
        }
        let is_off = self.options.reasoning_effort == Some(ReasoningEffort::None);
        match (end.ends_with(open), is_off) {
            (true, false) => (Start::Reasoning, String::new()),
            // The gap after the reasoning is as wide as that after its opening tag, and one line more.
            (true, true) if prompt.ends_with('\n') => (Start::Answering, format!("\n{close}\n\n")),
            (true, true) => (Start::Answering, [close, marks.resume].concat()),
            _ if end.ends_with(close) && !self.syntax.has_channels() => (Start::Answering, String::new()),
            (false, true) if self.syntax.reasons && !self.obeys_effort => {
                (Start::Answering, [marks.open, close, marks.resume].concat())
            }
            (false, true) => (Start::Answering, String::new()),
            (false, false) => (Start::MayReason, String::new()),
        }
    }
}

/// A caller's value as a template sees it.
pub(super) fn variable(value: &Value, mark: Mark) -> Variable {
    let fields = |fields: &Map<String, Value>| {
        Variable::from_pairs(fields.iter().map(|(key, field)| (Variable::from(&*mark(key)), variable(field, mark))))
    };
    match (value, long_integer(value)) {
        (_, Some(digits)) => {
            digits.parse::<i128>().map_or_else(|_| Variable::from_object(WholeNumber(digits.into())), Variable::from)
        }
        (Value::Null, _) => ().into(),
        (Value::Bool(flag), _) => (*flag).into(),
        (Value::Number(number), _) => {
            let whole = number.as_i64().map(Variable::from).or(number.as_u64().map(Variable::from));
            whole.unwrap_or_else(|| number.as_f64().into())
        }
        (Value::String(text), _) => Variable::from(&*mark(text)),
        (Value::Array(items), _) => items.iter().map(|item| variable(item, mark)).collect(),
        (Value::Object(object), _) => fields(object),
    }
}
