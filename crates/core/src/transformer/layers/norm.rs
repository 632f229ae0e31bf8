use crate::tensor::KernelSet;

/// How a [`Norm`] normalizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NormKind {
    /// Divides by the root mean square.
    Rms,
    /// Subtracts the mean and divides by the standard deviation.
    Layer,
}

/// RMSNorm or LayerNorm over one row.
#[derive(Clone, Debug)]
pub struct Norm {
    /// Which of the two.
    pub kind: NormKind,
    /// Multiplies the normalized row. Gemma's offset of 1 is already in it.
    pub weight: Vec<f32>,
    /// Added last; LayerNorm only.
    pub bias: Option<Vec<f32>>,
    /// Added to the variance, inside the root.
    pub eps: f32,
}

impl Norm {
    /// Normalizes `row` into `out`.
    pub fn apply(&self, kernels: KernelSet, row: &[f32], out: &mut [f32]) {
        out.copy_from_slice(row);
        self.apply_in_place(kernels, out);
    }

    /// Normalizes `row` where it is.
    pub fn apply_in_place(&self, kernels: KernelSet, row: &mut [f32]) {
        kernels.normalize(row, self.kind == NormKind::Layer, &self.weight, self.bias.as_deref(), self.eps);
    }

    /// The memory that the layer takes.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.weight[..]) + self.bias.as_deref().map_or(0, size_of_val)
    }
}

/// Normalizes `row` into `out`, or copies it where there is no norm.
pub(super) fn normalize_into(kernels: KernelSet, norm: Option<&Norm>, row: &[f32], out: &mut [f32]) {
    match norm {
        Some(norm) => norm.apply(kernels, row, out),
        None => out.copy_from_slice(row),
    }
}
