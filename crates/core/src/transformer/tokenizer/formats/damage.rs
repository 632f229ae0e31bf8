//! What an unfinished download leaves of files that have no structure to break.

use std::path::Path;

use crate::transformer::files::read_text;
use crate::{Result, ensure};

/// Reads a text file. Downloaders make a file full-size first, so a run of zeros is a part that never came.
pub fn read_whole_text(path: &Path) -> Result<String> {
    let text = read_text(path)?;
    let has_gap = text.ends_with('\0') || text.contains("\0\0\0\0");
    ensure!(!has_gap, CorruptFile, "{} is filled up with zeros; download it again", path.display());
    Ok(text)
}

/// Reads a chat template. A copy of the hub's cache may hold a link's target in place of the file.
pub fn read_template(path: &Path) -> Result<String> {
    let source = read_whole_text(path)?;
    let is_path = source.contains(['/', '\\']) && !source.contains(['{', '<']) && source.trim().lines().count() == 1;
    let is_link = is_path || source.starts_with("XSym\n");
    ensure!(!is_link, CorruptFile, "{} holds only a link's target; copy the file that it names", path.display());
    Ok(source)
}

/// Refuses a list with far fewer lines than `expected`. Models do have spare rows, so a smaller gap is only a warning,
/// and only if the last line is open.
pub fn check_length(path: &Path, text: &str, lines: usize, expected: usize) -> Result<Option<String>> {
    let finding = format!("{} has {lines} entries where about {expected} are due", path.display());
    ensure!(lines >= expected - expected / 4, CorruptFile, "{finding}: it is cut off; download it again");
    Ok((lines < expected && !text.ends_with(['\n', '\r'])).then(|| format!("{finding}: it may be cut off")))
}
