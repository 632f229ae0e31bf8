//! A file mapped into memory, and a cursor that checks every length in it.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use memmap2::Mmap;

use super::text::{io_error, open, reject_placeholder};
use crate::{Result, error};

/// The bytes of a file. It is mapped only while a model loads.
pub(crate) struct MappedFile {
    path: PathBuf,
    file: File,
    map: Mmap,
}

impl MappedFile {
    #[allow(unsafe_code, reason = "maps a file")]
    pub fn open(path: &Path) -> Result<Self> {
        let (file, _) = open(path)?;
        // SAFETY: the mapping is read-only, and the documented contract is that nobody rewrites a file while it loads.
        let map = unsafe { Mmap::map(&file) }.map_err(|cause| io_error(path, &cause))?;
        reject_placeholder(path, &map)?;
        Ok(Self { path: path.to_owned(), file, map })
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
