//! The options of a conversation.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::effort::ReasoningEffort;

/// How a conversation becomes a prompt.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ChatOptions {
    /// The tools to describe to the model, in OpenAI's shape.
    pub tools: Vec<Value>,
    /// Jinja source to use in place of the model's template, or the name of one of the model's templates.
    pub template: Option<String>,
    /// Further variables for the template.
    pub template_args: Map<String, Value>,
    /// Default: what the template does by itself.
    pub reasoning_effort: Option<ReasoningEffort>,
    /// The last message is the start of the answer.
    pub continue_final_message: bool,
    /// The local time that templates see, in milliseconds since 1970. Default: the present time in UTC.
    pub now: Option<i64>,
}
