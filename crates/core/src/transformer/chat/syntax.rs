//! How each family writes its calls and its reasoning. The parser and the grammar both follow these descriptions.
//!
//! A mark is given as the family's template writes it. The grammar forces just that, and the parser lets the white
//! space around its tags differ.

use crate::transformer::grammar::{Fields, Notation};

/// A group of calls is `open start call (separator call)* finish close`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CallSyntax {
    /// A template teaches this syntax if it has all of these.
    pub signs: &'static [&'static str],
    /// The one tag that announces calls. Without it, calls are the whole answer.
    pub open: &'static str,
    pub start: &'static str,
    pub call: Call,
    pub repeat: Repeat,
    pub finish: &'static str,
    pub close: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    /// `{"name": ..., key: {...}}`, perhaps with an id of the model's after that.
    Object { key: &'static str, has_id: bool },
    /// `before name after arguments end`.
    Named { before: &'static str, after: &'static str, arguments: Notation, end: &'static str },
}

/// Where a second call goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Repeat {
    /// Into the next turn.
    Never,
    /// Into the same group, after this separator.
    Listed(&'static str),
    /// Into a group of its own, after this gap.
    Grouped(&'static str),
}

/// Mistral's templates put this and an id between a call's name and its arguments.
pub const CALL_ID: &str = "[CALL_ID]";
/// Llama 3 may begin a call with this.
pub const PYTHON_TAG: &str = "<|python_tag|>";

const fn named(before: &'static str, after: &'static str, arguments: Notation, end: &'static str) -> Call {
    Call::Named { before, after, arguments, end }
}

const BARE: CallSyntax = CallSyntax {
    signs: &[],
    open: "",
    start: "",
    call: Call::Object { key: "arguments", has_id: false },
    repeat: Repeat::Grouped(""),
    finish: "",
    close: "",
};

/// What most models have seen, and so what a template without signs gets.
pub const HERMES: CallSyntax = CallSyntax {
    signs: &["<tool_call>"],
    open: "<tool_call>",
    start: "\n",
    repeat: Repeat::Grouped("\n"),
    finish: "\n",
    close: "</tool_call>",
    ..BARE
};

pub const LIST: CallSyntax = CallSyntax { start: "[", repeat: Repeat::Listed(", "), finish: "]", ..BARE };

const PYTHON_CALL: Call = named(
    "",
    "",
    Notation::Literal { fields: Fields { open: "(", assign: "=", separator: ", ", close: ")" }, quote: None },
    "",
);

pub const LFM: CallSyntax = CallSyntax {
    signs: &["List of tools: "],
    open: "<|tool_call_start|>",
    call: PYTHON_CALL,
    close: "<|tool_call_end|>",
    ..LIST
};

const fn parameters(value_open: &'static str, value_close: &'static str) -> Call {
    let arguments = Notation::Tagged { key_open: "\n<parameter=", key_close: ">", value_open, value_close };
    named("<function=", ">", arguments, "\n</function>")
}

const HARMONY_CALLS: CallSyntax = CallSyntax {
    signs: &["<|channel|>", "<|message|>"],
    open: "<|channel|>",
    call: named("commentary to=functions.", " <|constrain|>json<|message|>", Notation::Json, ""),
    repeat: Repeat::Never,
    ..BARE
};

/// The first whose signs a template has is its syntax.
pub const CALLS: &[CallSyntax] = &[
    HARMONY_CALLS,
    // Gemma 4
    CallSyntax {
        signs: &["<|tool_call>"],
        open: "<|tool_call>",
        call: named(
            "call:",
            "",
            Notation::Literal {
                fields: Fields { open: "{", assign: ":", separator: ",", close: "}" },
                quote: Some("<|\"|>"),
            },
            "",
        ),
        close: "<tool_call|>",
        ..BARE
    },
    // Qwen3.5, Qwen3-Coder, LFM3 and Nemotron 3
    CallSyntax { signs: &["<tool_call>", "<parameter="], call: parameters("\n", "\n</parameter>"), ..HERMES },
    // GLM
    CallSyntax {
        signs: &["<tool_call>", "<arg_key>"],
        open: "<tool_call>",
        call: named(
            "",
            "",
            Notation::Tagged {
                key_open: "<arg_key>",
                key_close: "</arg_key>",
                value_open: "<arg_value>",
                value_close: "</arg_value>",
            },
            "",
        ),
        close: "</tool_call>",
        ..BARE
    },
    HERMES,
    // Seed
    CallSyntax {
        signs: &["seed:tool_call"],
        open: "<seed:tool_call>",
        call: parameters("", "</parameter>"),
        close: "</seed:tool_call>",
        ..HERMES
    },
    // Mistral, since Small 3.2 and before it
    CallSyntax {
        signs: &["[TOOL_CALLS]", "[ARGS]"],
        open: "[TOOL_CALLS]",
        call: named("", "[ARGS]", Notation::Json, ""),
        ..BARE
    },
    CallSyntax {
        signs: &["[TOOL_CALLS]"],
        open: "[TOOL_CALLS]",
        call: Call::Object { key: "arguments", has_id: true },
        ..LIST
    },
    // Granite 3, and Nemotron Nano 2
    CallSyntax { signs: &["<|tool_call|>"], open: "<|tool_call|>", ..LIST },
    CallSyntax { signs: &["<TOOLCALL>"], open: "<TOOLCALL>", close: "</TOOLCALL>", ..LIST },
    // LFM2, whose templates need not show a call
    CallSyntax { signs: &["<|tool_call_start|>"], ..LFM },
    LFM,
    // OLMo 3
    CallSyntax {
        signs: &["<function_calls>"],
        open: "<function_calls>",
        call: PYTHON_CALL,
        repeat: Repeat::Listed("\n"),
        close: "</function_calls>",
        ..BARE
    },
    // DeepSeek R1's distillations
    CallSyntax {
        signs: &["<｜tool▁calls▁begin｜>", "```json"],
        open: "<｜tool▁calls▁begin｜>",
        call: named(
            "<｜tool▁call▁begin｜>function<｜tool▁sep｜>",
            "\n```json\n",
            Notation::Json,
            "\n```<｜tool▁call▁end｜>",
        ),
        repeat: Repeat::Listed("\n"),
        close: "<｜tool▁calls▁end｜>",
        ..BARE
    },
    // Llama 3
    CallSyntax {
        signs: &["<|start_header_id|>"],
        call: Call::Object { key: "parameters", has_id: false },
        repeat: Repeat::Never,
        ..BARE
    },
];

/// An answer is `open reasoning close resume`, and then its text, which some families wrap too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReasoningSyntax {
    pub sign: &'static str,
    pub open: &'static str,
    /// One tag.
    pub close: &'static str,
    pub resume: &'static str,
    pub text_open: &'static str,
    pub text_close: &'static str,
}

pub const fn between(open: &'static str, close: &'static str) -> ReasoningSyntax {
    ReasoningSyntax { sign: open, open, close, resume: "", text_open: "", text_close: "" }
}

pub const THINK: ReasoningSyntax = between("<think>", "</think>");

/// gpt-oss's. Each part of an answer is a message with a header, which the parser reads in any order.
pub const HARMONY: ReasoningSyntax = ReasoningSyntax {
    sign: "<|channel|>",
    open: "<|channel|>analysis<|message|>",
    close: "<|end|>",
    resume: "<|start|>assistant",
    text_open: "<|channel|>final<|message|>",
    text_close: "",
};

pub const REASONING: &[ReasoningSyntax] = &[
    HARMONY,
    ReasoningSyntax { sign: "<|channel>", ..between("<|channel>thought\n", "<channel|>") },
    between("[THINK]", "[/THINK]"),
    between("<seed:think>", "</seed:think>"),
    // Granite 3.3
    ReasoningSyntax { sign: "<response></response>", text_open: "<response>", text_close: "</response>", ..THINK },
    THINK,
];

pub fn calls_shown_by(text: &str) -> Option<CallSyntax> {
    CALLS.iter().copied().find(|syntax| syntax.signs.iter().all(|sign| text.contains(sign)))
}
