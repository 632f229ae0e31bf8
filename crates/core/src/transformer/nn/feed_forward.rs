use super::{Weight, check_input};
use crate::tensor::{Activation, Compute, DenseTensor, FeedForwardLayers, MatmulScratch, Storage};
use crate::{Result, ensure};

/// `down(activation(gate(x)) * up(x))`, or `down(activation(up(x)))` without a gate.
#[derive(Clone)]
pub struct FeedForward {
    activation: Activation,
    gate: Option<Weight>,
    up: Weight,
    down: Weight,
}

impl FeedForward {
    /// `gate` and `up` are `[in, hidden]`, and `down` is `[hidden, out]`.
    pub fn new(activation: Activation, gate: Option<Weight>, up: Weight, down: Weight) -> Result<Self> {
        let (up_shape, down_shape) = (up.shape(), down.shape());
        let gate_shape = gate.as_ref().map_or(up_shape, Weight::shape);
        ensure!(gate_shape == up_shape, InvalidArgument, "FeedForward: gate is {gate_shape:?} but up is {up_shape:?}");
        ensure!(
            up_shape[1] == down_shape[0],
            InvalidArgument,
            "FeedForward: up is {up_shape:?} and down is {down_shape:?}, but they must be [in, hidden] and [hidden, out]"
        );
        Ok(Self { activation, gate, up, down })
    }

    /// Llama's block: a gate with SiLU.
    pub fn swiglu(gate: Weight, up: Weight, down: Weight) -> Result<Self> {
        Self::new(Activation::Silu, Some(gate), up, down)
    }

    /// Maps `[..., in]` to `[..., out]`.
    pub fn forward<S: Storage>(&self, x: &DenseTensor<S>) -> Result<DenseTensor<S>> {
        check_input("FeedForward", x.shape(), &self.up.shape())?;
        let compute = Compute::shared()?;
        let (gate, up, down) = (self.gate.as_ref().map(Weight::affine), self.up.affine(), self.down.affine());
        x.derive("FeedForward", x.shape_ending_in(self.down.shape()[1]), |out| {
            let layers = FeedForwardLayers { gate, up, down, activation: self.activation };
            compute.feed_forward(x.data(), layers, out, &mut MatmulScratch::default());
            Ok(())
        })
    }
}
