use std::ops::Range;

use crate::tensor::dense::zeros;
use crate::tensor::{Compute, DenseTensor, Storage};
use crate::transformer::layers::Rope;
use crate::{Result, ensure, error};

const MAX_HEAD_DIM: usize = 1 << 16;

/// Rotary positions as in `transformers`: element `i` of a head turns with element `i + head_dim / 2`.
#[derive(Clone, Debug)]
pub struct RotaryEmbedding {
    rope: Rope,
    max_positions: usize,
}

impl RotaryEmbedding {
    /// Pair `i` turns by `theta^(-2i / head_dim)` radians for each position.
    pub fn new(head_dim: usize, max_positions: usize, theta: f64) -> Result<Self> {
        let in_pairs = (2..=MAX_HEAD_DIM).contains(&head_dim) && head_dim.is_multiple_of(2);
        ensure!(in_pairs, InvalidArgument, "RoPE: headDim must be even and from 2 to {MAX_HEAD_DIM}, got {head_dim}");
        ensure!(
            (theta as f32).is_normal() && theta > 0.0,
            InvalidArgument,
            "RoPE: theta must be above 0, got {theta:?}"
        );
        Ok(Self { rope: Rope::new(head_dim, theta), max_positions })
    }

    /// The width of a head.
    pub fn head_dim(&self) -> usize {
        2 * self.rope.pairs()
    }

    /// Rotates `x`, which is `[..., seq, head_dim]`. Its first token stands at position `offset`.
    pub fn forward<S: Storage>(&self, x: &DenseTensor<S>, offset: usize) -> Result<DenseTensor<S>> {
        let (shape, head_dim) = (x.shape(), self.head_dim());
        let &[seq, _] = shape.last_chunk().filter(|[_, width]| *width == head_dim).ok_or_else(|| {
            error!(InvalidArgument, "RoPE: an input of shape {shape:?} does not fit [batch, heads, seq, {head_dim}]")
        })?;
        x.derive("RoPE", shape.to_vec(), |out| {
            out.copy_from_slice(x.data());
            self.rotate(&Compute::shared()?, offset..offset.saturating_add(seq), out, head_dim)
        })
    }

    /// Rotates each head in the rows of `data`. Rows are `width` long, and go through `positions` again and again.
    pub(super) fn rotate(
        &self,
        compute: &Compute,
        positions: Range<usize>,
        data: &mut [f32],
        width: usize,
    ) -> Result<()> {
        let (head_dim, pairs, limit) = (self.head_dim(), self.rope.pairs(), self.max_positions);
        ensure!(
            positions.end <= limit,
            ContextOverflow,
            "RoPE: {} positions are past its limit of {limit}",
            positions.end
        );
        let mut angles = zeros(positions.len() * head_dim)?;
        compute.for_each_row([(&mut angles[..], head_dim)], |token, [angles]| {
            let (cos, sin) = angles.split_at_mut(pairs);
            self.rope.angles(positions.start + token, false, cos, sin);
        });
        compute.for_each_row([(data, width)], |index, [row]| {
            let (cos, sin) = angles[index % positions.len() * head_dim..][..head_dim].split_at(pairs);
            row.chunks_exact_mut(head_dim).for_each(|head| compute.kernels().rotate(head, cos, sin));
        });
        Ok(())
    }
}
