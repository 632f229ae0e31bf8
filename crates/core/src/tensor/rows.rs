//! Some columns of a row-major matrix, such as one head's.
#![allow(unsafe_code, reason = "lets tasks write different columns of the same rows")]

use std::marker::PhantomData;
use std::ops::Range;

/// A view of some columns of a matrix.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    data: &'a [f32],
    stride: usize,
    first_col: usize,
    width: usize,
    len: usize,
}

/// The rows in `len` values. Panics unless they are whole, and have the columns.
fn count_rows(len: usize, stride: usize, cols: &Range<usize>) -> usize {
    assert!(
        cols.start <= cols.end && cols.end <= stride && len.is_multiple_of(stride),
        "{cols:?} of {stride} in {len}"
    );
    len / stride
}

impl<'a> Rows<'a> {
    /// The columns `cols` of `data`, which is `[rows, stride]`.
    pub fn new(data: &'a [f32], stride: usize, cols: Range<usize>) -> Self {
        Self { data, stride, first_col: cols.start, width: cols.len(), len: count_rows(data.len(), stride, &cols) }
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no row.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of columns.
    #[inline]
    pub fn width(&self) -> usize {
        self.width
    }

    /// Panics if there is no such row.
    #[inline]
    pub fn row(&self, index: usize) -> &'a [f32] {
        &self.data[index * self.stride + self.first_col..][..self.width]
    }
}

/// Like [`Rows`], for writing. It borrows its own columns only.
pub struct RowsMut<'a> {
    start: *mut f32,
    stride: usize,
    width: usize,
    len: usize,
    borrow: PhantomData<&'a mut [f32]>,
}

impl<'a> RowsMut<'a> {
    /// The columns `cols` of `data`, which is `[rows, stride]`.
    pub fn new(data: &'a mut [f32], stride: usize, cols: Range<usize>) -> Self {
        let len = count_rows(data.len(), stride, &cols);
        // SAFETY: all of `data` is borrowed, and it has these rows and columns.
        unsafe { Self::from_raw(data.as_mut_ptr(), stride, 0..len, cols) }
    }

    /// # Safety
    /// The matrix at `data` must have these rows and columns, and nothing else may use them for `'a`.
    pub(super) unsafe fn from_raw(data: *mut f32, stride: usize, rows: Range<usize>, cols: Range<usize>) -> Self {
        let start = data.wrapping_add(rows.start * stride + cols.start);
        Self { start, stride, width: cols.len(), len: rows.len(), borrow: PhantomData }
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no row.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of columns.
    #[inline]
    pub fn width(&self) -> usize {
        self.width
    }

    /// Panics if there is no such row.
    #[inline]
    pub fn row(&mut self, index: usize) -> &mut [f32] {
        assert!(index < self.len);
        // SAFETY: the view owns `width` values in each of its rows.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(index * self.stride), self.width) }
    }

    /// Lends the view to a call that takes it by value.
    pub fn reborrow(&mut self) -> RowsMut<'_> {
        RowsMut { ..*self }
    }
}
