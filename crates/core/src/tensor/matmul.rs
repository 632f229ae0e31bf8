//! Matrix products, split among threads by outputs and never within a sum.
#![allow(unsafe_code, reason = "hands each band of a product to one task")]

use std::cell::RefCell;

use super::kernels::activations::InputLayout;
use super::kernels::matmul::Plan;
use super::threads::Disjoint;
use super::{Compute, KernelSet, PackedMatrix};

/// The most products that share one input.
const MAX_PRODUCTS: usize = 3;
/// Tokens that are prepared and multiplied together. It bounds the scratch, and keeps prepared inputs in the cache.
const SLAB_TOKENS: usize = 512;
/// Weight bytes times tokens in a task: a few microseconds, so that threads finish together.
const TASK_WORK: usize = 24 << 10;
/// Up to this size the weights stay in each core's cache, and threads do better to split the tokens.
const CACHED_WEIGHT_BYTES: usize = 256 << 10;
/// Tokens in a task when the tokens are split.
const SHARE_TOKENS: usize = 32;

/// Buffers that matrix products reuse.
#[derive(Default)]
pub struct MatmulScratch {
    prepared: [Vec<u32>; MAX_PRODUCTS],
    /// The address and size of each matrix that [`Self::expect`] named.
    expected: [(usize, usize); MAX_PRODUCTS],
}

impl MatmulScratch {
    /// Names the matrices of the product after the next one, so that idle threads can start to fetch them.
    pub fn expect<'a>(&mut self, matrices: impl IntoIterator<Item = &'a PackedMatrix>) {
        let mut places = matrices.into_iter().map(|matrix| (matrix.panels().as_ptr().addr(), matrix.bytes()));
        self.expected.fill_with(|| places.next().unwrap_or_default());
    }
}

/// Points each helper at the start of its share of the `expected` matrices, which it will read as `runs` streams.
fn read_ahead(threads: &Compute, expected: [(usize, usize); MAX_PRODUCTS], runs: usize) {
    let total: usize = expected.iter().map(|(_, bytes)| bytes).sum();
    for thread in 1..threads.threads() {
        let mut skip = total / threads.threads() * thread;
        for (address, bytes) in expected {
            if skip < bytes {
                threads.read_ahead(thread, address + skip / runs, runs, bytes / runs);
                break;
            }
            skip -= bytes;
        }
    }
}

/// `out = input * matrix^T + bias`.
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

        let mut products = products.iter_mut();
        let products = [(); MAX_PRODUCTS].map(|()| products.next().map(|p| (p.matrix, p.bias, Disjoint::new(p.out))));
        let run = |index: usize, threads: Option<&Compute>, scratch: &mut MatmulScratch| {
            let (first, end) = (index * step, tokens.min((index + 1) * step));
            let products = products.each_ref().map(|product| {
                let &(matrix, bias, ref out) = product.as_ref()?;
                // SAFETY: each index is run once, and its tokens are its own.
                Some(Product { matrix, bias, out: unsafe { out.part(first * matrix.rows()..end * matrix.rows()) } })
            });
            multiply_slab(self.kernels(), threads, &input[first * cols..end * cols], products, scratch);
        };
        if split_tokens {
            self.for_each(tokens.div_ceil(step), |index| SHARE_SCRATCH.with_borrow_mut(|own| run(index, None, own)));
        } else {
            (0..tokens.div_ceil(step)).for_each(|index| run(index, Some(self), scratch));
        }
    }
}

/// Runs the products on `threads`, or on the caller alone.
fn multiply_slab(
    set: KernelSet,
    threads: Option<&Compute>,
    input: &[f32],
    products: [Option<Product>; MAX_PRODUCTS],
    scratch: &mut MatmulScratch,
) {
    let layouts = products.each_ref().map(|product| {
        let matrix = product.as_ref()?.matrix;
        Some(InputLayout::new(set, matrix.dtype(), input.len() / matrix.cols(), matrix.cols()))
    });
    let first_with = |layout| layouts.iter().position(|other| *other == Some(layout)).unwrap_or(0);
    for (index, (layout, prepared)) in layouts.iter().flatten().zip(&mut scratch.prepared).enumerate() {
        if first_with(*layout) == index {
            prepare(set, threads, layout, input, prepared);
        }
    }

    // Each product with its first task and its bands per task.
    let (mut layouts_left, mut tasks) = (layouts.iter().flatten(), 0);
    let plans = products.map(|product| {
        let (Product { matrix, bias, out }, &layout) = (product?, layouts_left.next()?);
        let plan = Plan::new(set, matrix, (layout, &scratch.prepared[first_with(layout)]), bias, out);
        let task_bands = (TASK_WORK / (matrix.bytes() / plan.bands() * layout.tiles())).max(1);
        let first_task = tasks;
        tasks += plan.bands().div_ceil(task_bands);
        Some((plan, first_task, task_bands))
    });
    let run = |task: usize| {
        if let Some((plan, first_task, task_bands)) = plans.iter().flatten().rfind(|(_, first, _)| *first <= task) {
            let band = (task - first_task) * task_bands;
            // SAFETY: each task runs once, and the bands of different tasks differ.
            unsafe { plan.run(band..plan.bands().min(band + task_bands)) };
        }
    };
    let Some(threads) = threads else { return (0..tasks).for_each(run) };
    read_ahead(threads, std::mem::take(&mut scratch.expected), layouts[0].map_or(1, Plan::runs));
    threads.for_each(tasks, run);
}

fn prepare(set: KernelSet, threads: Option<&Compute>, layout: &InputLayout, input: &[f32], prepared: &mut Vec<u32>) {
    let words = layout.tiles() * layout.tile_words();
    prepared.resize(words.max(prepared.len()), 0);
    let prepare_tile = |tile: usize, out: &mut [u32]| layout.prepare_tile(set, input, tile, out);
    match threads {
        Some(threads) => threads.for_each_chunk(&mut prepared[..words], layout.tile_words(), prepare_tile),
        None => prepared[..words]
            .chunks_mut(layout.tile_words())
            .enumerate()
            .for_each(|(tile, out)| prepare_tile(tile, out)),
    }
}
