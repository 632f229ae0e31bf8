//! One scale for how much a model reasons, mapped to each family's own switch.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::template::Template;

/// How much a model reasons before it answers. Most families only have a switch, which all but `None` turn on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the levels explain themselves")]
pub enum ReasoningEffort {
    None,
    Low,
    Medium,
    High,
}

/// The variables that turn reasoning on or off.
const SWITCHES: [&str; 3] = ["enable_thinking", "thinking", "reasoning"];

impl ReasoningEffort {
    /// Sets the variables that `template` has for this, unless the caller has. Returns whether the template then does
    /// as asked by itself.
    pub(super) fn apply(
        self,
        template: &Template,
        variables: &mut Map<String, Value>,
        messages: &mut Vec<Value>,
    ) -> bool {
        let is_on = self != Self::None;
        let level = match json!(self) {
            // A template that names its levels may refuse others.
            level if level.as_str().is_some_and(|level| template.names(level)) => level,
            _ if is_on && template.names("high") => "high".into(),
            _ if is_on => json!(self),
            _ => "low".into(),
        };
        let mut is_obeyed = template.reads("reasoning_effort") && (is_on || level == "none");
        let budget = ("thinking_budget", [0, 1024, 4096, -1][self as usize].into());
        let switch = SWITCHES.into_iter().find(|name| template.reads(name)).map(|name| (name, is_on.into()));
        for (name, value) in [("reasoning_effort", level), budget].into_iter().chain(switch) {
            if template.reads(name) {
                is_obeyed |= name != "reasoning_effort";
                variables.entry(name).or_insert(value);
            }
        }
        if !is_obeyed && template.names("/no_think") {
            // Nemotron Nano 2 looks for a word in the messages, and takes it out.
            if messages[0]["role"] != "system" {
                messages.insert(0, json!({ "role": "system", "content": "" }));
            }
            let system = messages[0]["content"].as_str().unwrap_or_default();
            messages[0]["content"] = format!("{system}{}", if is_on { "/think" } else { "/no_think" }).into();
            return true;
        }
        is_obeyed
    }
}
