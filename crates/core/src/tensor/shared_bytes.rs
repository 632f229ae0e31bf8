//! Read-only bytes that something else owns, such as part of a mapped file.
#![allow(unsafe_code, reason = "keeps a slice beside its owner")]

use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;

use super::buffer::Buffer;
use crate::{Result, error};

/// A range of an owner's bytes, which keeps the owner alive.
#[derive(Clone)]
pub struct SharedBytes {
    bytes: NonNull<[u8]>,
    _owner: Arc<dyn Send + Sync>,
}

// SAFETY: it is a `&[u8]` and an `Arc` of something that is `Send` and `Sync`.
unsafe impl Send for SharedBytes {}
// SAFETY: as above.
unsafe impl Sync for SharedBytes {}

impl SharedBytes {
    /// Fails if the owner has no such range.
    pub fn new(owner: Arc<impl AsRef<[u8]> + Send + Sync + 'static>, range: Range<usize>) -> Result<Self> {
        let all: &[u8] = (*owner).as_ref();
        let outside = || error!(CorruptFile, "bytes {range:?} lie outside the {} that there are", all.len());
        Ok(Self { bytes: all.get(range.clone()).ok_or_else(outside)?.into(), _owner: owner })
    }
}

impl From<Buffer> for SharedBytes {
    fn from(buffer: Buffer) -> Self {
        let owner = Arc::new(buffer);
        Self { bytes: owner[..].into(), _owner: owner }
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the slice is a shared borrow of the owner, which can be neither moved, dropped nor borrowed mutably
        // while this `Arc` exists.
        unsafe { self.bytes.as_ref() }
    }
}
