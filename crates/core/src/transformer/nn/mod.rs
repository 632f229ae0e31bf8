//! The layers of a language model one by one, as functions of [`DenseTensor`]s. They check shapes and call the models'
//! own kernels on [`Compute::shared`]. Weights are `[in, out]`.

mod attention;
mod feed_forward;
mod rotary;
mod tensor_file;
mod weight;

pub use attention::{AttentionMask, MultiHeadAttention};
pub use feed_forward::FeedForward;
pub use rotary::RotaryEmbedding;
pub use tensor_file::{load_safetensors, save_safetensors};
pub use weight::Weight;

use super::layers::{Norm, NormKind};
use super::memory::ensure_fits;
use crate::tensor::{Compute, DenseTensor, Storage};
use crate::{Result, ensure};

/// Refuses `what` if it would pass the memory limit: the system would grant the memory, and kill the process when it
/// is touched. Small sizes pass without the cost of reading that limit.
pub fn check_memory(what: &str, bytes: u128) -> Result<()> {
    const SMALL_BYTES: u128 = 64 << 20;
    if bytes <= SMALL_BYTES { Ok(()) } else { ensure_fits(bytes.try_into().unwrap_or(u64::MAX), what) }
}

/// Refuses an input whose last axis is not the first of a weight of shape `weight`.
fn check_input(operation: &str, input: &[usize], weight: &[usize]) -> Result<()> {
    ensure!(
        input.last() == weight.first(),
        InvalidArgument,
        "{operation}: an input of shape {input:?} does not fit a weight of shape {weight:?}"
    );
    Ok(())
}

/// RMSNorm or LayerNorm over the last axis.
#[derive(Clone, Debug)]
pub struct Normalization(Norm);

impl Normalization {
    /// `weight` and `bias` are vectors as long as that axis.
    pub fn new<S: Storage>(
        kind: NormKind,
        weight: &DenseTensor<S>,
        bias: Option<&DenseTensor<S>>,
        eps: f32,
    ) -> Result<Self> {
        let (name, shape) = (Self::name(kind), weight.shape());
        ensure!(matches!(shape, [(1..)]), InvalidArgument, "{name}: the weight must be a vector, got shape {shape:?}");
        if let Some(bias) = bias.map(DenseTensor::shape) {
            ensure!(
                bias == shape,
                InvalidArgument,
                "{name}: a bias of shape {bias:?} does not fit a weight of {shape:?}"
            );
        }
        Ok(Self(Norm { kind, weight: weight.data().to_vec(), bias: bias.map(|bias| bias.data().to_vec()), eps }))
    }

    /// Normalizes each row of `x`.
    pub fn forward<S: Storage>(&self, x: &DenseTensor<S>) -> Result<DenseTensor<S>> {
        let (Self(norm), compute, input) = (self, Compute::shared()?, x.data());
        let (name, width) = (Self::name(norm.kind), norm.weight.len());
        check_input(name, x.shape(), &[width])?;
        x.derive(name, x.shape().to_vec(), |out| {
            compute.for_each_row([(out, width)], |row, [out]| {
                norm.apply(compute.kernels(), &input[row * width..][..width], out);
            });
            Ok(())
        })
    }

    fn name(kind: NormKind) -> &'static str {
        match kind {
            NormKind::Rms => "RMSNorm",
            NormKind::Layer => "LayerNorm",
        }
    }
}
