//! Large zeroed allocations that may fail without aborting, and that go back to the system when dropped.
#![allow(unsafe_code, reason = "owns raw memory")]

use std::alloc::{Layout, alloc_zeroed, dealloc};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::{Result, error};

const ALIGNMENT: usize = 64;
/// Below this, rounding up to whole pages would waste too much, and the heap is used.
const MAPPED_FROM: usize = 64 << 10;

/// Zeroed bytes, aligned to a cache line.
pub(crate) struct Buffer {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a buffer is the only owner of its bytes, like a `Box<[u8]>`.
unsafe impl Send for Buffer {}
// SAFETY: as above; shared access only reads.
unsafe impl Sync for Buffer {}

impl Buffer {
    pub fn zeroed(len: usize) -> Result<Self> {
        let start = Self::layout(len).and_then(|layout| {
            if cfg!(unix) && len >= MAPPED_FROM {
                #[cfg(unix)]
                return pages::take(len);
            }
            // SAFETY: the layout's size is at least 1.
            NonNull::new(unsafe { alloc_zeroed(layout) })
        });
        start.map(|start| Self { start, len }).ok_or_else(|| error!(OutOfMemory, "cannot allocate {len} bytes"))
    }

    fn layout(len: usize) -> Option<Layout> {
        Layout::from_size_align(len.max(1), ALIGNMENT).ok()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if cfg!(unix) && self.len >= MAPPED_FROM {
            // SAFETY: a buffer of this length came from `pages::take`, and nothing borrows it any more.
            #[cfg(unix)]
            unsafe {
                pages::give_back(self.start.as_ptr() as usize, self.len)
            };
        } else if let Some(layout) = Self::layout(self.len) {
            // SAFETY: a buffer of this length came from `alloc_zeroed` with this layout.
            unsafe { dealloc(self.start.as_ptr(), layout) };
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer owns `len` initialized bytes at `start`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` excludes other borrows.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

/// Buffers are cut, one after another, from large mappings. Matrices smaller than a huge page then share huge pages,
/// which spares decoding most of its address translations, and each can still be unmapped alone.
#[cfg(unix)]
mod pages {
    use std::ops::Range;
    use std::ptr::NonNull;
    use std::sync::{Mutex, PoisonError};

    const RESERVE_BYTES: usize = 64 << 20;
    const HUGE_PAGE_BYTES: usize = 2 << 20;

    /// Mapped addresses that no buffer owns yet.
    static RESERVE: Mutex<Range<usize>> = Mutex::new(0..0);

    fn whole_pages(len: usize) -> usize {
        // SAFETY: `sysconf` has no preconditions.
        len.next_multiple_of(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize)
    }

    pub fn take(len: usize) -> Option<NonNull<u8>> {
        let len = whole_pages(len);
        let mut reserve = RESERVE.lock().unwrap_or_else(PoisonError::into_inner);
        if reserve.len() < len {
            let unused = std::mem::replace(&mut *reserve, map(len.max(RESERVE_BYTES))?);
            // SAFETY: no buffer owns the old reserve.
            unsafe { give_back(unused.start, unused.len()) };
        }
        reserve.start += len;
        NonNull::new((reserve.start - len) as *mut u8)
    }

    /// Maps at least `len` bytes from the border of a huge page.
    fn map(len: usize) -> Option<Range<usize>> {
        let len = len.checked_add(HUGE_PAGE_BYTES)?;
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
        // SAFETY: a new anonymous mapping touches no existing memory.
        let mapping = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return None;
        }
        let start = (mapping as usize).next_multiple_of(HUGE_PAGE_BYTES);
        // SAFETY: both calls stay within the new mapping, which nothing uses yet. The advice may be refused.
        unsafe {
            #[cfg(target_os = "linux")]
            libc::madvise(mapping, len, libc::MADV_HUGEPAGE);
            give_back(mapping as usize, start - mapping as usize);
        }
        Some(start..mapping as usize + len)
    }

    /// # Safety
    /// The range must come from this module, and never be used again.
    pub unsafe fn give_back(start: usize, len: usize) {
        if len > 0 {
            // SAFETY: the caller owns these whole pages.
            unsafe { libc::munmap(start as *mut libc::c_void, whole_pages(len)) };
        }
    }
}
