//! Operations along one axis. That axis is moved last first, so each works on contiguous rows.

use std::borrow::Cow;

use super::layout::swap_axes;
use super::shape::around;
use super::{DenseTensor, Storage, TASK_VALUES, zeros};
use crate::tensor::{Compute, KernelSet};
use crate::{Result, ensure};

/// Up to here f32 holds every integer.
const EXACT_INDEXES: usize = 1 << f32::MANTISSA_DIGITS;

/// A way to turn an axis into one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    /// The sum, added up in f64.
    Sum,
    /// The mean.
    Mean,
    /// The largest value. As in PyTorch, NaN beats any number.
    Max,
    /// The index of the first largest value.
    Argmax,
}

impl Reduction {
    /// All four.
    pub const ALL: [Self; 4] = [Self::Sum, Self::Mean, Self::Max, Self::Argmax];

    /// The name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Mean => "mean",
            Self::Max => "max",
            Self::Argmax => "argmax",
        }
    }

    fn of_row(self, kernels: KernelSet, row: &[f32]) -> f32 {
        let sum = || row.iter().fold(0.0, |sum, &value| sum + f64::from(value));
        let argmax = || row.iter().position(|value| value.is_nan()).unwrap_or_else(|| kernels.argmax(row));
        match self {
            Self::Sum => sum() as f32,
            Self::Mean => (sum() / row.len() as f64) as f32,
            Self::Max => row[argmax()],
            Self::Argmax => argmax() as f32,
        }
    }

    fn of_rows(self, data: &[f32], length: usize, inner: usize, out: &mut [f32]) -> Result<()> {
        let compute = Compute::shared()?;
        let (rows, task_rows) = (axis_last(&compute, data, length, inner)?, TASK_VALUES.div_ceil(length.max(1)));
        compute.for_each_chunk(out, task_rows, |task, out| {
            for (row, out) in (task * task_rows..).zip(out) {
                *out = self.of_row(compute.kernels(), &rows[row * length..][..length]);
            }
        });
        Ok(())
    }
}

/// `data`, which is `[_, length, inner]`, as `[_, inner, length]`.
fn axis_last<'a>(compute: &Compute, data: &'a [f32], length: usize, inner: usize) -> Result<Cow<'a, [f32]>> {
    if inner == 1 || data.is_empty() {
        return Ok(Cow::Borrowed(data));
    }
    let mut moved = zeros(data.len())?;
    swap_axes(compute, data, [length, 1, inner, 1], &mut moved);
    Ok(Cow::Owned(moved))
}

fn softmax(data: &[f32], length: usize, inner: usize, out: &mut [f32]) -> Result<()> {
    let compute = Compute::shared()?;
    match axis_last(&compute, data, length, inner)? {
        Cow::Borrowed(rows) => compute.for_each_row([(out, length)], |index, [row]| {
            row.copy_from_slice(&rows[index * length..][..length]);
            compute.kernels().softmax(row);
        }),
        Cow::Owned(mut rows) => {
            compute.for_each_row([(&mut rows[..], length)], |_, [row]| compute.kernels().softmax(row));
            swap_axes(&compute, &rows, [inner, 1, length, 1], out);
        }
    }
    Ok(())
}

impl<S: Storage> DenseTensor<S> {
    /// Reduces `axis`, which the result lacks.
    pub fn reduce(&self, reduction: Reduction, axis: usize) -> Result<Self> {
        let (name, mut shape) = (reduction.name(), self.shape.clone());
        let [_, length, inner] = around(name, &shape, axis)?;
        let defined = length > 0 || matches!(reduction, Reduction::Sum | Reduction::Mean);
        ensure!(defined, InvalidArgument, "{name}: axis {axis} of shape {shape:?} is empty");
        ensure!(
            reduction != Reduction::Argmax || length <= EXACT_INDEXES,
            InvalidArgument,
            "argmax: f32 holds indexes up to {EXACT_INDEXES}, and axis {axis} of shape {shape:?} is longer"
        );
        shape.remove(axis);
        self.derive(name, shape, |out| reduction.of_rows(self.data(), length, inner, out))
    }

    /// Softmax along `axis`.
    pub fn softmax(&self, axis: usize) -> Result<Self> {
        let [_, length, inner] = around("softmax", &self.shape, axis)?;
        self.derive("softmax", self.shape.clone(), |out| softmax(self.data(), length, inner, out))
    }
}
