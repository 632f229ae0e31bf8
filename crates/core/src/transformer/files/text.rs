//! Reads text and JSON as people save them, and names what a file is when it is not what was expected.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde_json::Value;

use crate::{Error, Result, ensure, error};

/// The largest file that is read whole. The largest published tokenizers have about 40 MB.
pub const MAX_TEXT_BYTES: u64 = 256 << 20;

/// The typed error for a failed operation on `path`.
pub fn io_error(path: &Path, cause: &io::Error) -> Error {
    let name = path.display();
    match cause.kind() {
        io::ErrorKind::NotFound if path.is_symlink() => error!(NotFound, "{name} is a link whose target is gone"),
        io::ErrorKind::NotFound => error!(NotFound, "{name} does not exist"),
        io::ErrorKind::OutOfMemory => error!(OutOfMemory, "there is no memory to read {name}"),
        _ => error!(NotFound, "cannot read {name}: {cause}"),
    }
}

/// Opens a regular file that is not empty, and gives its length.
pub(super) fn open(path: &Path) -> Result<(File, u64)> {
    // Asked before opening, because opening a pipe would wait for its writer.
    let metadata = path.metadata().map_err(|cause| io_error(path, &cause))?;
    ensure!(metadata.is_file(), NotFound, "{} is not a regular file", path.display());
    ensure!(metadata.len() > 0, CorruptFile, "{} is empty; download or save it again", path.display());
    Ok((File::open(path).map_err(|cause| io_error(path, &cause))?, metadata.len()))
}

/// Refuses what failed downloads leave in place of a file, given its first bytes.
pub fn reject_placeholder(path: &Path, bytes: &[u8]) -> Result<()> {
    let start = bytes[..bytes.len().min(256)].to_ascii_lowercase();
    let start = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&start).trim_ascii_start();
    let begins = |prefixes: &[&str]| prefixes.iter().any(|prefix| start.starts_with(prefix.as_bytes()));
    let what = if begins(&["version https://git-lfs"]) {
        "a Git LFS pointer, not the file itself; run `git lfs pull` in its repository"
    } else if begins(&["<!doctype html", "<html"]) {
        "a saved HTML page, not the file itself; on the hub, download from /resolve/ and not from /blob/"
    } else if begins(&["entry not found", "repository not found", "invalid username or password", "access to model "]) {
        "an error message from the hub, not the file itself; check its address and your token, and download it again"
    } else {
        return Ok(());
    };
    Err(error!(CorruptFile, "{} is {what}", path.display()))
}

/// Reads a file of at most [`MAX_TEXT_BYTES`].
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let (file, len) = open(path)?;
    ensure!(len <= MAX_TEXT_BYTES, Unsupported, "{} has {len} bytes; the limit is {MAX_TEXT_BYTES}", path.display());
    let mut bytes = Vec::with_capacity(len as usize);
    file.take(len).read_to_end(&mut bytes).map_err(|cause| io_error(path, &cause))?;
    reject_placeholder(path, &bytes)?;
    Ok(bytes)
}

/// Reads a text file in UTF-8, UTF-16 or UTF-32, without its byte-order mark and with `\n` for `\r\n`.
pub fn read_text(path: &Path) -> Result<String> {
    let mut text = decode(read_bytes(path)?).map_err(|cause| cause.within(path.display()))?;
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    reject_placeholder(path, text.as_bytes())?;
    Ok(if text.as_bytes().contains(&b'\r') { text.replace("\r\n", "\n") } else { text })
}

/// Without a byte-order mark, the zeros around the first character, which is ASCII in all our files, tell the encoding.
fn decode(bytes: Vec<u8>) -> Result<String> {
    let wide = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(&bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => {
            return String::from_utf8(bytes).map_err(|cause| {
                let valid = &cause.as_bytes()[..cause.utf8_error().valid_up_to()];
                let line = valid.iter().filter(|byte| **byte == b'\n').count() + 1;
                match cause.utf8_error().error_len() {
                    None => error!(CorruptFile, "the file is cut off inside a character; download it again"),
                    Some(_) => error!(CorruptFile, "line {line} is in a legacy code page or binary; save it as UTF-8"),
                }
            });
        }
    };
    wide.ok_or_else(|| error!(CorruptFile, "the file is cut off, or is not text in UTF-8, UTF-16 or UTF-32"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).map(|decoded| decoded.ok()).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(unit).map(char::from_u32).collect()
}

/// Reads a JSON file. Python's `NaN`, `Infinity` and `-Infinity` become strings of the same spelling: they are harmless
/// in a field that nobody reads, and an error in one that must be a number.
pub fn read_json(path: &Path) -> Result<Value> {
    let text = read_text(path)?;
    serde_json::from_str(&text).or_else(|_| serde_json::from_str(&quote_non_finite(&text))).map_err(|cause| {
        let problem = if cause.is_eof() { "is cut off; download it again" } else { "is not valid JSON" };
        error!(CorruptFile, "{} {problem} ({cause})", path.display())
    })
}

fn quote_non_finite(json: &str) -> String {
    let mut quoted = String::with_capacity(json.len());
    let (mut rest, mut in_string, mut escaped) = (json, false, false);
    while let Some(next) = rest.chars().next() {
        let word = ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| !in_string && rest.starts_with(word));
        match word {
            Some(word) => quoted.extend(["\"", word, "\""]),
            None => quoted.push(next),
        }
        in_string ^= next == '"' && !escaped;
        escaped = in_string && next == '\\' && !escaped;
        rest = &rest[word.map_or(next.len_utf8(), str::len)..];
    }
    quoted
}

/// A short, escaped form of a name or value from a file, for an error message.
pub(crate) fn excerpt(text: &str) -> String {
    const MAX_CHARS: usize = 120;
    let mut short = String::new();
    for next in text.chars().take(MAX_CHARS) {
        if next.is_control() { short.extend(next.escape_default()) } else { short.push(next) }
    }
    if text.chars().nth(MAX_CHARS).is_some() {
        short.push_str("...");
    }
    short
}
