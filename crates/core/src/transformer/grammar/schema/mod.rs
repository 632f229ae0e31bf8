//! A caller's JSON Schema, checked and rewritten into what llguidance enforces exactly.

mod formats;
mod limits;
mod rewrite;
pub mod types;

use serde_json::Value;

use super::json::{self, Unreadable, shown};
use crate::{Result, ensure, error};

/// An enforceable schema. Its `$ref`s point into one `$defs`, and its patterns are in Rust's dialect.
pub struct Schema(pub Value);

impl Schema {
    /// Reads and rewrites JSON text. `name` says in errors where it came from.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let schema = json::parse(text, &mut { limits::MAX_VALUES }).map_err(|cause| match cause {
            Unreadable::Malformed(cause) => error!(InvalidArgument, "{name} cannot be used: {cause}"),
            Unreadable::TooLarge => error!(InvalidArgument, "{name} cannot be used: {}", limits::too_many_values()),
        })?;
        Self::new(name, &schema, "d")
    }

    /// The names in its `$defs` begin with `prefix`, so that those of several schemas can be merged.
    pub fn new(name: &str, schema: &Value, prefix: &str) -> Result<Self> {
        ensure!(schema.is_object(), InvalidArgument, "{name} must be an object, got {}", shown(schema));
        let unusable = |reason| error!(InvalidArgument, "{name} cannot be used: {reason}");
        limits::check_size(schema).map_err(unusable)?;
        let rewritten = rewrite::rewrite(name, schema, prefix)?;
        limits::check_expansion(&rewritten).map_err(unusable)?;
        Ok(Self(rewritten))
    }
}
