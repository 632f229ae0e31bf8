//! What a block has to work with during one forward pass.

use super::memory::{Memory, MemoryScratch};
use super::products::{ProductScratch, Products};
use super::rows::{BatchEntry, Matrix, TokenRows};
use super::weights::Weights;
use crate::Result;
use crate::tensor::{ActivationBits, Compute};
use crate::transformer::cache::KvStore;

/// The buffers of a forward pass. They grow to the largest batch and are then reused.
#[derive(Default)]
pub struct Scratch {
    rows: TokenRows,
    spare: Spare,
    products: ProductScratch,
    memory: MemoryScratch,
}

/// Buffers that a block has to itself while it runs.
#[derive(Default)]
pub(crate) struct Spare {
    matrices: [Matrix; 8],
    /// Each token's experts and their weights.
    pub choices: Vec<(u32, f32)>,
}

impl Spare {
    /// Matrices of `tokens` rows and the given widths.
    pub fn matrices<const N: usize>(&mut self, tokens: usize, widths: [usize; N]) -> Result<&mut [Matrix; N]> {
        let matrices = self.matrices.first_chunk_mut::<N>().expect("no block needs more matrices");
        for (matrix, width) in matrices.iter_mut().zip(widths) {
            matrix.shaped(tokens, width)?;
        }
        Ok(matrices)
    }
}

/// A forward pass under way. A block reads `rows.input` and writes `rows.output`.
pub(crate) struct Step<'a, 's> {
    pub compute: &'a Compute,
    pub weights: &'a Weights,
    pub batch: &'a [BatchEntry<'a>],
    pub rows: &'s mut TokenRows,
    pub spare: &'s mut Spare,
    pub products: Products<'a, 's>,
    pub memory: Memory<'a, 's>,
    /// Whether no later block writes to the cache, so that this one may narrow the rows once it has written.
    pub writes_last: bool,
}

impl<'a, 's> Step<'a, 's> {
    pub fn new(
        compute: &'a Compute,
        (weights, bits): (&'a Weights, ActivationBits),
        batch: &'a [BatchEntry<'a>],
        store: &'a mut KvStore,
        Scratch { rows, spare, products, memory }: &'s mut Scratch,
    ) -> Self {
        rows.begin(batch);
        products.matmul.activation_bits = bits;
        let products = Products::new(compute, weights, batch, products);
        let memory = Memory { compute, weights, batch, store, scratch: memory };
        Self { compute, weights, batch, rows, spare, products, memory, writes_last: false }
    }
}
