//! What a template drops of a request, which the model then never sees.

use serde_json::Value;

use super::effort::ReasoningEffort;
use super::options::ChatOptions;
use super::response_template::has_foreign_calls;
use super::template::Template;
use crate::transformer::grammar::json::quoted;
use crate::transformer::grammar::schema::types::items;
use crate::transformer::tokenizer::Tokenizer;

/// The most arguments of a template that are looked for in it.
const MAX_ARGUMENTS: usize = 16;

/// `is_effort_lost` says that the model has no way to reason.
pub fn of(
    tokenizer: &Tokenizer,
    template: &Template,
    messages: &[Value],
    options: &ChatOptions,
    is_effort_lost: bool,
    prompt: &str,
) -> Vec<String> {
    let has_tools = !options.tools.is_empty();
    let most_calls = messages.iter().map(|message| items(message, "tool_calls").len()).max().unwrap_or(0);
    // A template may escape a text, but it leaves the words as they are.
    let is_dropped = |role: &str| {
        let text =
            messages.iter().find(|message| message["role"] == role).and_then(|message| message["content"].as_str());
        let words = text.unwrap_or_default().split(|letter: char| !letter.is_ascii_alphanumeric());
        words.take(8).filter(|word| !["think", "no"].contains(word)).any(|word| !prompt.contains(word))
    };
    let findings = [
        (has_tools && !template.reads("tools"), "the chat template ignores tools, so the model does not see them"),
        (
            has_tools && has_foreign_calls(&tokenizer.chat().response_template),
            "the calls in the checkpoint's response_template cannot be followed, so the chat template's syntax is used",
        ),
        (
            most_calls > 0 && !template.names("tool_calls"),
            "the chat template ignores tool_calls, so the model does not see its earlier calls",
        ),
        (
            most_calls > 1
                && template.source.contains("tool_calls[0]")
                && !template.source.contains(" in message.tool_calls"),
            "the chat template shows only the first of a message's tool_calls",
        ),
        (is_dropped("tool"), "the chat template ignores tool messages, so the model does not see their results"),
        (is_dropped("system"), "the chat template ignores the system message"),
        (
            is_effort_lost && options.reasoning_effort.is_some_and(|effort| effort != ReasoningEffort::None),
            "reasoningEffort has no effect, since the chat template shows no reasoning",
        ),
    ];
    let names = options.template_args.keys().take(MAX_ARGUMENTS).filter(|name| *name != "add_generation_prompt");
    let unread = names.filter(|name| !template.source.contains(&**name));
    let unread = unread.map(|name| format!("the chat template ignores the argument {}", quoted(name)));
    findings.into_iter().filter(|(holds, _)| *holds).map(|(_, warning)| warning.into()).chain(unread).collect()
}
