//! The file of a weight cache: a header, a CRC-32 for each piece, and runs of bytes that are used in place.
//!
//! The header is `TLWEIGHT`, the format's version and the length of a JSON text as little-endian `u32`, and that text.
//! A file is written under another name and renamed, so a process that has it mapped never sees it change.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use serde_json::Value;

use super::mapped::MappedFile;
use crate::tensor::{Compute, SharedBytes};
use crate::{Result, ensure};

const FORMAT_VERSION: u32 = 1;
const ALIGNMENT: usize = 64;
const PIECE_BYTES: usize = 1 << 20;
/// Pieces between two chances to cancel.
const BATCH: usize = 256;
/// Whole, aligned writes of this size let the system cache the file in huge pages.
const WRITE_BYTES: usize = 2 << 20;

/// Where everything is in a file with a given description and runs.
pub(crate) struct Layout {
    header: Vec<u8>,
    runs: Vec<Range<usize>>,
    pieces: Vec<Range<usize>>,
}

impl Layout {
    pub fn new(description: &Value, lens: &[usize]) -> Self {
        let json = description.to_string();
        let header =
            [b"TLWEIGHT", &FORMAT_VERSION.to_le_bytes()[..], &(json.len() as u32).to_le_bytes(), json.as_bytes()];
        let header = header.concat();
        let mut end = header.len() + 4 * lens.iter().map(|len| len.div_ceil(PIECE_BYTES)).sum::<usize>();
        let place = |len: &usize| {
            end = end.next_multiple_of(ALIGNMENT) + len;
            end - len..end
        };
        let runs: Vec<_> = lens.iter().map(place).collect();
        let pieces =
            runs.iter().flat_map(|run| run.clone().step_by(PIECE_BYTES).map(|at| at..run.end.min(at + PIECE_BYTES)));
        Self { header, pieces: pieces.collect(), runs }
    }

    fn frames(&self, file: &[u8]) -> bool {
        self.runs.last().is_some_and(|run| run.end == file.len()) && file.starts_with(&self.header)
    }

    fn piece_is_intact(&self, file: &[u8], index: usize) -> bool {
        crc32fast::hash(&file[self.pieces[index].clone()]).to_le_bytes() == file[self.header.len() + 4 * index..][..4]
    }

    /// Writes `runs` to `path`, no more readable than the file `like`. It is not synced: the checksums tell what a
    /// crash has left.
    pub fn write(
        &self,
        path: &Path,
        like: &Path,
        runs: &[&[u8]],
        compute: &Compute,
        keep_going: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        let pieces: Vec<_> = runs.iter().flat_map(|run| run.chunks(PIECE_BYTES)).collect();
        let mut sums = vec![[0; 4]; pieces.len()];
        compute.for_each_chunk(&mut sums, 1, |index, sum| sum[0] = crc32fast::hash(pieces[index]).to_le_bytes());
        let mut parts = vec![&self.header[..], sums.as_flattened()];
        let mut end = self.header.len() + 4 * sums.len();
        for (run, place) in runs.iter().zip(&self.runs) {
            parts.extend([&[0; ALIGNMENT][..place.start - end], run]);
            end = place.end;
        }

        let partial = with_suffix(path, &format!(".{:016x}.partial", rand::random::<u64>()));
        let written = create_like(&partial, like)
            .and_then(|file| write_parts(file, &parts, keep_going))
            .and_then(|()| fs::rename(&partial, path));
        written.inspect_err(|_| drop(fs::remove_file(&partial)))
    }
}

/// `path` with more on the end of its name.
pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn create_like(path: &Path, #[cfg_attr(not(unix), allow(unused))] like: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
        options.mode(like.metadata()?.mode() & 0o044 | 0o400);
    }
    options.write(true).create_new(true).open(path)
}

fn write_parts(mut file: File, parts: &[&[u8]], keep_going: &dyn Fn() -> bool) -> io::Result<()> {
    let (mut buffer, mut writes) = (Vec::with_capacity(WRITE_BYTES), 0usize);
    for mut part in parts.iter().copied() {
        while let Some(filling) = part.split_off(..WRITE_BYTES - buffer.len()) {
            buffer.extend_from_slice(filling);
            file.write_all(&buffer)?;
            buffer.clear();
            writes += 1;
            if writes.is_multiple_of(BATCH / 4) && !keep_going() {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        buffer.extend_from_slice(part);
    }
    file.write_all(&buffer)
}

/// A mapped file whose every byte of weights was checked.
pub(crate) struct WeightFile {
    file: Arc<MappedFile>,
    layout: Arc<Layout>,
    /// The file's date when it was last checked.
    checked: Mutex<Option<SystemTime>>,
}

impl WeightFile {
    /// `None` unless the file at `path` has this layout and is intact. The check runs on all threads, and maps the
    /// pages that the first token would have to map anyway.
    pub fn open(path: &Path, layout: &Arc<Layout>, compute: &Compute, keep_going: &dyn Fn() -> bool) -> Option<Self> {
        let file = MappedFile::open(path).ok().filter(|file| layout.frames(file))?;
        file.prefer_huge_pages();
        let (count, is_damaged) = (layout.pieces.len(), AtomicBool::new(false));
        for first in (0..count).step_by(BATCH) {
            compute.for_each(BATCH.min(count - first), |index| {
                is_damaged.fetch_or(!layout.piece_is_intact(&file, first + index), Ordering::Relaxed);
            });
            if is_damaged.load(Ordering::Relaxed) || !keep_going() {
                return None;
            }
        }
        Some(Self { checked: Mutex::new(file.modified), file: Arc::new(file), layout: Arc::clone(layout) })
    }

    pub fn run(&self, index: usize) -> Result<SharedBytes> {
        SharedBytes::new(Arc::clone(&self.file), self.layout.runs[index].clone())
    }

    /// Fails if someone has cut or overwritten the file in place. Removing or replacing it does no harm.
    pub fn ensure_intact(&self) -> Result<()> {
        let Self { file, layout, checked } = self;
        let mut checked = checked.lock().unwrap_or_else(PoisonError::into_inner);
        // A new date alone may come from `touch`.
        let is_intact = file.date_if_whole().is_some_and(|date| {
            let is_same = date == *checked
                || layout.frames(file) && (0..layout.pieces.len()).all(|index| layout.piece_is_intact(file, index));
            *checked = if is_same { date } else { *checked };
            is_same
        });
        let name = file.path().display();
        ensure!(is_intact, CorruptFile, "the weight cache {name} was changed while in use; load the model again");
        Ok(())
    }
}
