//! Operations that only move values.

use std::ops::Range;

use super::shape::around;
use super::{DenseTensor, Storage, TASK_VALUES};
use crate::tensor::Compute;
use crate::{Result, ensure, error};

/// Output rows that are filled together, so that each cache line of the input is used up when it is read.
const TILE_ROWS: usize = 16;

/// Writes `data`, seen as `[_, a, between, b, inner]`, to `out` as `[_, b, between, a, inner]`. Neither is empty.
pub(super) fn swap_axes(compute: &Compute, data: &[f32], [a, between, b, inner]: [usize; 4], out: &mut [f32]) {
    let row_len = between * a * inner;
    let task_rows = TASK_VALUES.div_ceil(row_len).next_multiple_of(TILE_ROWS);
    compute.for_each_chunk(out, task_rows * row_len, |task, out| {
        for (tile, out) in out.chunks_mut(TILE_ROWS * row_len).enumerate() {
            let starts: [usize; TILE_ROWS] = std::array::from_fn(|index| {
                let row = task * task_rows + tile * TILE_ROWS + index;
                row / b * b * row_len + row % b * inner
            });
            let starts = &starts[..out.len() / row_len];
            for middle in 0..between {
                for along in 0..a {
                    let (from, to) = ((along * between + middle) * b * inner, (middle * a + along) * inner);
                    for (row, start) in starts.iter().enumerate() {
                        let (from, to) = (start + from, row * row_len + to);
                        if inner == 1 {
                            out[to] = data[from];
                        } else {
                            out[to..to + inner].copy_from_slice(&data[from..from + inner]);
                        }
                    }
                }
            }
        }
    });
}

impl<S: Storage> DenseTensor<S> {
    /// Swaps two axes.
    pub fn transpose(&self, first: usize, second: usize) -> Result<Self> {
        let (first, second) = (first.min(second), first.max(second));
        let [_, b, inner] = around("transpose", &self.shape, second)?;
        let mut shape = self.shape.clone();
        shape.swap(first, second);
        self.derive("transpose", shape, |out| {
            if first == second {
                out.copy_from_slice(self.data());
            } else {
                let between = self.shape[first + 1..second].iter().product();
                swap_axes(&Compute::shared()?, self.data(), [self.shape[first], between, b, inner], out);
            }
            Ok(())
        })
    }

    /// Copies the indexes in `range` along `axis`.
    pub fn slice(&self, axis: usize, range: Range<usize>) -> Result<Self> {
        let [_, length, inner] = around("slice", &self.shape, axis)?;
        let mut shape = self.shape.clone();
        let fits = range.start <= range.end && range.end <= length;
        ensure!(fits, InvalidArgument, "slice: {range:?} is outside axis {axis} of shape {shape:?}");
        shape[axis] = range.len();
        self.derive("slice", shape, |out| {
            for (out, row) in out.chunks_exact_mut(range.len() * inner).zip(self.data().chunks_exact(length * inner)) {
                out.copy_from_slice(&row[range.start * inner..range.end * inner]);
            }
            Ok(())
        })
    }

    /// Joins tensors whose shapes agree on every axis but `axis`.
    pub fn concat(tensors: &[&Self], axis: usize) -> Result<Self> {
        let first = tensors.first().ok_or_else(|| error!(InvalidArgument, "concat: there are no tensors"))?;
        let [outer, _, inner] = around("concat", &first.shape, axis)?;
        let mut shape = first.shape.clone();
        for Self { shape: other, .. } in &tensors[1..] {
            let agree = other.len() == shape.len() && (0..shape.len()).all(|at| at == axis || other[at] == shape[at]);
            ensure!(agree, InvalidArgument, "concat: shapes {:?} and {other:?} differ off axis {axis}", first.shape);
            shape[axis] += other[axis];
        }
        first.derive("concat", shape, |mut out| {
            for row in 0..outer {
                for tensor in tensors {
                    let len = tensor.shape[axis] * inner;
                    let (part, rest) = out.split_at_mut(len);
                    part.copy_from_slice(&tensor.data()[row * len..][..len]);
                    out = rest;
                }
            }
            Ok(())
        })
    }
}
