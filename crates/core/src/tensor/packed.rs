//! A weight matrix, repacked for the kernels and as compact as its file.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::OnceLock;

use super::buffer::Buffer;
use super::formats::{BLOCK, pack_panel, panel_bytes, read_row};
use super::kernels::{LANES, LINE_BYTES};
use super::{Compute, DType, Quantize, SharedBytes};
use crate::{Result, ensure, error};

/// Changes whenever the same weights would be packed or quantized into other bytes. All kernel sets share the layout.
pub const PACKED_LAYOUT_VERSION: u32 = 2;

/// The type and size of a matrix whose rows are outputs and whose columns are inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MatrixShape {
    /// How its weights are stored.
    pub dtype: DType,
    /// Outputs.
    pub rows: usize,
    /// Inputs.
    pub cols: usize,
}

impl MatrixShape {
    /// The bytes of a row in a file. Fails for a shape that no matrix can have.
    pub(super) fn row_bytes(self) -> Result<usize> {
        let Self { dtype, rows, cols } = self;
        ensure!(rows > 0 && cols > 0, InvalidArgument, "a matrix of shape [{rows}, {cols}] is empty");
        dtype
            .row_bytes(cols)
            .ok_or_else(|| error!(CorruptFile, "a row of {cols} weights is no whole number of {} blocks", dtype.name()))
    }
}

impl std::fmt::Display for MatrixShape {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} [{}, {}]", self.dtype.name(), self.rows, self.cols)
    }
}

/// An immutable `[outputs, inputs]` matrix in panels of 16 rows.
pub struct PackedMatrix {
    shape: MatrixShape,
    panel_bytes: usize,
    panels: SharedBytes,
}

type ReadRows<'a> = dyn Fn(Range<usize>, &mut [u8]) -> Result<()> + Sync + 'a;

/// One panel's rows on their way in. Kept for each thread, since a model has tens of thousands of panels.
#[derive(Default)]
struct Staging {
    source: Vec<u8>,
    floats: Vec<f32>,
    quantized: Vec<u8>,
}

thread_local!(static STAGING: RefCell<Staging> = RefCell::default());

impl Staging {
    /// Quantizes the rows in `source`, each padded with zeros to whole blocks.
    fn quantize(&mut self, from: MatrixShape, to: Quantize) -> (&[u8], usize) {
        let (blocks, source_row_bytes) =
            (from.cols.div_ceil(to.dtype().block_len()), from.cols / from.dtype.block_len() * from.dtype.block_bytes());
        let row_bytes = blocks * to.dtype().block_bytes();
        self.floats.clear();
        self.floats.resize(blocks * to.dtype().block_len(), 0.0);
        self.quantized.resize(self.source.len() / source_row_bytes * row_bytes, 0);
        for (row, out) in self.source.chunks_exact(source_row_bytes).zip(self.quantized.chunks_exact_mut(row_bytes)) {
            from.dtype.dequantize(row, &mut self.floats[..from.cols]);
            to.encode(&self.floats, out);
        }
        (&self.quantized, row_bytes)
    }
}

impl PackedMatrix {
    /// Packs a matrix in parallel. `read` fills its buffer with the row-major bytes of a few rows, so no copy of the
    /// whole matrix is ever made. `quantize` applies to float types and FP8 only.
    pub fn pack(
        compute: &Compute,
        shape: MatrixShape,
        quantize: Option<Quantize>,
        read: impl Fn(Range<usize>, &mut [u8]) -> Result<()> + Sync,
    ) -> Result<Self> {
        Self::pack_from(compute, shape, quantize, &read)
    }

    fn pack_from(compute: &Compute, shape: MatrixShape, quantize: Option<Quantize>, read: &ReadRows) -> Result<Self> {
        let (MatrixShape { dtype, rows, cols }, row_bytes) = (shape, shape.row_bytes()?);
        let quantize = quantize.filter(|_| !dtype.is_integer());
        let packed_dtype = quantize.map_or(dtype, Quantize::dtype);
        let failure = OnceLock::new();
        let matrix = Self::filled(compute, MatrixShape { dtype: packed_dtype, rows, cols }, |range, panel| {
            if failure.get().is_some() {
                return;
            }
            let mut staging = STAGING.take();
            staging.source.resize(range.len() * row_bytes, 0);
            match read(range, &mut staging.source) {
                Ok(()) => {
                    let (rows, row_bytes) = match quantize {
                        Some(quantize) => staging.quantize(shape, quantize),
                        None => (&staging.source[..], row_bytes),
                    };
                    pack_panel(packed_dtype, rows, row_bytes, panel);
                }
                Err(error) => drop(failure.set(error)),
            }
            STAGING.set(staging);
        })?;
        failure.into_inner().map_or(Ok(matrix), Err)
    }

    /// Calls `fill` with the rows and the zeroed bytes of each panel, in parallel.
    fn filled(compute: &Compute, shape: MatrixShape, fill: impl Fn(Range<usize>, &mut [u8]) + Sync) -> Result<Self> {
        let mut panels = Buffer::zeroed(Self::packed_bytes(shape, None))?;
        compute.for_each_chunk(&mut panels, panel_bytes(shape.dtype, shape.cols), |index, panel| {
            fill(index * LANES..shape.rows.min((index + 1) * LANES), panel);
        });
        Self::over(shape, panels.into())
    }

    /// A matrix that reads, in place, the [`Self::packed`] bytes of one with this [`Self::shape`] and the same
    /// [`PACKED_LAYOUT_VERSION`]. They must begin on a multiple of 64. Damaged bytes give wrong numbers and no worse.
    pub fn over(shape: MatrixShape, panels: SharedBytes) -> Result<Self> {
        let len = panels.len();
        let fits = len > 0 && len == Self::packed_bytes(shape, None);
        ensure!(fits, CorruptFile, "{len} bytes are not a packed matrix of {shape}");
        let aligned = panels.as_ptr().addr().is_multiple_of(LINE_BYTES);
        ensure!(aligned, CorruptFile, "packed weights must begin on a multiple of {LINE_BYTES} bytes");
        let whole = (shape.dtype.is_integer() && shape.dtype.block_len() == BLOCK)
            || shape.cols.is_multiple_of(shape.dtype.block_len());
        ensure!(whole, CorruptFile, "the rows of a matrix of {shape} are no whole number of blocks");
        Ok(Self { shape, panel_bytes: panel_bytes(shape.dtype, shape.cols), panels })
    }

    /// Packs `data`, which is `[rows, cols]`.
    pub fn from_f32(
        compute: &Compute,
        data: &[f32],
        rows: usize,
        cols: usize,
        quantize: Option<Quantize>,
    ) -> Result<Self> {
        Self::pack(compute, f32_shape(data, rows, cols)?, quantize, |range, out| {
            out.copy_from_slice(bytemuck::cast_slice(&data[range.start * cols..range.end * cols]));
            Ok(())
        })
    }

    /// Packs `data`, which is `[cols, rows]`: inputs first.
    pub fn from_f32_transposed(
        compute: &Compute,
        data: &[f32],
        rows: usize,
        cols: usize,
        quantize: Option<Quantize>,
    ) -> Result<Self> {
        let shape = f32_shape(data, rows, cols)?;
        if quantize.is_some() || data.is_empty() {
            return Self::pack(compute, shape, quantize, |range, out| {
                let out = out.as_chunks_mut().0;
                for (col, values) in data.chunks_exact(rows).enumerate() {
                    for (row, value) in values[range.clone()].iter().enumerate() {
                        out[row * cols + col] = value.to_le_bytes();
                    }
                }
                Ok(())
            });
        }
        // An f32 panel is inputs-first too, so its columns are plain copies.
        Self::filled(compute, shape, |range, panel| {
            for (column, values) in bytemuck::cast_slice_mut(panel).chunks_exact_mut(LANES).zip(data.chunks_exact(rows))
            {
                <[f32]>::copy_from_slice(&mut column[..range.len()], &values[range.clone()]);
            }
        })
    }

    /// The memory that [`Self::pack`] would take; `usize::MAX` for an absurd shape.
    pub fn packed_bytes(shape: MatrixShape, quantize: Option<Quantize>) -> usize {
        let dtype = quantize.filter(|_| !shape.dtype.is_integer()).map_or(shape.dtype, Quantize::dtype);
        panel_bytes(dtype, shape.cols).saturating_mul(shape.rows.div_ceil(LANES))
    }

    /// Its size, and the type of the packed weights.
    pub fn shape(&self) -> MatrixShape {
        self.shape
    }

    /// The type of the packed weights.
    pub fn dtype(&self) -> DType {
        self.shape.dtype
    }

    /// Outputs.
    pub fn rows(&self) -> usize {
        self.shape.rows
    }

    /// Inputs.
    pub fn cols(&self) -> usize {
        self.shape.cols
    }

    /// The memory that the matrix takes.
    pub fn bytes(&self) -> usize {
        self.panels.len()
    }

    /// Dequantizes one row, as an embedding lookup does. Panics if `index` or the length of `out` is wrong.
    pub fn row(&self, index: usize, out: &mut [f32]) {
        assert!(index < self.rows() && out.len() == self.cols(), "row {index} of {:?}", self.shape);
        let bytes = self.panel_bytes();
        read_row(self.dtype(), &self.panels[index / LANES * bytes..][..bytes], index % LANES, out);
    }

    #[inline]
    pub(crate) fn panel_bytes(&self) -> usize {
        self.panel_bytes
    }

    /// The bytes that the kernels read, for [`Self::over`].
    #[inline]
    pub fn packed(&self) -> &[u8] {
        &self.panels
    }
}

fn f32_shape(data: &[f32], rows: usize, cols: usize) -> Result<MatrixShape> {
    let len = data.len();
    ensure!(rows.checked_mul(cols) == Some(len), InvalidArgument, "{len} values do not fill a {rows} x {cols} matrix");
    Ok(MatrixShape { dtype: DType::F32, rows, cols })
}
