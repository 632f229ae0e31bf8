//! What matrix products keep between calls: prepared inputs, and a hint of the next weights.

use super::MAX_PRODUCTS;
use super::experts::ExpertScratch;
use crate::tensor::kernels::activations::InputLayout;
use crate::tensor::kernels::matmul::Plan;
use crate::tensor::kernels::tiling::Tiling;
use crate::tensor::threads::Disjoint;
use crate::tensor::{ActivationBits, Affine, Compute, KernelSet, PackedMatrix};

/// Buffers that matrix products reuse.
#[derive(Default)]
pub struct MatmulScratch {
    /// The precision of the inputs of the products that use this scratch.
    pub activation_bits: ActivationBits,
    pub(super) prepared: Prepared,
    /// The inputs of a feed-forward block's down projection.
    pub(super) expanded: Vec<u32>,
    pub(super) expected: Expected,
    pub(super) experts: ExpertScratch,
}

impl MatmulScratch {
    /// Names the matrices of the call after the next one, so that idle threads can start to fetch them.
    pub fn expect<'a>(&mut self, matrices: impl IntoIterator<Item = &'a PackedMatrix>) {
        self.expected = Expected::new(matrices);
    }
}

/// The address and size of each matrix of a coming product.
#[derive(Default)]
pub(super) struct Expected([(usize, usize); MAX_PRODUCTS]);

impl Expected {
    pub fn new<'a>(matrices: impl IntoIterator<Item = &'a PackedMatrix>) -> Self {
        let mut places = matrices.into_iter().map(|matrix| (matrix.packed().as_ptr().addr(), matrix.bytes()));
        Self(std::array::from_fn(|_| places.next().unwrap_or_default()))
    }

    /// Points each helper at the start of its share of the matrices.
    pub fn announce(self, compute: &Compute, Tiling { tile_panels: runs, .. }: Tiling) {
        let total: usize = self.0.iter().map(|(_, bytes)| bytes).sum();
        for thread in 1..compute.threads() {
            let mut skip = total / compute.threads() * thread;
            for (address, bytes) in self.0 {
                if skip < bytes {
                    compute.read_ahead(thread, address + skip / runs, runs, bytes / runs);
                    break;
                }
                skip -= bytes;
            }
        }
    }
}

/// One input, in each form that the layers reading it need.
#[derive(Default)]
pub(super) struct Prepared([Vec<u32>; MAX_PRODUCTS]);

impl Prepared {
    /// Prepares `input`, on `threads` or else on the caller, and plans the product with each layer.
    pub fn plan<'a, const N: usize>(
        &'a mut self,
        (set, threads): (KernelSet, Option<&Compute>),
        input: &[f32],
        tiling: Tiling,
        layers: [Option<Affine<'a>>; N],
    ) -> [Option<Plan<'a>>; N] {
        let layouts = layers.map(|layer| Some(InputLayout::new(set, layer?.matrix, tiling)));
        let first_alike = |index: usize| layouts.iter().position(|other| *other == layouts[index]).unwrap_or(index);
        for (index, layout) in layouts.iter().enumerate().filter(|(index, _)| first_alike(*index) == *index) {
            let Some(layout) = layout else { continue };
            let records = Disjoint::new(at_least(&mut self.0[index], layout.words()));
            let row = |token: usize| &input[token * layout.cols..][..layout.cols];
            // SAFETY: each piece comes once.
            let prepare = |piece: usize| unsafe { layout.prepare(set, &row, piece, &records) };
            match threads {
                Some(threads) => threads.for_each(layout.pieces(), prepare),
                None => (0..layout.pieces()).for_each(prepare),
            }
        }
        std::array::from_fn(|index| Some(Plan::new(set, layers[index]?, tiling, &self.0[first_alike(index)])))
    }
}

/// The first `len` elements of `buffer`, which grows if it must.
pub(super) fn at_least<T: Copy + Default>(buffer: &mut Vec<T>, len: usize) -> &mut [T] {
    if buffer.len() < len {
        // What experts need varies with the routing, so there is room to spare. The system supplies zeroed pages only
        // once they are written, and then to all threads at once.
        *buffer = vec![T::default(); 2 * len];
    }
    &mut buffer[..len]
}
