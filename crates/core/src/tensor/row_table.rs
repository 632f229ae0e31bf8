//! A matrix that is only ever looked up, and so stays as its file has it.

use std::ops::Range;
use std::sync::OnceLock;

use super::buffer::Buffer;
use super::{Compute, DType, MatrixShape, SharedBytes};
use crate::{Result, ensure};

/// Bytes that one task copies.
const CHUNK_BYTES: usize = 1 << 20;

/// An immutable table of rows, in any format.
pub struct RowTable {
    shape: MatrixShape,
    row_bytes: usize,
    bytes: SharedBytes,
}

impl RowTable {
    /// Copies a table in parallel. `read` fills its buffer with the bytes of some rows.
    pub fn copied(
        compute: &Compute,
        shape: MatrixShape,
        read: impl Fn(Range<usize>, &mut [u8]) -> Result<()> + Sync,
    ) -> Result<Self> {
        let row_bytes = shape.row_bytes()?;
        let (mut buffer, failure) = (Buffer::zeroed(Self::stored_bytes(shape))?, OnceLock::new());
        let rows = CHUNK_BYTES.div_ceil(row_bytes);
        compute.for_each_chunk(&mut buffer, rows * row_bytes, |index, chunk| {
            if let Err(error) = read(index * rows..shape.rows.min((index + 1) * rows), chunk) {
                failure.get_or_init(|| error);
            }
        });
        failure.into_inner().map_or_else(|| Self::over(shape, buffer.into()), Err)
    }

    /// A table that reads `bytes` in place. Of a mapped file, only the rows looked up then take memory.
    pub fn over(shape: MatrixShape, bytes: SharedBytes) -> Result<Self> {
        let (row_bytes, len) = (shape.row_bytes()?, bytes.len());
        ensure!(len == Self::stored_bytes(shape), CorruptFile, "{len} bytes are not a table of {shape}");
        Ok(Self { shape, row_bytes, bytes })
    }

    /// The size of such a table; `usize::MAX` for an absurd shape.
    pub fn stored_bytes(shape: MatrixShape) -> usize {
        shape.dtype.row_bytes(shape.cols).map_or(usize::MAX, |bytes| bytes.saturating_mul(shape.rows))
    }

    /// How the values are stored.
    pub fn dtype(&self) -> DType {
        self.shape.dtype
    }

    /// Entries.
    pub fn rows(&self) -> usize {
        self.shape.rows
    }

    /// Values in an entry.
    pub fn cols(&self) -> usize {
        self.shape.cols
    }

    /// The size of the table.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The rows as the file has them, for [`Self::over`].
    pub fn stored(&self) -> &[u8] {
        &self.bytes
    }

    /// Dequantizes one row. Panics if `index` or the length of `out` is wrong.
    pub fn row(&self, index: usize, out: &mut [f32]) {
        self.dtype().dequantize(&self.bytes[index * self.row_bytes..][..self.row_bytes], out);
    }
}
