//! Finds the zeros that an unfinished download leaves: downloaders make a file full-size first, and then fill it.
//!
//! Models have zeros too, in padding and in blocks that were turned off. Those begin where a row does, and spare
//! the norms.

use super::mapped::MappedFile;
use super::stored::StoredTensor;
use crate::{Result, ensure};

/// Places that are looked at in each file.
const PROBES: usize = 512;
const WINDOW: usize = 64;
/// The least gap inside a file.
const GAP: usize = 4096;

/// A warning if `file` may have a gap, or an error if it surely does. `tensors` are those in it.
pub(super) fn find_gap(file: &MappedFile, tensors: &[&StoredTensor]) -> Result<Option<String>> {
    let read = |start: usize, len: usize| {
        let mut bytes = vec![0; len.min(file.len() - start)];
        file.read_at(start, &mut bytes).map(|()| bytes)
    };
    let is_blank = |start, len| read(start, len).map(|bytes| bytes.iter().all(|byte| *byte == 0));
    let Some(last) = file.len().checked_sub(4 * WINDOW) else { return Ok(None) };
    let probes: Vec<_> = (0..last).step_by(last.div_ceil(PROBES).max(4 * WINDOW)).chain([last]).collect();
    let blanks = probes.iter().map(|at| is_blank(*at, 4 * WINDOW)).collect::<Result<Vec<_>>>()?;

    let mut warning = None;
    for index in (1..probes.len()).filter(|index| blanks[*index] && !blanks[index - 1]) {
        let (mut before, mut start) = (probes[index - 1], probes[index]);
        while start - before > 1 {
            let middle = before.midpoint(start);
            *if is_blank(middle, 4 * WINDOW)? { &mut start } else { &mut before } = middle;
        }
        let Some(lead) = start.checked_sub(WINDOW) else { continue };
        let follows_data = read(lead, WINDOW)?.chunks(4).all(|word| word != [0; 4]);
        if !follows_data || !is_blank(start, GAP)? {
            continue;
        }
        let is_amid_row = tensors.iter().any(|tensor| is_amid_row(tensor, start));
        let end =
            blanks[index..].iter().position(|is_blank| !is_blank).map_or(file.len(), |count| probes[index + count]);
        let covers = |is_matrix: bool| {
            let of_rank = tensors.iter().filter(|tensor| is_matrix == (tensor.shape.len() > 1));
            let mut within =
                of_rank.flat_map(|tensor| &tensor.data).filter(|data| data.start >= start && data.end <= end);
            within.any(|data| is_blank(data.start, GAP.min(data.len())) == Ok(true))
        };
        let finding = format!("{} has only zeros from byte {start}", file.path().display());
        let is_sure = is_amid_row && end == file.len() && covers(true);
        ensure!(!is_sure, CorruptFile, "{finding} on: its download is unfinished; download it again");
        if is_amid_row || covers(true) && covers(false) {
            warning
                .get_or_insert(format!("{finding} for a stretch; if its download was unfinished, download it again"));
        }
    }
    Ok(warning)
}

/// Whether the byte at `position` is in a row of `tensor`, and not among its last few, which may be zeros by chance.
fn is_amid_row(tensor: &StoredTensor, position: usize) -> bool {
    let row_bytes = tensor.element.bytes(tensor.shape.last().copied().unwrap_or(1)).unwrap_or(1);
    let data = tensor.data.as_ref().ok().filter(|data| data.contains(&position));
    data.is_some_and(|data| (1..row_bytes.saturating_sub(4)).contains(&((position - data.start) % row_bytes)))
}
