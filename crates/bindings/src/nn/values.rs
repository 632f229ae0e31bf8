//! How tensors cross the boundary.
//!
//! A synchronous call reads JavaScript's arrays in place and writes into a new one. Memory that Rust handed over would
//! be freed only when the event loop turns, so a long loop of tensor operations would pile it up.

use std::cell::Cell;
use std::ops::Range;

use napi::Env;
use napi::bindgen_prelude::{Float32Array, FromNapiValue, Function, JsObjectValue, PromiseRaw};
use napi_derive::napi;
use tokenloom_core::tensor::{DenseTensor, Storage};
use tokenloom_core::transformer::nn::check_memory;
use tokenloom_core::{Result, ensure, error};

use crate::boundary::{guarded, in_background};

/// A tensor as JavaScript holds it.
#[napi(object)]
pub struct RawTensor {
    /// The length of each axis.
    #[napi(ts_type = "readonly number[]")]
    pub shape: Vec<u32>,
    /// The values in row-major order.
    pub data: Float32Array,
}

fn check_fits(len: usize) -> Result<()> {
    check_memory("the resulting tensor", len as u128 * size_of::<f32>() as u128)
}

/// Calls the global constructor `name`, which throws where Node-API's own allocation would abort.
pub(crate) fn new_typed_array<Array: FromNapiValue>(env: &Env, name: &str, len: usize) -> Result<Array> {
    let construct = || {
        let constructor: Function<f64, ()> = env.get_global()?.get_named_property_unchecked(name)?;
        Array::from_unknown(constructor.new_instance(len as f64)?)
    };
    construct().map_err(|cause: napi::Error| error!(OutOfMemory, "cannot allocate {len} values: {}", cause.reason))
}

/// Values that the garbage collector owns, for the length of one synchronous call.
pub(crate) struct Collected<'env> {
    env: &'env Env,
    array: Float32Array,
    /// The caller's array for the result, which the first allocation of its length takes.
    spare: Cell<Option<Float32Array>>,
}

impl<'env> Collected<'env> {
    fn new(env: &'env Env, array: Float32Array) -> Self {
        Self { env, array, spare: Cell::new(None) }
    }

    fn zeros(env: &'env Env, len: usize) -> Result<Self> {
        check_fits(len)?;
        Ok(Self::new(env, new_typed_array(env, "Float32Array", len)?))
    }
}

impl Storage for Collected<'_> {
    fn values(&self) -> &[f32] {
        &self.array
    }

    #[allow(unsafe_code, reason = "writes into a JavaScript array")]
    fn values_mut(&mut self) -> &mut [f32] {
        // SAFETY: only results are written. They come from `zeros`, which no script has seen yet, or are an array
        // that `compute_into` has found to overlap no input.
        unsafe { self.array.as_mut() }
    }

    fn zeros_beside(&self, len: usize) -> Result<Self> {
        match self.spare.take() {
            Some(array) if array.len() == len => Ok(Self::new(self.env, array)),
            other => {
                self.spare.set(other);
                Self::zeros(self.env, len)
            }
        }
    }
}

/// A copy that may leave the JavaScript thread.
pub(crate) struct Copied(Vec<f32>);

impl Storage for Copied {
    fn values(&self) -> &[f32] {
        &self.0
    }

    fn values_mut(&mut self) -> &mut [f32] {
        &mut self.0
    }

    fn zeros_beside(&self, len: usize) -> Result<Self> {
        check_fits(len)?;
        self.0.zeros_beside(len).map(Self)
    }
}

impl RawTensor {
    fn new<S: Storage>(tensor: DenseTensor<S>, array: impl FnOnce(S) -> Float32Array) -> Self {
        let shape = tensor.shape().iter().map(|&length| length as u32).collect();
        Self { shape, data: array(tensor.into_storage()) }
    }

    pub(crate) fn in_place(self, env: &Env) -> Result<DenseTensor<Collected<'_>>> {
        let shape: Vec<_> = self.shape.iter().map(|&length| length as usize).collect();
        DenseTensor::new(Collected::new(env, self.data), &shape)
    }

    pub(crate) fn copied(self, env: &Env) -> Result<DenseTensor<Copied>> {
        let tensor = self.in_place(env)?;
        DenseTensor::new(Copied(tensor.to_owned_tensor()?.into_storage()), tensor.shape())
    }
}

impl From<DenseTensor> for RawTensor {
    fn from(tensor: DenseTensor) -> Self {
        Self::new(tensor, Float32Array::new)
    }
}

/// A new tensor, which `fill` writes.
pub(crate) fn create(
    env: &Env,
    shape: &[usize],
    fill: impl FnOnce(&mut [f32]) -> Result<()>,
) -> napi::Result<RawTensor> {
    compute(env, [], |_| {
        let len = shape.iter().copied().fold(1, usize::saturating_mul);
        let mut tensor = DenseTensor::new(Collected::zeros(env, len)?, shape)?;
        fill(tensor.data_mut())?;
        Ok(tensor)
    })
}

/// Computes a tensor from others on this thread.
pub(crate) fn compute<'env>(
    env: &'env Env,
    inputs: impl IntoIterator<Item = RawTensor>,
    work: impl FnOnce(&[DenseTensor<Collected<'env>>]) -> Result<DenseTensor<Collected<'env>>>,
) -> napi::Result<RawTensor> {
    guarded(|| {
        let inputs = inputs.into_iter().map(|input| input.in_place(env)).collect::<Result<Vec<_>>>()?;
        Ok(RawTensor::new(work(&inputs)?, |values| values.array))
    })
}

/// Like [`compute`], but into the caller's tensor. A new array costs more than a norm or a softmax that fills it.
/// Those two write every value before they read it, and so do not need `out` to be `cleared` first.
pub(crate) fn compute_into<'env>(
    env: &'env Env,
    out: RawTensor,
    cleared: bool,
    inputs: impl IntoIterator<Item = RawTensor>,
    work: impl FnOnce(&[DenseTensor<Collected<'env>>]) -> Result<DenseTensor<Collected<'env>>>,
) -> napi::Result<()> {
    guarded(|| {
        let mut out = out.in_place(env)?;
        let (shape, place) = (out.shape().to_vec(), out.data().as_ptr_range());
        let inputs = inputs.into_iter().map(|input| input.in_place(env)).collect::<Result<Vec<_>>>()?;
        let is_apart = |read: Range<*const f32>| read.end <= place.start || place.end <= read.start;
        let all_apart = inputs.iter().all(|input| is_apart(input.data().as_ptr_range()));
        ensure!(all_apart, InvalidArgument, "the output shares its data with an input");
        if cleared {
            out.data_mut().fill(0.0);
        }
        let mut spare = Some(out.into_storage().array);
        let lend = |input: DenseTensor<Collected<'env>>| {
            let shape = input.shape().to_vec();
            DenseTensor::new(Collected { spare: Cell::new(spare.take()), ..input.into_storage() }, &shape)
        };
        let result = work(&inputs.into_iter().map(lend).collect::<Result<Vec<_>>>()?)?;
        let got = result.shape();
        ensure!(got == shape, InvalidArgument, "a result of shape {got:?} does not fit an output of shape {shape:?}");
        let is_there = result.data().is_empty() || result.data().as_ptr_range() == place;
        ensure!(is_there, Internal, "the result was not written to the output");
        Ok(())
    })
}

/// Computes a tensor from copies of others on a thread of its own.
pub(crate) fn compute_in_background(
    env: &Env,
    inputs: impl IntoIterator<Item = RawTensor>,
    work: impl FnOnce(&[DenseTensor<Copied>]) -> Result<DenseTensor<Copied>> + Send + 'static,
) -> napi::Result<PromiseRaw<'_, RawTensor>> {
    let inputs = guarded(|| inputs.into_iter().map(|input| input.copied(env)).collect::<Result<Vec<_>>>())?;
    in_background(env, move || Ok(RawTensor::new(work(&inputs)?, |values| Float32Array::new(values.0))))
}

/// The native memory of one object that the garbage collector has been told of.
#[derive(Default)]
pub(crate) struct ReportedBytes(usize);

impl ReportedBytes {
    pub fn new(env: &Env, bytes: usize) -> napi::Result<Self> {
        let mut reported = Self(0);
        reported.set(env, bytes)?;
        Ok(reported)
    }

    pub fn set(&mut self, env: &Env, bytes: usize) -> napi::Result<()> {
        if bytes != self.0 {
            env.adjust_external_memory(bytes as i64 - self.0 as i64)?;
            self.0 = bytes;
        }
        Ok(())
    }
}

/// The choice whose `name` is `wanted`.
pub(crate) fn named<T: Copy>(choices: &[T], name: fn(T) -> &'static str, wanted: &str) -> Result<T> {
    let found = choices.iter().copied().find(|&choice| name(choice) == wanted);
    found.ok_or_else(|| error!(InvalidArgument, "there is no operation {wanted:?}"))
}
