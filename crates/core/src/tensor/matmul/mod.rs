//! Matrix products, split among threads by outputs and never within a sum.
#![allow(unsafe_code, reason = "hands each band of a product to one task")]

mod experts;
mod feed_forward;
mod scratch;

use std::cell::RefCell;

pub use experts::Routing;
pub use feed_forward::FeedForwardLayers;
pub use scratch::MatmulScratch;

use super::kernels::matmul::Plan;
use super::kernels::tiling::Tiling;
use super::threads::Disjoint;
use super::{Compute, PackedMatrix};

/// The most products that share one input.
const MAX_PRODUCTS: usize = 3;
/// Tokens that are prepared and multiplied together. It bounds the scratch, and keeps prepared inputs in the cache.
const SLAB_TOKENS: usize = 264;
/// [`Tiling::band_work`] in a task: a few microseconds, so that threads finish together.
const TASK_WORK: usize = 24 << 10;
/// Up to this size the weights stay in each core's cache, and threads do better to split the tokens.
const CACHED_WEIGHT_BYTES: usize = 256 << 10;
/// Tokens in a task when the tokens are split.
const SHARE_TOKENS: usize = 48;

/// The map `input * matrix^T + bias`.
#[derive(Clone, Copy)]
pub struct Affine<'a> {
    /// `[outputs, inputs]`.
    pub matrix: &'a PackedMatrix,
    /// `[outputs]`.
    pub bias: Option<&'a [f32]>,
}

/// An [`Affine`] map and the place for its result.
pub struct Product<'a> {
    /// `[outputs, inputs]`.
    pub matrix: &'a PackedMatrix,
    /// `[outputs]`.
    pub bias: Option<&'a [f32]>,
    /// `[tokens, outputs]`.
    pub out: &'a mut [f32],
}

thread_local!(static SHARE_SCRATCH: RefCell<MatmulScratch> = RefCell::default());

impl Compute {
    /// Multiplies `input`, `[tokens, cols]`, by the transpose of `matrix` into `out`, `[tokens, rows]`. Panics if the
    /// lengths disagree. A token's result has the same bits whatever the other tokens and the threads.
    pub fn matmul(
        &self,
        input: &[f32],
        matrix: &PackedMatrix,
        bias: Option<&[f32]>,
        out: &mut [f32],
        scratch: &mut MatmulScratch,
    ) {
        self.matmul_all(input, &mut [Product { matrix, bias, out }], scratch);
    }

    /// Like [`Self::matmul`] for one to three matrices at once: the input is prepared once, and threads meet once.
    pub fn matmul_all(&self, input: &[f32], products: &mut [Product], scratch: &mut MatmulScratch) {
        let cols = products[0].matrix.cols();
        let tokens = input.len() / cols;
        assert!(products.len() <= MAX_PRODUCTS);
        for Product { matrix, out, .. } in &*products {
            assert_eq!((input.len(), out.len()), (tokens * matrix.cols(), tokens * matrix.rows()));
        }
        let weight_bytes: usize = products.iter().map(|product| product.matrix.bytes()).sum();
        let split_tokens = weight_bytes <= CACHED_WEIGHT_BYTES && tokens >= 4 * SHARE_TOKENS * self.threads();
        let step = if split_tokens { SHARE_TOKENS } else { SLAB_TOKENS };

        let bits = scratch.activation_bits;
        let layers: [_; MAX_PRODUCTS] = std::array::from_fn(|index| {
            products.get(index).map(|&Product { matrix, bias, .. }| Affine { matrix, bias })
        });
        let mut outs = products.iter_mut().map(|product| (Disjoint::new(product.out), product.matrix.rows()));
        let outs = [(); MAX_PRODUCTS].map(|()| outs.next().unwrap_or((Disjoint::new(&mut []), 0)));
        let run = |index: usize, threads: Option<&Compute>, scratch: &mut MatmulScratch| {
            let (first, end) = (index * step, tokens.min((index + 1) * step));
            let tiling = Tiling::new(self.kernels(), &layers, end - first, bits);
            let plans =
                scratch.prepared.plan((self.kernels(), threads), &input[first * cols..end * cols], tiling, layers);
            // SAFETY: each index is run once, and its tokens are its own.
            let outs = outs.each_ref().map(|(out, rows)| unsafe { out.part(first * rows..end * rows) });
            if let Some(threads) = threads {
                std::mem::take(&mut scratch.expected).announce(threads, tiling);
            }
            store_all(threads, plans, outs);
        };
        if split_tokens {
            self.for_each(tokens.div_ceil(step), |index| SHARE_SCRATCH.with_borrow_mut(|own| run(index, None, own)));
        } else {
            (0..tokens.div_ceil(step)).for_each(|index| run(index, Some(self), scratch));
        }
    }
}

fn bands_per_task(tiling: Tiling, matrix: &PackedMatrix) -> usize {
    (TASK_WORK / tiling.band_work(matrix)).max(1)
}

/// Runs the plans in one loop, on `threads` or else on the caller.
fn store_all<const N: usize>(threads: Option<&Compute>, plans: [Option<Plan>; N], outs: [&mut [f32]; N]) {
    // Each plan with its output, its first task and its bands per task.
    let (mut outs, mut tasks) = (outs.into_iter(), 0);
    let jobs = plans.map(|plan| {
        let (out, plan) = (Disjoint::new(outs.next()?), plan?);
        let (first_task, task_bands) = (tasks, bands_per_task(plan.tiling, plan.layer.matrix));
        tasks += plan.bands().div_ceil(task_bands);
        Some((plan, out, first_task, task_bands))
    });
    let run = |task: usize| {
        if let Some((plan, out, first_task, task_bands)) =
            jobs.iter().flatten().rfind(|(_, _, first, _)| *first <= task)
        {
            let band = (task - first_task) * task_bands;
            // SAFETY: each task runs once, and the bands of different tasks differ.
            unsafe { plan.store(band..band + task_bands, out) };
        }
    };
    match threads {
        Some(threads) => threads.for_each(tasks, run),
        None => (0..tasks).for_each(run),
    }
}
