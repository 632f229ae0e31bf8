#![allow(unsafe_code, reason = "shares one mutable slice among threads")]

use std::marker::PhantomData;
use std::ops::Range;

/// A mutable slice whose parts are written by different tasks.
pub(crate) struct Disjoint<'a, T> {
    start: *mut T,
    len: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: it only gives out parts that do not overlap, which is like sending each to one thread.
unsafe impl<T: Send> Sync for Disjoint<'_, T> {}

impl<'a, T> Disjoint<'a, T> {
    #[inline]
    pub fn new(data: &'a mut [T]) -> Self {
        Self { start: data.as_mut_ptr(), len: data.len(), borrow: PhantomData }
    }

    /// Where an element is or would be, for prefetching.
    #[inline]
    pub fn address(&self, index: usize) -> *const u8 {
        self.start.wrapping_add(index).cast_const().cast()
    }

    /// The same slice, counted from the start of `range`. A part of either is a part of both.
    #[inline]
    pub fn section(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len);
        Self { start: self.start.wrapping_add(range.start), len: range.len(), borrow: PhantomData }
    }

    /// Panics if the range is out of bounds.
    ///
    /// # Safety
    /// No other part that overlaps `range` may be in use while the result is.
    #[inline]
    pub unsafe fn part(&self, range: Range<usize>) -> &'a mut [T] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range is within the borrowed slice, and the caller keeps it exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(range.start), range.end - range.start) }
    }
}
