//! Batched matrix products, through the kernels that multiply a model's weights.

use std::sync::OnceLock;

use super::shape::Broadcast;
use super::{DenseTensor, Storage, TASK_VALUES};
use crate::tensor::{Compute, MatmulScratch, PackedMatrix};
use crate::{Result, error};

/// With this many matrices for each thread, threads take whole matrices.
const MATRICES_PER_THREAD: usize = 4;

/// `[..., m, k]` times `[..., k, n]`.
struct BatchedProduct {
    batches: Broadcast,
    m: usize,
    k: usize,
    n: usize,
    shape: Vec<usize>,
}

impl BatchedProduct {
    fn new(left: &[usize], right: &[usize]) -> Option<Self> {
        let (left_batches, m, k) = match *left {
            [] => return None,
            [k] => (&[][..], None, k),
            [ref batches @ .., m, k] => (batches, Some(m), k),
        };
        let (right_batches, right_k, n) = match *right {
            [] => return None,
            [k] => (&[][..], k, None),
            [ref batches @ .., k, n] => (batches, k, Some(n)),
        };
        let batches = Broadcast::new([left_batches, right_batches]).filter(|_| k == right_k)?;
        let shape = batches.shape.iter().copied().chain(m).chain(n).collect();
        Some(Self { batches, m: m.unwrap_or(1), k, n: n.unwrap_or(1), shape })
    }

    fn run(&self, left: &[f32], right: &[f32], out: &mut [f32]) -> Result<()> {
        let (compute, &Self { m, k, n, .. }) = (Compute::shared()?, self);
        let multiply = |left: &[f32], right: &[f32], out: &mut [f32]| {
            if n == 1 {
                // Packed, one column would be padded to a whole panel.
                let task_rows = TASK_VALUES.div_ceil(k);
                compute.for_each_chunk(out, task_rows, |task, out| {
                    for (out, row) in out.iter_mut().zip(left[task * task_rows * k..].chunks_exact(k)) {
                        *out = compute.kernels().dot(row, right);
                    }
                });
                return Ok(());
            }
            let packed = PackedMatrix::from_f32_transposed(&compute, right, n, k, None)?;
            compute.matmul(left, &packed, None, out, &mut MatmulScratch::default());
            Ok(())
        };
        if k == 0 {
            return Ok(());
        }
        if right.len() == k * n {
            return multiply(left, right, out);
        }
        let multiply_batch = |batch: usize, out: &mut [f32]| {
            let [a, b] = self.batches.sources(batch);
            multiply(&left[a * m * k..][..m * k], &right[b * k * n..][..k * n], out)
        };
        if out.len() / (m * n) < MATRICES_PER_THREAD * compute.threads() {
            return out.chunks_exact_mut(m * n).enumerate().try_for_each(|(batch, out)| multiply_batch(batch, out));
        }
        let failure = OnceLock::new();
        compute.for_each_chunk(out, m * n, |batch, out| {
            if let Err(error) = multiply_batch(batch, out) {
                failure.get_or_init(|| error);
            }
        });
        failure.into_inner().map_or(Ok(()), Err)
    }
}

impl<S: Storage> DenseTensor<S> {
    /// `[..., m, k]` times `[..., k, n]`, as `torch.matmul`: leading axes broadcast, and either side may be a vector.
    pub fn matmul(&self, other: &DenseTensor<impl Storage>) -> Result<Self> {
        let (left, right) = (self.shape(), other.shape());
        let product = BatchedProduct::new(left, right).ok_or_else(|| {
            error!(InvalidArgument, "matmul: shapes {left:?} and {right:?} do not fit [..., m, k] and [..., k, n]")
        })?;
        self.derive("matmul", product.shape.clone(), |out| product.run(self.data(), other.data(), out))
    }
}
