use std::sync::Arc;

use super::{check_input, check_memory};
use crate::tensor::dense::{element_count, zeros};
use crate::tensor::{Affine, Compute, DenseTensor, MatmulScratch, PackedMatrix, Quantize, Storage};
use crate::transformer::layers::Linear;
use crate::{Result, ensure, error};

/// A block's scale is an f16, and int4 makes it an eighth of the block's largest weight.
const LARGEST_QUANTIZED: f32 = 500_000.0;

/// An `[in, out]` matrix, packed for the kernels in f32 or quantized. Clones share it.
#[derive(Clone)]
pub struct Weight(Arc<Linear>);

impl Weight {
    /// Packs a copy of `matrix`.
    pub fn new(matrix: &DenseTensor<impl Storage>, quantize: Option<Quantize>) -> Result<Self> {
        let (shape, data) = (matrix.shape(), matrix.data());
        let &[inputs @ (1..), outputs @ (1..)] = shape else {
            return Err(error!(InvalidArgument, "a weight must be a matrix [in, out], got shape {shape:?}"));
        };
        if quantize.is_some() {
            let fits = data.iter().all(|value| value.abs() <= LARGEST_QUANTIZED);
            ensure!(fits, InvalidArgument, "only numbers within ±{LARGEST_QUANTIZED} can be quantized");
        }
        let weight = PackedMatrix::from_f32_transposed(&Compute::shared()?, data, outputs, inputs, quantize)?;
        Ok(Self(Arc::new(Linear { weight, bias: None })))
    }

    /// `[in, out]`.
    pub fn shape(&self) -> [usize; 2] {
        [self.0.weight.cols(), self.0.weight.rows()]
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }

    /// The values that it stands for.
    pub fn dequantize(&self) -> Result<DenseTensor> {
        let [inputs, outputs] = self.shape();
        let mut rows = DenseTensor::zeros(&[outputs, inputs])?;
        Compute::shared()?.for_each_row([(rows.data_mut(), inputs)], |index, [row]| self.0.weight.row(index, row));
        rows.transpose(0, 1)
    }

    /// Maps `[..., in]` to `[..., out]`.
    pub fn forward<S: Storage>(&self, x: &DenseTensor<S>) -> Result<DenseTensor<S>> {
        check_input("matmul", x.shape(), &self.shape())?;
        let compute = Compute::shared()?;
        x.derive("matmul", x.shape_ending_in(self.shape()[1]), |out| {
            self.project_into(&compute, x.data(), out);
            Ok(())
        })
    }

    pub(super) fn affine(&self) -> Affine<'_> {
        self.0.affine()
    }

    pub(super) fn project_into(&self, compute: &Compute, input: &[f32], out: &mut [f32]) {
        self.0.forward(compute, input, out, &mut MatmulScratch::default());
    }

    /// Multiplies one input, which is not empty, by up to three weights.
    pub(super) fn project<const N: usize>(
        compute: &Compute,
        input: &[f32],
        weights: [&Self; N],
    ) -> Result<[Vec<f32>; N]> {
        let mut outputs = [const { Vec::new() }; N];
        for (out, [inputs, width]) in outputs.iter_mut().zip(weights.map(Self::shape)) {
            let len = element_count("matmul", &[input.len() / inputs, width])?;
            check_memory("a layer's projection", (len * size_of::<f32>()) as u128)?;
            *out = zeros(len)?;
        }
        let mut products: Vec<_> =
            weights.iter().zip(&mut outputs).map(|(weight, out)| weight.0.product(out)).collect();
        compute.matmul_all(input, &mut products, &mut MatmulScratch::default());
        Ok(outputs)
    }
}
