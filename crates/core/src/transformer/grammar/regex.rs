//! JavaScript's regular expressions in Rust's dialect, where `.`, `\d`, `\w` and `\s` mean other sets.

use std::sync::LazyLock;

use fancy_regex::Regex;

use super::json::quoted;
use crate::{Result, ensure, error};

const MAX_LENGTH: usize = 32_768;
/// Each repeat is a state of llguidance's lexer, which has room for 250,000.
const MAX_REPEAT: usize = 100_000;
/// The work for a run of optional parts grows with the square of their number.
const MAX_BRANCHES: usize = 2000;

const SPACE: &str = r"\t-\r\x20\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000\uFEFF";
const ANY_BUT_LINE_END: &str = r"[^\n\r\u2028\u2029]";
const ANY_TEXT: &str = "(?s:.*)";

/// An escape, the start of a lookaround or a class, a count, or any one character.
fn pieces(source: &str) -> impl Iterator<Item = &str> {
    static PIECE: LazyLock<Regex> = LazyLock::new(|| {
        let pair = r"\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}";
        let others = r"\\[pPux]\{[^{}\\]*\}|\\c[A-Za-z]|\\.|\(\?<?[=!]|\[\^?|\{[0-9]+(?:,[0-9]*)?\}|.";
        Regex::new(&format!("(?s){pair}|{others}")).expect("a valid pattern")
    });
    PIECE.find_iter(source).flatten().map(|piece| piece.as_str())
}

fn code_point(character: char) -> String {
    format!("\\x{{{:x}}}", character as u32)
}

/// What an escape, or a character that Lark or Rust would misread, means both inside a class and outside.
fn translate_character(piece: &str) -> String {
    let class = |members: &str| format!("[{}{members}]", if piece.contains(['D', 'W', 'S']) { "^" } else { "" });
    match piece.chars().collect::<Vec<_>>()[..] {
        ['\\', 'u', 'd' | 'D', ..] => {
            serde_json::from_str::<char>(&format!("\"{piece}\"")).map_or_else(|_| piece.into(), code_point)
        }
        ['\\', 'c', letter] => code_point(char::from(letter as u8 % 32)),
        ['\\', '0'] => code_point('\0'),
        ['\\', 'd' | 'D'] => class("0-9"),
        ['\\', 'w' | 'W'] => class("0-9A-Za-z_"),
        ['\\', 's' | 'S'] => class(SPACE),
        ['\\', character] if !character.is_ascii_alphanumeric() => code_point(character),
        [character] if character.is_control() || character == '/' => code_point(character),
        _ => piece.into(),
    }
}

fn translate_in_class(piece: &str, previous: &str) -> String {
    let follows_set = matches!(&*previous.to_ascii_lowercase(), "-" | r"\d" | r"\w" | r"\s");
    match piece {
        r"\b" => code_point('\u{8}'),
        // Rust has nested classes and the operators &&, ~~ and --. A dash after a class such as \w is a plain dash.
        "[" | "[^" | "&" | "~" => code_point(char::from(piece.as_bytes()[0])) + &piece[1..],
        "-" if follows_set => code_point('-'),
        _ => translate_character(piece),
    }
}

/// Why a piece outside a class cannot be enforced, if it cannot.
fn fault_of(piece: &str) -> Option<String> {
    let is_too_many = |count: &str| !count.is_empty() && !count.parse().is_ok_and(|count: usize| count <= MAX_REPEAT);
    match piece.as_bytes() {
        [b'(', b'?', ..] => Some("it looks ahead or behind".into()),
        [b'\\', b'1'..=b'9' | b'k'] => Some("it has a backreference".into()),
        [b'\\', b'b' | b'B'] => Some("it has a word boundary".into()),
        [b'{', ..] if piece.split(['{', ',', '}']).any(is_too_many) => {
            Some(format!("it repeats over {MAX_REPEAT} times"))
        }
        _ => None,
    }
}

/// Rewrites a JavaScript regular expression. `name` says in errors where it came from.
pub fn translate(name: &str, source: &str) -> Result<String> {
    let length = source.chars().count();
    ensure!(length <= MAX_LENGTH, InvalidArgument, "{name} has {length} characters; the limit is {MAX_LENGTH}");
    let refuse = |reason: &str| Err(error!(InvalidArgument, "{name} {} cannot be enforced: {reason}", quoted(source)));
    let (mut out, mut in_class, mut previous, mut branches) = (Vec::<String>::new(), false, "", 0);
    for piece in pieces(source) {
        if piece == "\\" {
            return refuse("it ends with a backslash");
        } else if in_class && piece == "]" {
            // In JavaScript `[^]` is any character, and `[]` none.
            match out.last_mut() {
                Some(open) if open == "[^" => *open = "(?s:.)".into(),
                Some(open) if open == "[" => *open = r"[^\x00-\x{10FFFF}]".into(),
                _ => out.push("]".into()),
            }
            in_class = false;
        } else if in_class {
            out.push(translate_in_class(piece, previous));
        } else if let Some(fault) = fault_of(piece) {
            return refuse(&fault);
        } else {
            let is_optional = (matches!(piece, "*" | "?") || piece.starts_with("{0")) && previous != "(";
            let is_empty_choice = matches!((previous, piece), ("(" | ":" | "|", "|") | ("|", ")"));
            branches += usize::from(is_optional || is_empty_choice);
            if branches > MAX_BRANCHES {
                return refuse(&format!("it has over {MAX_BRANCHES} optional parts"));
            }
            in_class = piece.starts_with('[');
            out.push(match piece {
                "." => ANY_BUT_LINE_END.into(),
                "{" => code_point('{'),
                _ => translate_character(piece),
            });
        }
        previous = piece;
    }
    if in_class { refuse("a class is not closed") } else { Ok(out.concat()) }
}

/// The pattern of the texts in which a translated `pattern` finds a match, as a schema's `pattern` means it.
pub fn as_whole(pattern: &str) -> String {
    let (mut choices, mut groups, mut classes) = (vec![String::new()], 0, 0);
    for piece in pieces(pattern) {
        match piece {
            "[" | "[^" => classes += 1,
            "]" if classes > 0 => classes -= 1,
            _ if classes > 0 => {}
            "(" => groups += 1,
            ")" => groups -= 1,
            "|" if groups == 0 => {
                choices.push(String::new());
                continue;
            }
            _ => {}
        }
        choices.last_mut().into_iter().for_each(|choice| choice.push_str(piece));
    }
    let unanchored = choices.iter().map(|choice| {
        let choice = choice.strip_prefix('^').map_or_else(|| format!("{ANY_TEXT}{choice}"), String::from);
        choice.strip_suffix('$').map_or_else(|| format!("{choice}{ANY_TEXT}"), String::from)
    });
    format!("(?:{})", unanchored.collect::<Vec<_>>().join("|").replace('/', &code_point('/')))
}
