use crate::tensor::{Affine, Compute, MatmulScratch, PackedMatrix, Product};

/// `y = x W^T + b`, whatever the precision of `W`.
pub struct Linear {
    /// `[outputs, inputs]`.
    pub weight: PackedMatrix,
    /// `[outputs]`.
    pub bias: Option<Vec<f32>>,
}

impl Linear {
    /// Maps `input`, `[tokens, inputs]`, to `out`, `[tokens, outputs]`.
    pub fn forward(&self, compute: &Compute, input: &[f32], out: &mut [f32], scratch: &mut MatmulScratch) {
        compute.matmul_all(input, &mut [self.product(out)], scratch);
    }

    /// This layer as a part of [`Compute::feed_forward`].
    pub fn affine(&self) -> Affine<'_> {
        Affine { matrix: &self.weight, bias: self.bias.as_deref() }
    }

    /// This layer as one of several that read the same input in [`Compute::matmul_all`].
    pub fn product<'a>(&'a self, out: &'a mut [f32]) -> Product<'a> {
        Product { matrix: &self.weight, bias: self.bias.as_deref(), out }
    }

    /// The memory that the layer takes.
    pub fn bytes(&self) -> usize {
        self.weight.bytes() + self.bias.as_deref().map_or(0, size_of_val)
    }
}
