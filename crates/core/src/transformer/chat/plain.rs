//! A template run on messages of any role, as the prompts of embedders and rerankers are.

use chrono::Utc;
use minijinja::Value as Variable;
use serde_json::{Map, Value};

use super::rendering::{unmarked, variable};
use super::template::Source;
use crate::transformer::grammar::with_deep_stack;
use crate::transformer::tokenizer::ChatSettings;
use crate::{Result, error};

/// What the default template makes of `variables`, if there is one. Nothing in them is checked or marked.
pub(crate) fn render_plain(chat: &ChatSettings, variables: &Map<String, Value>) -> Result<Option<String>> {
    let Some(source) = chat.template(false) else { return Ok(None) };
    with_deep_stack(|| {
        let broken = |cause| error!(CorruptFile, "the chat template in {} {cause}", chat.origin);
        let source = Source::new(source).map_err(broken)?;
        let special = chat.special_tokens.iter().map(|(name, token)| (&**name, Variable::from(&**token)));
        let given = variables.iter().map(|(name, value)| (&**name, variable(value, &unmarked)));
        let variables = Variable::from_pairs(special.chain(given));
        let text = source.compile().map_err(broken)?.render(variables, 0, Utc::now().naive_utc());
        text.map(Some).map_err(|failure| failure.error)
    })
}
