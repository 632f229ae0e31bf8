//! Builds a model's weights part by part, and says beforehand how much memory they take.

use crate::tensor::{Compute, DType, MatrixShape, PackedMatrix, Quantize, RowTable};
use crate::transformer::layers::{Form, Head, Linear, Norm, Part, Weight, Weights};
use crate::transformer::memory::ensure_fits;
use crate::transformer::models::stack::Blueprint;
use crate::{Result, ensure};

/// With more weights than this, an 8-bit head would be much of a 4-bit model, and of the time for each token.
const LARGE_HEAD: usize = 200_000_000;
/// Progress is reported at most this many times, since a model with experts has tens of thousands of parts.
const PROGRESS_STEPS: u64 = 1000;

/// Where the values of weights come from. `index` is a part's place in its blueprint.
pub(super) trait WeightSource {
    fn dtype(&self, index: usize) -> DType;
    fn matrix(&self, index: usize, part: &Part, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix>;
    fn table(&self, index: usize, part: &Part, compute: &Compute) -> Result<RowTable>;
    /// Those of a norm's weight or of a small tensor.
    fn values(&self, index: usize, part: &Part) -> Result<Vec<f32>>;
    fn bias(&self, index: usize) -> Result<Option<Vec<f32>>>;
}

/// The precision of one matrix or table. An error in the head goes straight into the logits, so it stays wider.
fn precision(blueprint: &Blueprint, index: usize, dtype: DType, asked: Option<Quantize>) -> Option<Quantize> {
    let (part, spec) = (&blueprint.parts[index], &blueprint.spec);
    let is_head = matches!(spec.head, Head::Logits { linear, .. } if linear.0 == index);
    match asked.filter(|_| !dtype.is_integer() && !part.stays_exact)? {
        _ if is_head && blueprint.head_sees_outliers => Some(Quantize::Half),
        Quantize::Int4 if is_head && part.rows * part.cols <= LARGE_HEAD => Some(Quantize::Int8),
        Quantize::Int4 if is_head && part.cols.is_multiple_of(DType::Q6K.block_len()) => Some(Quantize::Int6),
        Quantize::Int4 if is_head => Some(Quantize::Int5),
        // Looking rows up costs no time, and four bits would show in an embedding.
        Quantize::Int4 if part.form == Form::Table && spec.dimensions().is_some() => Some(Quantize::Int8),
        // Faster without VNNI. Decoders keep the bits that they were released with.
        Quantize::Int8 if part.form == Form::Linear && spec.dimensions().is_some() => Some(Quantize::Int8Bounded),
        asked => Some(asked),
    }
}

/// The shape and the bytes that a matrix or a table has once it is packed. `None` for other parts.
pub(super) fn packed_form(
    blueprint: &Blueprint,
    index: usize,
    dtype: DType,
    asked: Option<Quantize>,
) -> Option<(MatrixShape, usize)> {
    let (Part { form, rows, cols, .. }, quantize) =
        (&blueprint.parts[index], precision(blueprint, index, dtype, asked));
    let shape = MatrixShape { dtype: quantize.map_or(dtype, Quantize::dtype), rows: *rows, cols: *cols };
    match (form, quantize) {
        (Form::Norm { .. } | Form::Values, _) => None,
        (Form::Table, None) => Some((shape, RowTable::stored_bytes(shape))),
        _ => Some((shape, PackedMatrix::packed_bytes(shape, None))),
    }
}

fn part_bytes(blueprint: &Blueprint, index: usize, dtype: DType, asked: Option<Quantize>) -> u64 {
    let Part { rows, cols, has_bias, .. } = blueprint.parts[index];
    let weight = packed_form(blueprint, index, dtype, asked).map_or(rows * cols * size_of::<f32>(), |(_, bytes)| bytes);
    (weight + if has_bias { rows * size_of::<f32>() } else { 0 }) as u64
}

/// What [`Weights::bytes`] will say once the model is loaded.
pub(super) fn weight_bytes(blueprint: &Blueprint, quantize: Option<Quantize>, dtype: &dyn Fn(usize) -> DType) -> u64 {
    (0..blueprint.parts.len()).map(|index| part_bytes(blueprint, index, dtype(index), quantize)).sum()
}

/// The memory that the weights need, once it is known that they fit.
pub(super) fn check_memory(
    blueprint: &Blueprint,
    source: &dyn WeightSource,
    quantize: Option<Quantize>,
) -> Result<u64> {
    let bytes = weight_bytes(blueprint, quantize, &|index| source.dtype(index));
    ensure_fits(bytes, "the model").map_err(|mut failure| {
        let smallest = weight_bytes(blueprint, Some(Quantize::Int4), &|index| source.dtype(index));
        if smallest < bytes {
            failure.message += &format!("; with quantize: 'int4' it needs {} MB", smallest.div_ceil(1_000_000));
        }
        failure
    })?;
    Ok(bytes)
}

/// Reads and packs every part. `progress` gets the bytes packed so far, and cancels by returning false.
pub(super) fn assemble(
    blueprint: &Blueprint,
    source: &dyn WeightSource,
    asked: Option<Quantize>,
    compute: &Compute,
    progress: &dyn Fn(u64) -> bool,
) -> Result<Weights> {
    let (total, mut done, mut reported) = (weight_bytes(blueprint, asked, &|index| source.dtype(index)), 0, 0);
    let mut weights = Vec::with_capacity(blueprint.parts.len());
    ensure!(progress(done), Disposed, "loading was cancelled");
    for (index, part) in blueprint.parts.iter().enumerate() {
        let (dtype, bias) = (source.dtype(index), source.bias(index)?);
        weights.push(match (part.form, precision(blueprint, index, dtype, asked)) {
            (Form::Norm { kind, eps }, _) => {
                Weight::Norm(Norm { kind, weight: source.values(index, part)?, bias, eps })
            }
            (Form::Values, _) => Weight::Values(source.values(index, part)?),
            (Form::Table, None) => Weight::Table(source.table(index, part, compute)?),
            (_, quantize) => Weight::Linear(Linear { weight: source.matrix(index, part, compute, quantize)?, bias }),
        });
        done += part_bytes(blueprint, index, dtype, asked);
        if done == total || done - reported >= total / PROGRESS_STEPS {
            reported = done;
            ensure!(progress(done), Disposed, "loading was cancelled");
        }
    }
    Ok(Weights(weights))
}
