//! Reads a piece of a stored tensor as plain rows, however the file arranges and encodes it.

use std::ops::Range;

use super::finite::ensure_finite;
use super::stored::{Element, StoredTensor};
use crate::tensor::{Compute, DType, MatrixShape, PackedMatrix, Quantize, RowTable};
use crate::{Result, ensure, error};

/// Which rows and columns of a matrix are wanted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cut {
    pub first_row: usize,
    /// `(length, stride)`: the rows come in runs, with others between them.
    pub runs: Option<(usize, usize)>,
    pub first_col: usize,
    /// Whether the file has the columns outermost.
    pub transposed: bool,
    /// `(period, first)`: in every `period` rows, those from `first` on are rotary pairs that lie as neighbours. They
    /// are read as `(i, i + half)`.
    pub neighbouring_pairs: Option<(usize, usize)>,
}

impl Cut {
    pub const WHOLE: Self = Self::from_row(0);

    pub const fn from_row(first_row: usize) -> Self {
        Self { first_row, runs: None, first_col: 0, transposed: false, neighbouring_pairs: None }
    }

    pub fn in_runs(first_row: usize, length: usize, stride: usize) -> Self {
        Self { runs: Some((length, stride)), ..Self::from_row(first_row) }
    }

    pub fn stored_row(&self, mut row: usize) -> usize {
        if let Some((period, first)) = self.neighbouring_pairs.filter(|(period, first)| row % period >= *first) {
            let (within, half) = (row % period - first, (period - first) / 2);
            row = row - within + 2 * (within % half) + within / half;
        }
        self.first_row + self.runs.map_or(row, |(length, stride)| row / length * stride + row % length)
    }
}

/// What a second tensor adds to the values of a first.
#[derive(Clone, Copy)]
pub(crate) enum Scales<'a> {
    /// FP8: a factor for each block of `[rows, cols]`.
    Blocks(&'a StoredTensor, [usize; 2]),
    /// MXFP4: an exponent for every 32 values.
    Exponents(&'a StoredTensor),
}

/// A piece of a tensor whose shape was checked.
#[derive(Clone, Copy)]
pub(crate) struct Slice<'a> {
    pub tensor: &'a StoredTensor,
    pub scales: Option<Scales<'a>>,
    /// The tensor is a stack of matrices of `shape`, after any transposition. This is the one to read.
    pub index: usize,
    pub shape: [usize; 2],
    pub cut: Cut,
    pub rows: usize,
    pub cols: usize,
}

impl<'a> Slice<'a> {
    /// All of a matrix of this shape.
    pub fn whole(tensor: &'a StoredTensor, [rows, cols]: [usize; 2]) -> Self {
        Self { tensor, scales: None, index: 0, shape: [rows, cols], cut: Cut::WHOLE, rows, cols }
    }

    /// The values of a small piece, as `[cols, rows]`.
    pub fn values(&self) -> Result<Vec<f32>> {
        let ([height, width], Self { tensor, .. }) = (self.shape, self);
        // Of a stack, only this member is read.
        let member = self.index * height * width..(self.index + 1) * height * width;
        let all = match tensor.dtype() {
            Ok(dtype) if dtype.is_float() && tensor.strides.is_none() => {
                let (bytes, mut all) = (dtype.block_bytes(), vec![0.0; member.len()]);
                dtype.dequantize(&tensor.read(member.start * bytes..member.end * bytes)?, &mut all);
                all
            }
            _ => tensor.to_f32()?[member].to_vec(),
        };
        ensure_finite(DType::F32, bytemuck::cast_slice(&all))?;
        let value = |at: usize| all[self.cut.stored_row(at % self.rows) * width + at / self.rows];
        Ok((0..self.rows * self.cols).map(value).collect())
    }

    /// FP8 keeps its bytes where every 32 values of a row share a scale, and is widened elsewhere.
    pub fn matrix_shape(&self) -> Result<MatrixShape> {
        let dtype = match self.scales {
            Some(Scales::Blocks(_, [_, block])) if !self.cut.transposed && (self.cols | block).is_multiple_of(32) => {
                DType::F8Scaled
            }
            Some(Scales::Blocks(..)) => DType::F32,
            Some(Scales::Exponents(_)) => DType::Mxfp4,
            None => self.tensor.dtype()?,
        };
        Ok(MatrixShape { dtype, rows: self.rows, cols: self.cols })
    }

    pub fn pack(&self, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix> {
        let reader = Reader::new(self)?;
        PackedMatrix::pack(compute, self.matrix_shape()?, quantize, |rows, out| reader.read(rows, out))
    }

    pub fn table(&self, compute: &Compute) -> Result<RowTable> {
        let reader = Reader::new(self)?;
        RowTable::copied(compute, self.matrix_shape()?, |rows, out| reader.read(rows, out))
    }

    /// The least range that holds the stored rows of `rows`.
    fn span(&self, rows: Range<usize>) -> Range<usize> {
        let stored = rows.map(|row| self.cut.stored_row(row));
        stored.clone().min().unwrap_or(0)..stored.max().map_or(0, |last| last + 1)
    }

    /// Copies whole rows of `tensor`, which has as many rows as this one.
    fn copy_rows(&self, tensor: &StoredTensor, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        let (row_bytes, span) = (out.len() / rows.len(), self.span(rows.clone()));
        let start = (self.index * self.shape[0] + span.start) * row_bytes;
        if span.len() == rows.len() && self.cut.neighbouring_pairs.is_none() {
            return tensor.read_at(start, out);
        }
        let bytes = tensor.read(start..start + span.len() * row_bytes)?;
        for (row, out) in rows.zip(out.chunks_exact_mut(row_bytes)) {
            out.copy_from_slice(&bytes[(self.cut.stored_row(row) - span.start) * row_bytes..][..row_bytes]);
        }
        Ok(())
    }
}

/// Gives a slice's rows, a few at a time and on any thread.
struct Reader<'a> {
    slice: &'a Slice<'a>,
    /// For a matrix that is not row-major: its bytes from its first column on, and the strides of rows and columns.
    strided: Option<(Vec<u8>, [usize; 2])>,
    /// Of FP8.
    factors: Vec<f32>,
}

impl<'a> Reader<'a> {
    fn new(slice: &'a Slice<'a>) -> Result<Self> {
        let &Slice { tensor, index, shape: [height, width], cut, rows, cols, .. } = slice;
        let (stack_stride, mut strides) = match tensor.strides.as_deref() {
            Some(&[stack, rows, cols]) => (stack, [rows, cols]),
            Some(&[rows, cols]) => (0, [rows, cols]),
            Some(_) => return Err(error!(Unsupported, "a view of this rank is not supported as a matrix")),
            None => (height * width, [if cut.transposed { height } else { width }, 1]),
        };
        if cut.transposed {
            strides.reverse();
        }
        let mut strided = None;
        if tensor.strides.is_some() || cut.transposed {
            let is_plain = tensor.element == Element::Fp8 || tensor.dtype().is_ok_and(DType::is_float);
            ensure!(is_plain, Unsupported, "a quantized matrix must be row-major");
            let first = index * stack_stride + cut.first_col * strides[1];
            let last = first + (slice.span(0..rows).end - 1) * strides[0] + (cols - 1) * strides[1];
            strided = Some((tensor.read(tensor.element.bytes(first)?..tensor.element.bytes(last + 1)?)?, strides));
        }
        let factors = if let Some(Scales::Blocks(factors, _)) = slice.scales { factors.to_f32()? } else { Vec::new() };
        Ok(Self { slice, strided, factors })
    }

    fn read(&self, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        self.decode(rows, out)?;
        ensure_finite(self.slice.matrix_shape()?.dtype, out)
    }

    fn decode(&self, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        let count = rows.len() * self.slice.cols;
        match self.slice.scales {
            None => self.read_stored(rows, out),
            Some(Scales::Blocks(_, block)) => {
                let mut codes = vec![0; count];
                self.read_stored(rows.clone(), &mut codes)?;
                self.scale_fp8(rows, &codes, block, out)
            }
            Some(Scales::Exponents(tensor)) => {
                let (mut nibbles, mut exponents) = (vec![0; count / 2], vec![0; count / 32]);
                self.read_stored(rows.clone(), &mut nibbles)?;
                self.slice.copy_rows(tensor, rows, &mut exponents)?;
                // Safetensors has neighbours in a byte, and GGUF's block values `j` and `j + 16`.
                for ((block, pairs), exponent) in out.chunks_exact_mut(17).zip(nibbles.chunks_exact(16)).zip(exponents)
                {
                    let nibble = |index: usize| (pairs[index / 2] >> (index % 2 * 4)) & 15;
                    block[0] = exponent;
                    (0..16).for_each(|index| block[1 + index] = nibble(index) | nibble(index + 16) << 4);
                }
                Ok(())
            }
        }
    }

    fn read_stored(&self, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        let Some((bytes, strides)) = &self.strided else { return self.slice.copy_rows(self.slice.tensor, rows, out) };
        let starts: Vec<_> = rows.map(|row| self.slice.cut.stored_row(row) * strides[0]).collect();
        let gather = match self.slice.tensor.element.bytes(1)? {
            1 => gather::<1>,
            2 => gather::<2>,
            _ => gather::<4>,
        };
        gather(bytes, &starts, strides[1], out);
        Ok(())
    }

    fn scale_fp8(
        &self,
        rows: Range<usize>,
        codes: &[u8],
        [block_rows, block_cols]: [usize; 2],
        out: &mut [u8],
    ) -> Result<()> {
        let (&Slice { index, shape, cut, cols, .. }, dtype) = (self.slice, self.slice.matrix_shape()?.dtype);
        let [height, width] = if cut.transposed { [shape[1], shape[0]] } else { shape };
        let (grid_rows, grid_cols) = (height.div_ceil(block_rows), width.div_ceil(block_cols));
        let places = rows.flat_map(|row| {
            (0..cols).step_by(dtype.block_len()).map(move |col| (cut.stored_row(row), cut.first_col + col))
        });
        for ((row, col), (codes, out)) in
            places.zip(codes.chunks(dtype.block_len()).zip(out.chunks_mut(dtype.block_bytes())))
        {
            let (row, col) = if cut.transposed { (col, row) } else { (row, col) };
            let factor = self.factors[(index * grid_rows + row / block_rows) * grid_cols + col / block_cols];
            if dtype == DType::F8Scaled {
                out[..4].copy_from_slice(&factor.to_le_bytes());
                out[4..].copy_from_slice(codes);
            } else {
                out.copy_from_slice(&(fp8_value(codes[0]) * factor).to_le_bytes());
            }
        }
        Ok(())
    }
}

/// E4M3: a sign, four bits of exponent and three of fraction, with no infinities.
fn fp8_value(code: u8) -> f32 {
    if code & 0x7f == 0x7f {
        return f32::NAN;
    }
    half::f16::from_bits(u16::from(code & 0x80) << 8 | u16::from(code & 0x7f) << 7).to_f32() * 256.0
}

fn gather<const WIDTH: usize>(bytes: &[u8], starts: &[usize], stride: usize, out: &mut [u8]) {
    let (values, out) = (bytes.as_chunks::<WIDTH>().0, out.as_chunks_mut::<WIDTH>().0);
    let cols = out.len() / starts.len();
    // Columns on the outside: in a transposed matrix the rows of one column share a cache line.
    for col in 0..cols {
        for (row, start) in starts.iter().enumerate() {
            out[row * cols + col] = values[start + col * stride];
        }
    }
}
