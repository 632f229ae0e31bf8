//! Chat templates, and the syntax of tool calls and reasoning.
