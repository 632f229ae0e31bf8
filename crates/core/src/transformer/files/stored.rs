//! A tensor as it lies in a file, and the ways to read it.

use std::ops::Range;
use std::sync::Arc;

use super::mapped::{Cursor, MappedFile, cut_off};
use crate::tensor::DType;
use crate::{Result, ensure, error};

/// Tensors are compared in pieces of this size.
const PIECE_BYTES: usize = 1 << 20;

/// The type of a stored tensor's values.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Element {
    /// A type that the kernels multiply.
    Weight(DType),
    F64,
    /// E4M3, which means nothing without its scales.
    Fp8,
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
            Self::Fp8 => "F8_E4M3".to_owned(),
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
            Self::Fp8 => Some(count),
            Self::Signed(width) | Self::Unsigned(width) => count.checked_mul(*width),
            Self::Other(_) => return Err(self.unsupported()),
        };
        bytes.ok_or_else(|| error!(CorruptFile, "{count} values make no valid row of type {}", self.name()))
    }

    fn unsupported(&self) -> crate::Error {
        let in_files = DType::ALL.into_iter().filter(|dtype| !matches!(dtype, DType::F8Scaled | DType::Q8Bounded));
        let supported = in_files.map(DType::name).collect::<Vec<_>>().join(", ");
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
                Self::F64 => f64::from_bits(cursor.unsigned(8)?) as f32,
                _ => return Err(self.unsupported()),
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

    /// Fills `out` with its bytes from `start` on.
    pub fn read_at(&self, start: usize, out: &mut [u8]) -> Result<()> {
        let data = self.data.clone()?;
        assert!(start + out.len() <= data.len(), "a read stays within its tensor");
        self.file.read_at(data.start + start, out)
    }

    pub fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        let (mut bytes, len) = (Vec::new(), range.len());
        bytes.try_reserve_exact(len).map_err(|_| error!(OutOfMemory, "cannot allocate {len} bytes"))?;
        bytes.resize(len, 0);
        self.read_at(range.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Every value, in row-major order.
    pub fn to_f32(&self) -> Result<Vec<f32>> {
        let (data, count) = (self.data.clone()?, value_count(&self.shape)?);
        let mut values = Vec::new();
        values.try_reserve_exact(count).map_err(|_| error!(OutOfMemory, "cannot allocate {count} floats"))?;
        values.resize(count, 0.0);
        let bytes = &self.read(0..data.len())?;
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
        for start in (0..ours.len()).step_by(PIECE_BYTES) {
            let piece = start..ours.len().min(start + PIECE_BYTES);
            if self.read(piece.clone())? != other.read(piece)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
