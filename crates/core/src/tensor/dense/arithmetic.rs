//! Elementwise operations.

use std::str::FromStr;

use super::shape::Broadcast;
use super::{DenseTensor, Storage, TASK_VALUES};
use crate::tensor::{Activation, Compute};
use crate::{Error, Result, error};

/// An elementwise operation on two tensors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    /// `a + b`.
    Add,
    /// `a - b`.
    Sub,
    /// `a * b`.
    Mul,
    /// `a / b`.
    Div,
}

impl Arithmetic {
    /// All four.
    pub const ALL: [Self; 4] = [Self::Add, Self::Sub, Self::Mul, Self::Div];

    /// The name of the method.
    pub fn name(self) -> &'static str {
        match self {
            Self::Add => "add",
            Self::Sub => "sub",
            Self::Mul => "mul",
            Self::Div => "div",
        }
    }

    fn apply(self, broadcast: &Broadcast, operands: [&[f32]; 2], out: &mut [f32]) -> Result<()> {
        match self {
            Self::Add => combine(broadcast, operands, out, |a, b| a + b),
            Self::Sub => combine(broadcast, operands, out, |a, b| a - b),
            Self::Mul => combine(broadcast, operands, out, |a, b| a * b),
            Self::Div => combine(broadcast, operands, out, |a, b| a / b),
        }
    }
}

impl FromStr for Activation {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "relu" => Ok(Self::Relu),
            "silu" => Ok(Self::Silu),
            "gelu" => Ok(Self::GeluErf),
            "gelu_tanh" => Ok(Self::GeluTanh),
            _ => Err(error!(InvalidArgument, "the activation must be relu, silu, gelu or gelu_tanh, got {name:?}")),
        }
    }
}

fn combine(
    broadcast: &Broadcast,
    [left, right]: [&[f32]; 2],
    out: &mut [f32],
    operation: impl Fn(f32, f32) -> f32 + Sync,
) -> Result<()> {
    let inner = broadcast.axes[0];
    Compute::shared()?.for_each_chunk(out, TASK_VALUES, |task, out| {
        let mut done = 0;
        while done < out.len() {
            // Along the innermost axis, each operand either stays put or is contiguous.
            let index = task * TASK_VALUES + done;
            let len = (inner.length - index % inner.length).min(out.len() - done);
            let [a, b] = broadcast.sources(index);
            let run = out[done..done + len].iter_mut();
            match inner.strides {
                [0, _] => run.zip(&right[b..]).for_each(|(out, b)| *out = operation(left[a], *b)),
                [_, 0] => run.zip(&left[a..]).for_each(|(out, a)| *out = operation(*a, right[b])),
                _ => run.zip(left[a..].iter().zip(&right[b..])).for_each(|(out, (a, b))| *out = operation(*a, *b)),
            }
            done += len;
        }
    });
    Ok(())
}

impl<S: Storage> DenseTensor<S> {
    /// Applies `operation` elementwise. Shapes broadcast as in NumPy.
    pub fn arithmetic(&self, operation: Arithmetic, other: &DenseTensor<impl Storage>) -> Result<Self> {
        let (name, left, right) = (operation.name(), self.shape(), other.shape());
        let broadcast = Broadcast::new([left, right])
            .ok_or_else(|| error!(InvalidArgument, "{name}: shapes {left:?} and {right:?} do not broadcast"))?;
        self.derive(name, broadcast.shape.clone(), |out| operation.apply(&broadcast, [self.data(), other.data()], out))
    }

    /// The elementwise sum.
    pub fn add(&self, other: &DenseTensor<impl Storage>) -> Result<Self> {
        self.arithmetic(Arithmetic::Add, other)
    }

    /// The elementwise difference.
    pub fn sub(&self, other: &DenseTensor<impl Storage>) -> Result<Self> {
        self.arithmetic(Arithmetic::Sub, other)
    }

    /// The elementwise product.
    pub fn mul(&self, other: &DenseTensor<impl Storage>) -> Result<Self> {
        self.arithmetic(Arithmetic::Mul, other)
    }

    /// The elementwise quotient.
    pub fn div(&self, other: &DenseTensor<impl Storage>) -> Result<Self> {
        self.arithmetic(Arithmetic::Div, other)
    }

    /// Applies `activation` to each value.
    pub fn activate(&self, activation: Activation) -> Result<Self> {
        let (compute, data) = (Compute::shared()?, self.data());
        self.derive("activate", self.shape.clone(), |out| {
            compute.for_each_chunk(out, TASK_VALUES, |task, out| {
                out.copy_from_slice(&data[task * TASK_VALUES..][..out.len()]);
                compute.kernels().activate(activation, out);
            });
            Ok(())
        })
    }
}
