//! The tools of a request, and which of them the model may call.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value;

use crate::transformer::grammar::json::{quoted, shown};
use crate::transformer::grammar::schema::types::listed;
use crate::{Result, ensure, error};

const MAX_TOOLS: usize = 512;
const MAX_NAME_CHARACTERS: usize = 128;

/// Whether the model may, must or must not call a tool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum ToolChoice {
    /// It may.
    #[default]
    Auto,
    /// It must not. The prompt still lists the tools.
    None,
    /// It must.
    Required,
    /// It must call this one, once.
    Named(String),
    /// It may call only these.
    Allowed {
        /// The names of the tools.
        names: Vec<String>,
        /// Whether it must call one.
        is_required: bool,
    },
}

pub struct Tool {
    pub name: String,
    /// The schema of its arguments, as the caller wrote it, or null.
    pub parameters: Value,
    pub strict: Option<bool>,
}

impl Tool {
    /// From a tool in OpenAI's shape.
    pub fn new(tool: &Value) -> Arc<Self> {
        let function = &tool["function"];
        let name = function["name"].as_str().unwrap_or_default().into();
        Arc::new(Self { name, parameters: function["parameters"].clone(), strict: function["strict"].as_bool() })
    }
}

/// Refuses tools whose calls could not be written or told apart.
fn check(tools: &[Arc<Tool>]) -> Result<()> {
    ensure!(tools.len() <= MAX_TOOLS, InvalidArgument, "there are {} tools; the limit is {MAX_TOOLS}", tools.len());
    let mut names = HashSet::new();
    for (index, Tool { name, parameters, .. }) in tools.iter().map(Arc::as_ref).enumerate() {
        let is_odd = |letter: char| letter.is_whitespace() || letter.is_control() || "\"\\[]{}<>".contains(letter);
        ensure!(
            (1..=MAX_NAME_CHARACTERS).contains(&name.chars().count()) && !name.contains(is_odd),
            InvalidArgument,
            "tools[{index}].function.name must be 1 to {MAX_NAME_CHARACTERS} characters without spaces, quotes or brackets, got {}",
            quoted(name)
        );
        ensure!(names.insert(name), InvalidArgument, "two tools have the name {}", quoted(name));
        let is_object = listed(&parameters["type"]).iter().any(|kind| kind.is_null() || kind == "object");
        ensure!(
            parameters.is_null() || (parameters.is_object() && is_object),
            InvalidArgument,
            "the parameters of {name} must be the JSON Schema of an object, got {}",
            shown(parameters)
        );
    }
    Ok(())
}

impl ToolChoice {
    pub(super) fn is_required(&self) -> bool {
        matches!(self, Self::Required | Self::Named(_) | Self::Allowed { is_required: true, .. })
    }

    /// Those of `tools` that the model may call.
    pub(super) fn select(&self, tools: &[Arc<Tool>]) -> Result<Vec<Arc<Tool>>> {
        check(tools)?;
        let names = match self {
            Self::None => &[],
            Self::Named(name) => std::slice::from_ref(name),
            Self::Allowed { names, .. } => &names[..],
            Self::Auto | Self::Required => &tools.iter().map(|tool| tool.name.clone()).collect::<Vec<_>>(),
        };
        if let Some(unknown) = names.iter().find(|name| tools.iter().all(|tool| tool.name != **name)) {
            return Err(error!(InvalidArgument, "toolChoice names {}, which is no tool", quoted(unknown)));
        }
        ensure!(
            !(self.is_required() && names.is_empty()),
            InvalidArgument,
            "toolChoice is 'required', but there are no tools"
        );
        Ok(tools.iter().filter(|tool| names.contains(&tool.name)).cloned().collect())
    }
}
