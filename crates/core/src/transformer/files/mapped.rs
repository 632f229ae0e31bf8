//! A file mapped into memory, and a cursor that checks every length in it.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use memmap2::Mmap;

use super::guard::Guard;
use super::text::{io_error, open, reject_placeholder};
use crate::{Result, ensure, error};

/// The bytes of a file. Whoever relies on them asks afterwards whether the file has changed.
pub(crate) struct MappedFile {
    path: PathBuf,
    file: File,
    /// When it was opened.
    pub modified: Option<SystemTime>,
    /// Before the mapping, so that it is dropped first.
    guard: Guard,
    map: Mmap,
}

impl MappedFile {
    #[allow(unsafe_code, reason = "maps a file")]
    pub fn open(path: &Path) -> Result<Self> {
        let (file, _) = open(path)?;
        let modified = file.metadata().and_then(|metadata| metadata.modified()).ok();
        // SAFETY: the mapping is read-only and guarded, and what was read from a file that changed is thrown away.
        let map = unsafe { Mmap::map(&file) }.map_err(|cause| io_error(path, &cause))?;
        // SAFETY: the guard is dropped before the mapping.
        let mapped = Self { path: path.to_owned(), file, modified, guard: unsafe { Guard::new(&map) }, map };
        reject_placeholder(path, &mapped)?;
        Ok(mapped)
    }

    /// Its date now, unless it has had another length.
    pub fn date_if_whole(&self) -> Option<Option<SystemTime>> {
        let now = self.file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok()));
        // A network file system forgets a file that was replaced. The guard tells if that matters.
        let (len, date) = now.unwrap_or((self.len() as u64, self.modified));
        (len == self.len() as u64 && !self.guard.is_lost()).then_some(date)
    }

    pub fn ensure_unchanged(&self) -> Result<()> {
        let is_unchanged = self.date_if_whole() == Some(self.modified);
        ensure!(is_unchanged, CorruptFile, "{} shrank or changed while it was read", self.path.display());
        Ok(())
    }

    pub fn prefer_huge_pages(&self) {
        #[cfg(target_os = "linux")]
        drop(self.map.advise(memmap2::Advice::HugePage));
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads without the mapping, so that weights take no room in resident memory on their way in.
    pub fn read_at(&self, offset: usize, out: &mut [u8]) -> Result<()> {
        read_exact_at(&self.file, out, offset as u64).map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => error!(CorruptFile, "{} shrank while it was read", self.path.display()),
            _ => io_error(&self.path, &cause),
        })
    }
}

#[cfg(unix)]
fn read_exact_at(file: &File, out: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, out, offset)
}

#[cfg(windows)]
fn read_exact_at(file: &File, mut out: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !out.is_empty() {
        let len = std::os::windows::fs::FileExt::seek_read(file, out, offset)?;
        if len == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        (out, offset) = (&mut out[len..], offset + len as u64);
    }
    Ok(())
}

impl Deref for MappedFile {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.map
    }
}

impl AsRef<[u8]> for MappedFile {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Reads little-endian fields from untrusted bytes.
#[derive(Clone)]
pub(crate) struct Cursor<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8], position: usize) -> Self {
        Self { bytes, position }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn rest(&self) -> &'a [u8] {
        self.bytes.get(self.position..).unwrap_or_default()
    }

    #[inline]
    pub fn take(&mut self, len: u64) -> Result<&'a [u8]> {
        let taken = usize::try_from(len).ok().and_then(|len| self.rest().get(..len));
        let taken = taken.ok_or_else(|| cut_off(self.bytes.len(), len.saturating_add(self.position as u64)))?;
        self.position += taken.len();
        Ok(taken)
    }

    /// An unsigned integer of `width` bytes, at most 8.
    #[inline]
    pub fn unsigned(&mut self, width: usize) -> Result<u64> {
        let mut bytes = [0; 8];
        bytes[..width].copy_from_slice(self.take(width as u64)?);
        Ok(u64::from_le_bytes(bytes))
    }

    /// A two's-complement integer of `width` bytes, 1 to 8.
    pub fn signed(&mut self, width: usize) -> Result<i64> {
        let spare_bits = 64 - 8 * width;
        Ok((self.unsigned(width)? as i64) << spare_bits >> spare_bits)
    }

    /// A run of bytes after its length, which takes `width` bytes.
    #[inline]
    pub fn counted(&mut self, width: usize) -> Result<&'a [u8]> {
        let len = self.unsigned(width)?;
        self.take(len)
    }
}

/// The error for a file that is shorter than its header says.
#[cold]
pub(crate) fn cut_off(len: usize, needed: u64) -> crate::Error {
    error!(CorruptFile, "the file is cut off or damaged: it has {len} bytes and needs {needed}; download it again")
}
