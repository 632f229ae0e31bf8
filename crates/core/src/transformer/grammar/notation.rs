//! The ways in which models write the arguments of a call.

/// How an object is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notation {
    /// As JSON.
    Json,
    /// With bare keys.
    Literal {
        /// The marks of the object.
        fields: Fields,
        /// What stands on both sides of a string that has no escapes. Without it, values are Python's or JSON.
        quote: Option<&'static str>,
    },
    /// Each key and each value between tags. A string is bare, and any other value is JSON.
    Tagged { key_open: &'static str, key_close: &'static str, value_open: &'static str, value_close: &'static str },
}

/// An object is `open key assign value (separator key assign value)* close`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fields {
    pub open: &'static str,
    pub assign: &'static str,
    pub separator: &'static str,
    pub close: &'static str,
}
