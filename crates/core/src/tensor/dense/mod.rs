//! A row-major f32 tensor, and operations on it that run on [`Compute::shared`].
//!
//! ```
//! use tokenloom_core::tensor::DenseTensor;
//!
//! let x = DenseTensor::new(vec![1.0, 2.0, 3.0, 4.0], &[2, 2])?;
//! assert_eq!(x.matmul(&x)?.add(&DenseTensor::full(&[2], 1.0)?)?.data(), [8.0, 11.0, 16.0, 23.0]);
//! # Ok::<(), tokenloom_core::Error>(())
//! ```

mod arithmetic;
mod layout;
mod matmul;
mod random;
mod reduce;
mod shape;

pub use arithmetic::Arithmetic;
pub use random::fill_normal;
pub use reduce::Reduction;
pub(crate) use shape::element_count;

#[cfg(doc)]
use super::Compute;
use crate::{Result, ensure, error};

/// Values in one task of an operation that does little with each.
const TASK_VALUES: usize = 1 << 15;

/// Where a tensor's values live. A result is allocated beside the operation's first operand, so a host with memory of
/// its own, such as a garbage collector, gets results without a copy.
pub trait Storage: Sized {
    /// The values.
    fn values(&self) -> &[f32];
    /// The values, for writing.
    fn values_mut(&mut self) -> &mut [f32];
    /// `len` zeros in the same kind of memory.
    fn zeros_beside(&self, len: usize) -> Result<Self>;
}

impl Storage for Vec<f32> {
    fn values(&self) -> &[f32] {
        self
    }

    fn values_mut(&mut self) -> &mut [f32] {
        self
    }

    fn zeros_beside(&self, len: usize) -> Result<Self> {
        zeros(len)
    }
}

/// `len` zeros, or an error where `vec!` would abort.
pub(crate) fn zeros(len: usize) -> Result<Vec<f32>> {
    let mut values = Vec::new();
    values.try_reserve_exact(len).map_err(|_| error!(OutOfMemory, "cannot allocate {len} values of f32"))?;
    values.resize(len, 0.0);
    Ok(values)
}

/// Values in row-major order, with a shape.
#[derive(Clone, Debug, PartialEq)]
pub struct DenseTensor<S = Vec<f32>> {
    shape: Vec<usize>,
    storage: S,
}

impl DenseTensor {
    /// A tensor of zeros.
    pub fn zeros(shape: &[usize]) -> Result<Self> {
        Self::new(zeros(element_count("zeros", shape)?)?, shape)
    }

    /// A tensor filled with `value`.
    pub fn full(shape: &[usize], value: f32) -> Result<Self> {
        let mut tensor = Self::zeros(shape)?;
        tensor.storage.fill(value);
        Ok(tensor)
    }

    /// Normally distributed values, the same for the same seed.
    pub fn randn(shape: &[usize], mean: f32, std: f32, seed: u64) -> Result<Self> {
        let mut tensor = Self::zeros(shape)?;
        fill_normal(&mut tensor.storage, mean, std, seed)?;
        Ok(tensor)
    }
}

impl<S: Storage> DenseTensor<S> {
    /// A tensor over `storage`, which must hold as many values as `shape` has.
    pub fn new(storage: S, shape: &[usize]) -> Result<Self> {
        let len = storage.values().len();
        ensure!(element_count("tensor", shape)? == len, InvalidArgument, "{len} values do not fit shape {shape:?}");
        Ok(Self { shape: shape.to_vec(), storage })
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The values in row-major order.
    pub fn data(&self) -> &[f32] {
        self.storage.values()
    }

    /// The values, for writing.
    pub fn data_mut(&mut self) -> &mut [f32] {
        self.storage.values_mut()
    }

    /// Gives up the values.
    pub fn into_storage(self) -> S {
        self.storage
    }

    /// The same values under another shape.
    pub fn reshape(self, shape: &[usize]) -> Result<Self> {
        let from = self.shape;
        Self::new(self.storage, shape).map_err(|error| error.within(format_args!("reshape of {from:?}")))
    }

    /// A copy whose values are in a `Vec`.
    pub fn to_owned_tensor(&self) -> Result<DenseTensor> {
        let mut copy = DenseTensor::zeros(&self.shape)?;
        copy.storage.copy_from_slice(self.data());
        Ok(copy)
    }

    /// The result of `operation`: a tensor of `shape`, which `write` fills unless it is empty.
    pub(crate) fn derive(
        &self,
        operation: &str,
        shape: Vec<usize>,
        write: impl FnOnce(&mut [f32]) -> Result<()>,
    ) -> Result<Self> {
        let len = element_count(operation, &shape)?;
        let mut storage = self.storage.zeros_beside(len)?;
        if len > 0 {
            write(storage.values_mut())?;
        }
        Ok(Self { shape, storage })
    }

    /// The shape with `length` in place of the last axis.
    #[cfg(feature = "transformer")]
    pub(crate) fn shape_ending_in(&self, length: usize) -> Vec<usize> {
        [&self.shape[..self.shape.len().saturating_sub(1)], &[length]].concat()
    }
}
