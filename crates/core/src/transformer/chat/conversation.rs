//! Messages with their options: the input of a chat.

use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

use super::messages::{self, MAX_VALUES, check_function, too_many_values};
use super::options::ChatOptions;
use super::parser::{Answer, Ending, Expected, Parser};
use super::plan::Reading;
use super::rendering::{Rendered, Renderer};
use super::template::Source;
use crate::transformer::grammar::json::{self, Unreadable};
use crate::transformer::grammar::with_deep_stack;
use crate::transformer::tokenizer::{END_OF_TURN, Tokenizer};
use crate::{Result, ensure, error};

/// A conversation for one tokenizer. It is checked and rendered when first needed, and once for all its requests.
pub struct Conversation {
    tokenizer: Arc<Tokenizer>,
    json: String,
    rendered: OnceLock<Result<Rendered>>,
    ids: OnceLock<Vec<u32>>,
}

impl Conversation {
    /// From an array of messages in OpenAI's shape.
    pub fn new(tokenizer: Arc<Tokenizer>, messages: Value, options: &ChatOptions) -> Self {
        let mut whole = json!(options);
        whole["messages"] = messages;
        Self::from_json(tokenizer, whole.to_string())
    }

    /// From the JSON of an object that has `messages`, and the fields of [`ChatOptions`] in camel case.
    pub fn from_json(tokenizer: Arc<Tokenizer>, json: String) -> Self {
        Self { tokenizer, json, rendered: OnceLock::new(), ids: OnceLock::new() }
    }

    /// The prompt as transformers renders it. In a text, callers' control tokens cannot be told from the template's.
    pub fn text(&self) -> Result<String> {
        self.with_renderer(|renderer| renderer.text())
    }

    /// The ids of the prompt, or `ContextOverflow` if there are more than `max_tokens`.
    pub fn encode(&self, max_tokens: usize) -> Result<Vec<u32>> {
        if let Some(ids) = self.ids.get().filter(|ids| ids.len() <= max_tokens) {
            return Ok(ids.clone());
        }
        let ids = self.tokenizer.encode_chat(&self.rendered()?.prompt, max_tokens)?;
        Ok(self.ids.get_or_init(|| ids).clone())
    }

    /// The number of leading `ids` of the prompt that the next turn's prompt will share.
    pub fn history_end(&self, ids: &[u32]) -> Result<usize> {
        let (mut open_bytes, mut end) = (self.rendered()?.open_bytes, ids.len());
        while open_bytes > 0 && end > 0 {
            end -= 1;
            open_bytes = open_bytes.saturating_sub(self.tokenizer.token_bytes(ids[end]).len());
        }
        Ok(end)
    }

    /// A parser for a free answer to this conversation.
    pub fn parser(&self) -> Result<Parser> {
        self.reading().map(|reading| reading.parser)
    }

    /// Reads a whole answer with its control tokens spelled out, as the engine reads one.
    pub fn parse_response(&self, text: &str) -> Result<Answer> {
        let Reading { mut parser, marks, .. } = self.reading()?;
        let (mut visible, mut copied, mut end) = (String::new(), 0, text.len());
        for (range, id) in self.tokenizer.control_tokens().find(text) {
            if marks.contains(&id) {
                continue;
            } else if self.tokenizer.end_tokens().contains(&id) {
                end = range.start;
                break;
            }
            visible += &text[copied..range.start];
            copied = range.end;
        }
        visible += &text[copied..end];
        // The template may be another model's, whose end of a turn this vocabulary lacks.
        let unended = END_OF_TURN.iter().find_map(|end| visible.trim_end().strip_suffix(end));
        Ok(parser.push(unended.unwrap_or(&visible), Some(Ending::Whole)))
    }

    /// Whether it is for `tokenizer`.
    pub fn is_for(&self, tokenizer: &Arc<Tokenizer>) -> bool {
        Arc::ptr_eq(&self.tokenizer, tokenizer)
    }

    /// Its size in bytes, and whether a tool may be strict, without reading it.
    pub(crate) fn glance(&self) -> (usize, bool) {
        (self.json.len(), self.json.contains(r#""strict":true"#))
    }

    pub(crate) fn rendered(&self) -> Result<&Rendered> {
        self.rendered.get_or_init(|| self.with_renderer(|renderer| renderer.rendered())).as_ref().map_err(Clone::clone)
    }

    fn reading(&self) -> Result<Reading> {
        let Rendered { syntax, start, tools, .. } = self.rendered()?;
        let (syntax, start, tools) = (syntax.clone(), start.when_free(), tools.clone());
        Reading::new(&self.tokenizer, Expected { syntax, start, tools, is_single: false, drops_space: false })
    }

    fn with_renderer<T: Send>(&self, render: impl FnOnce(Renderer) -> Result<T> + Send) -> Result<T> {
        with_deep_stack(|| {
            let (messages, options) = self.read()?;
            let (source, name) = self.source(&options)?;
            let broken = |cause| error!(InvalidArgument, "{name} {cause}");
            let source = Source::new(source).map_err(broken)?;
            render(Renderer::new(&self.tokenizer, &source.compile().map_err(broken)?, &self.json, messages, options)?)
        })
    }

    fn read(&self) -> Result<(Vec<Value>, ChatOptions)> {
        let malformed = |cause| error!(InvalidArgument, "the conversation cannot be read: {cause}");
        let mut room = MAX_VALUES;
        let mut whole = json::parse(&self.json, &mut room).map_err(|cause| match cause {
            Unreadable::Malformed(cause) => malformed(cause),
            Unreadable::TooLarge => too_many_values(),
        })?;
        let messages = messages::normalize(whole.get_mut("messages").map(Value::take).unwrap_or_default(), &mut room)?;
        let options: ChatOptions = serde_json::from_value(whole).map_err(malformed)?;
        for (index, tool) in options.tools.iter().enumerate() {
            check_function(&format!("tools[{index}]"), tool)?;
        }
        for name in ["messages", "tools"] {
            ensure!(!options.template_args.contains_key(name), InvalidArgument, "templateArgs cannot set {name}");
        }
        Ok((messages, options))
    }

    /// The template, and what errors call it.
    fn source<'a>(&'a self, options: &'a ChatOptions) -> Result<(&'a str, String)> {
        let chat = self.tokenizer.chat();
        let own = match &options.template {
            Some(source) if !chat.templates.contains_key(source) => return Ok((source, "the chat template".into())),
            Some(name) => chat.templates.get(name).map(String::as_str),
            None => chat.template(!options.tools.is_empty()),
        };
        let names = chat.templates.keys().cloned().collect::<Vec<_>>().join(", ");
        own.map(|source| (source, format!("the chat template in {}", chat.origin))).ok_or_else(|| match &*names {
            "" => error!(
                InvalidArgument,
                "this model has no chat template, so it cannot take messages; give it plain text, or use an instruct model"
            ),
            _ => error!(InvalidArgument, "this model has no default chat template; pass one of these as the template option: {names}"),
        })
    }
}
