//! LFM's gated convolution: `out(C * convolve(B * x))`, where `B`, `C` and `x` are projections of the input.

use super::convolution::Convolution;
use super::inventory::{Inventory, Part};
use super::linear::Linear;
use super::products::Opening;
use super::step::Step;
use super::weights::Id;
use crate::Result;
use crate::transformer::files::Cut;

#[derive(Clone, Copy)]
pub(crate) struct ShortConvolutionSpec {
    pub taps: usize,
    pub has_bias: bool,
}

pub(crate) struct ShortConvolution {
    /// `B`, `C` and `x`.
    inputs: [Id<Linear>; 3],
    pub convolution: Convolution,
    output: Id<Linear>,
}

impl ShortConvolutionSpec {
    pub fn declare(self, inventory: &mut Inventory) -> ShortConvolution {
        let (Self { taps, has_bias }, hidden) = (self, inventory.hidden);
        let third = |index| {
            Part::within("shortconv.in_proj", [3 * hidden, hidden], Cut::from_row(index * hidden), hidden, hidden)
        };
        let roles = ("shortconv.conv", has_bias.then_some("shortconv.conv.bias"));
        ShortConvolution {
            inputs: [0, 1, 2].map(|index| inventory.linear(third(index).bias(has_bias))),
            convolution: Convolution::declare(inventory, roles, [hidden, taps], false),
            output: inventory.linear(Part::new("shortconv.out_proj", hidden, hidden).bias(has_bias)),
        }
    }
}

impl ShortConvolution {
    pub fn opening(&self) -> Opening {
        self.inputs.map(Some)
    }

    pub fn step(&self, Step { compute, rows, spare, products, memory, .. }: &mut Step) -> Result<()> {
        let ([b, c, x], kernels) = (spare.matrices(rows.len(), [rows.input.width; 3])?, compute.kernels());
        products
            .expect([self.output])
            .project(&rows.input, [(self.inputs[0], b), (self.inputs[1], c), (self.inputs[2], x)]);
        compute.for_each_row([x.rows()], |row, [x]| kernels.multiply(x, b.row(row)));
        let mixed = b;
        memory.scan(&self.convolution, [x, &[], &[]], mixed)?;
        compute.for_each_row([mixed.rows()], |row, [mixed]| kernels.multiply(mixed, c.row(row)));
        products.closing().project(mixed, [(self.output, &mut rows.output)]);
        Ok(())
    }
}
