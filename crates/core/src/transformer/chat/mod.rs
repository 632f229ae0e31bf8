//! Chat templates, and the syntax of tool calls and reasoning.

#![allow(dead_code, unused_imports)]

mod response_template;
mod syntax;
mod template;

use syntax::Syntax;
use template::Source;

use crate::Result;
use crate::transformer::grammar::with_deep_stack;
use crate::transformer::tokenizer::Tokenizer;

/// Makes `source` the tokenizer's only template, if it is valid Jinja.
pub fn use_template(tokenizer: &mut Tokenizer, source: String) -> Result<()> {
    with_deep_stack(|| Source::new(&source)?.compile().map(drop)).map_err(|cause| cause.within("chatTemplate"))?;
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
