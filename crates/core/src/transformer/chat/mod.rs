//! Chat templates, and the syntax of tool calls and reasoning.
//!
//! A [`Conversation`] is rendered into a prompt by the model's own template. The template also tells the model's
//! syntax, from which come both the grammar of a constrained answer and the [`Parser`] of any answer.
//!
//! ```no_run
//! # use std::sync::Arc;
//! # use tokenloom_core::transformer::{chat::*, engine::*, tokenizer::Tokenizer};
//! # fn ask(engine: &Engine, tokenizer: Arc<Tokenizer>) -> tokenloom_core::Result<()> {
//! let messages = serde_json::json!([{ "role": "user", "content": "Why is the sky blue?" }]);
//! let chat = Conversation::new(tokenizer, messages, &ChatOptions::default());
//! println!("{}", engine.generate(Request::new(Arc::new(chat)))?.text);
//! # Ok(()) }
//! ```

mod conversation;
mod effort;
mod marking;
mod messages;
mod options;
mod parser;
mod plain;
mod plan;
mod rendering;
mod repairs;
mod response_template;
mod shape;
mod style;
mod syntax;
mod template;
mod tools;
mod warnings;

pub use conversation::Conversation;
pub use effort::ReasoningEffort;
pub use options::ChatOptions;
pub use parser::{Answer, CallPiece, Ending, Parser};
pub(crate) use plain::render_plain;
pub use plan::AnswerOptions;
pub(crate) use plan::{Plan, Reading};
use style::Syntax;
use template::Source;
pub use tools::ToolChoice;

use crate::transformer::grammar::with_deep_stack;
use crate::transformer::tokenizer::Tokenizer;
use crate::{Result, error};

/// Makes `source` the tokenizer's only template, if it is valid Jinja.
pub fn use_template(tokenizer: &mut Tokenizer, source: String) -> Result<()> {
    with_deep_stack(|| Source::new(&source)?.compile().map(drop))
        .map_err(|cause| error!(InvalidArgument, "chatTemplate {cause}"))?;
    let chat = tokenizer.chat_mut();
    chat.templates = [("default".into(), source)].into();
    chat.origin = "chatTemplate".into();
    // It describes the answers to the checkpoint's own template.
    chat.response_template.take();
    Ok(())
}

/// Which of `chat`, `tools` and `reasoning` the tokenizer's templates offer.
pub fn capabilities(tokenizer: &Tokenizer) -> Vec<&'static str> {
    let Some(source) = tokenizer.chat().template(false) else { return Vec::new() };
    let for_tools = tokenizer.chat().template(true).unwrap_or(source);
    let tools = with_deep_stack(|| Ok(Source::new(for_tools)?.compile()?.reads("tools"))).unwrap_or(false);
    let offers = [("chat", true), ("tools", tools), ("reasoning", Syntax::of(tokenizer, source).reasons)];
    offers.into_iter().filter_map(|(name, is_offered)| is_offered.then_some(name)).collect()
}
