//! A tensor as it lies in a file, and the ways to read it.

use std::ops::Range;
use std::sync::Arc;

use super::mapped::{Cursor, MappedFile, cut_off};
use crate::tensor::{Compute, DType, MatrixShape, PackedMatrix, Quantize};
use crate::{Result, ensure, error};

/// While a matrix is packed, its file's pages are given back in pieces of this size.
const RELEASE_BYTES: usize = 8 << 20;

/// The type of a stored tensor's values.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Element {
    /// A type that the kernels multiply.
    Weight(DType),
    F64,
    /// An integer of this many bytes.
    Signed(usize),
    /// The same without a sign; booleans too.
    Unsigned(usize),
    /// A type that is only known by name.
    Other(String),
}

impl Element {
    pub fn name(&self) -> String {
        match self {
            Self::Weight(dtype) => dtype.name().to_owned(),
            Self::F64 => "F64".to_owned(),
            Self::Signed(width) => format!("I{}", 8 * width),
            Self::Unsigned(width) => format!("U{}", 8 * width),
            Self::Other(name) => name.clone(),
        }
    }

    /// The size of `count` values in a row.
    pub fn bytes(&self, count: usize) -> Result<usize> {
        let bytes = match self {
            Self::Weight(dtype) => dtype.row_bytes(count),
            Self::F64 => count.checked_mul(8),
            Self::Signed(width) | Self::Unsigned(width) => count.checked_mul(*width),
            Self::Other(_) => return Err(self.unsupported()),
        };
        bytes.ok_or_else(|| error!(CorruptFile, "{count} values make no valid row of type {}", self.name()))
    }

    fn unsupported(&self) -> crate::Error {
        let supported = DType::ALL.map(DType::name).join(", ");
        error!(Unsupported, "the type {} is not supported for weights, only {supported}", self.name())
    }

    fn convert(&self, bytes: &[u8], out: &mut [f32]) -> Result<()> {
        if let Self::Weight(dtype) = self {
            dtype.dequantize(bytes, out);
            return Ok(());
        }
        let mut cursor = Cursor::new(bytes, 0);
        for out in out {
            *out = match self {
                Self::Signed(width) => cursor.signed(*width)? as f32,
                Self::Unsigned(width) => cursor.unsigned(*width)? as f32,
                _ => f64::from_bits(cursor.unsigned(8)?) as f32,
            };
        }
        Ok(())
    }
}

/// The number of values in a tensor of this shape. The check skips zeros, so no partial product overflows either.
pub(crate) fn value_count(shape: &[usize]) -> Result<usize> {
    let fits = shape.iter().try_fold(1usize, |count, len| count.checked_mul((*len).max(1))).is_some();
    ensure!(fits, CorruptFile, "the shape {shape:?} is impossibly large");
    Ok(shape.iter().product())
}

/// A tensor in a mapped file.
pub(crate) struct StoredTensor {
    pub file: Arc<MappedFile>,
    pub element: Element,
    pub shape: Vec<usize>,
    /// In values, for a PyTorch view that is not row-major. They never reach outside `data`.
    pub strides: Option<Vec<usize>>,
    /// Where its bytes are. A failure waits here until they are wanted, so that headers alone can be inspected.
    pub data: Result<Range<usize>>,
}

impl StoredTensor {
    /// A row-major tensor that starts at `offset`, checked against the file's length.
    pub fn row_major(file: &Arc<MappedFile>, element: Element, shape: Vec<usize>, offset: u64) -> Result<Self> {
        let count = value_count(&shape)?;
        let data = if let Element::Other(_) = element {
            Err(element.unsupported())
        } else {
            element.bytes(shape.last().copied().unwrap_or(1))?;
            let end = offset.saturating_add(element.bytes(count)? as u64);
            if end > file.len() as u64 {
                return Err(cut_off(file.len(), end));
            }
            Ok(offset as usize..end as usize)
        };
        Ok(Self { file: file.clone(), element, shape, strides: None, data })
    }

    /// Its type, if the kernels can multiply it.
    pub fn dtype(&self) -> Result<DType> {
        match self.element {
            Element::Weight(dtype) => Ok(dtype),
            _ => Err(self.element.unsupported()),
        }
    }

    pub fn expect_shape(&self, expected: &[usize]) -> Result<()> {
        ensure!(self.shape == expected, CorruptFile, "expected the shape {expected:?}, found {:?}", self.shape);
        Ok(())
    }

    /// Every value, in row-major order.
    pub fn to_f32(&self) -> Result<Vec<f32>> {
        let (data, count) = (self.data.clone()?, value_count(&self.shape)?);
        let mut values = Vec::new();
        values.try_reserve_exact(count).map_err(|_| error!(OutOfMemory, "cannot allocate {count} floats"))?;
        values.resize(count, 0.0);
        let bytes = &self.file[data.clone()];
        if let Some(strides) = &self.strides {
            let width = self.element.bytes(1)?;
            for (mut index, value) in values.chunks_mut(1).enumerate() {
                let mut position = 0;
                for (len, stride) in self.shape.iter().zip(strides).rev() {
                    position += index % len * stride;
                    index /= len;
                }
                self.element.convert(&bytes[position * width..][..width], value)?;
            }
        } else {
            self.element.convert(bytes, &mut values)?;
        }
        self.file.release(data);
        Ok(values)
    }

    /// Whether both hold the same bytes in the same layout.
    pub fn same_values(&self, other: &Self) -> Result<bool> {
        let (ours, theirs) = (self.data.clone()?, other.data.clone()?);
        if (&self.element, &self.shape, &self.strides) != (&other.element, &other.shape, &other.strides) {
            return Ok(false);
        }
        if Arc::ptr_eq(&self.file, &other.file) && ours == theirs {
            return Ok(true);
        }
        Ok((0..ours.len()).step_by(RELEASE_BYTES).all(|start| {
            let piece = |data: &Range<usize>| data.start + start..data.end.min(data.start + start + RELEASE_BYTES);
            let same = self.file[piece(&ours)] == other.file[piece(&theirs)];
            self.file.release(piece(&ours));
            other.file.release(piece(&theirs));
            same
        }))
    }
}

/// Some outputs of a stored matrix, or the same values of a stored vector.
#[derive(Clone)]
pub(crate) struct Rows<'a> {
    pub tensor: &'a StoredTensor,
    /// Which outputs: a fused tensor holds several layers.
    pub range: Range<usize>,
    /// Whether the matrix is stored as `[inputs, outputs]`.
    pub transposed: bool,
    /// The width of a head whose rotary pairs are stored as neighbours. They are read as `(i, i + half)`.
    pub interleaved: Option<usize>,
}

impl Rows<'_> {
    fn stored_row(&self, row: usize) -> usize {
        let row = self.interleaved.map_or(row, |head_dim| {
            let (within, half) = (row % head_dim, head_dim / 2);
            row - within + 2 * (within % half) + within / half
        });
        self.range.start + row
    }

    pub fn vector(&self) -> Result<Vec<f32>> {
        let values = self.tensor.to_f32()?;
        Ok((0..self.range.len()).map(|row| values[self.stored_row(row)]).collect())
    }

    pub fn shape(&self) -> Result<MatrixShape> {
        let cols = self.tensor.shape[usize::from(!self.transposed)];
        Ok(MatrixShape { dtype: self.tensor.dtype()?, rows: self.range.len(), cols })
    }

    pub fn pack(&self, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix> {
        let (tensor, shape, data) = (self.tensor, self.shape()?, self.tensor.data.clone()?);
        let (bytes, row_bytes) = (&tensor.file[data.clone()], tensor.element.bytes(shape.cols)?);
        let mut strides = tensor.strides.as_ref().map_or([tensor.shape[1], 1], |strides| [strides[0], strides[1]]);
        if self.transposed {
            strides.reverse();
        }
        let row_major = strides == [shape.cols, 1];
        ensure!(row_major || shape.dtype.is_float(), CorruptFile, "a quantized matrix must be row-major");
        let matrix = PackedMatrix::pack(compute, shape, quantize, |rows, out| {
            if !row_major {
                let gather = if shape.dtype == DType::F32 { Self::gather::<4> } else { Self::gather::<2> };
                gather(self, bytes, strides, rows, out);
                return Ok(());
            }
            for (row, out) in rows.clone().zip(out.chunks_exact_mut(row_bytes)) {
                out.copy_from_slice(&bytes[self.stored_row(row) * row_bytes..][..row_bytes]);
            }
            // Whoever reads across the end of a piece gives that piece back.
            let piece = |row: usize| (self.range.start + row) * row_bytes / RELEASE_BYTES * RELEASE_BYTES;
            tensor.file.release(data.start + piece(rows.start)..data.start + piece(rows.end));
            Ok(())
        });
        tensor.file.release(data);
        matrix
    }

    fn gather<const WIDTH: usize>(&self, bytes: &[u8], strides: [usize; 2], rows: Range<usize>, out: &mut [u8]) {
        let (values, out) = (bytes.as_chunks::<WIDTH>().0, out.as_chunks_mut::<WIDTH>().0);
        let starts: Vec<usize> = rows.map(|row| self.stored_row(row) * strides[0]).collect();
        let cols = out.len() / starts.len();
        // Columns on the outside: in a transposed matrix the rows of one column share a cache line.
        for col in 0..cols {
            for (row, start) in starts.iter().enumerate() {
                out[row * cols + col] = values[start + col * strides[1]];
            }
        }
    }
}
