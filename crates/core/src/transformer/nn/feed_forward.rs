use super::{Weight, check_input};
use crate::tensor::{Activation, Compute, DenseTensor, Storage};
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
        let (compute, [width, outputs]) = (Compute::shared()?, self.down.shape());
        let kernels = compute.kernels();
        x.derive("FeedForward", x.shape_ending_in(outputs), |out| {
            let hidden = if let Some(gate) = &self.gate {
                let [mut gate, mut up] = Weight::project(&compute, x.data(), [gate, &self.up])?;
                compute.for_each_row([(&mut gate[..], width), (&mut up[..], width)], |_, [gate, up]| {
                    kernels.activate_gated(self.activation, gate, up);
                });
                gate
            } else {
                let [mut up] = Weight::project(&compute, x.data(), [&self.up])?;
                compute.for_each_row([(&mut up[..], width)], |_, [up]| kernels.activate(self.activation, up));
                up
            };
            self.down.project_into(&compute, &hidden, out);
            Ok(())
        })
    }
}
