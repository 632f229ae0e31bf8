//! Operations on tensors. The facade has resolved negative axes and indexes.

use napi::Env;
use napi::bindgen_prelude::PromiseRaw;
use napi_derive::napi;
use tokenloom_core::tensor::{Arithmetic, DenseTensor, Reduction, fill_normal};

use super::values::{RawTensor, compute, compute_in_background, compute_into, create, named};

/// Normally distributed values.
#[napi]
pub fn tensor_randn(
    env: &Env,
    #[napi(ts_arg_type = "readonly number[]")] shape: Vec<u32>,
    mean: f64,
    std: f64,
    seed: f64,
) -> napi::Result<RawTensor> {
    let shape: Vec<_> = shape.into_iter().map(|length| length as usize).collect();
    create(env, &shape, |out| fill_normal(out, mean as f32, std as f32, seed as u64))
}

/// `add`, `sub`, `mul` or `div`.
#[napi]
pub fn tensor_arithmetic(env: &Env, operation: String, left: RawTensor, right: RawTensor) -> napi::Result<RawTensor> {
    compute(env, [left, right], |x| x[0].arithmetic(named(&Arithmetic::ALL, Arithmetic::name, &operation)?, &x[1]))
}

/// The batched matrix product.
#[napi]
pub fn tensor_matmul(env: &Env, left: RawTensor, right: RawTensor) -> napi::Result<RawTensor> {
    compute(env, [left, right], |x| x[0].matmul(&x[1]))
}

/// A promise of the batched matrix product.
#[napi]
pub fn tensor_matmul_async(env: &Env, left: RawTensor, right: RawTensor) -> napi::Result<PromiseRaw<'_, RawTensor>> {
    compute_in_background(env, [left, right], |x| x[0].matmul(&x[1]))
}

/// Swaps two axes.
#[napi]
pub fn tensor_transpose(env: &Env, tensor: RawTensor, first: u32, second: u32) -> napi::Result<RawTensor> {
    compute(env, [tensor], |x| x[0].transpose(first as usize, second as usize))
}

/// Copies a range of one axis.
#[napi]
pub fn tensor_slice(env: &Env, tensor: RawTensor, axis: u32, start: u32, end: u32) -> napi::Result<RawTensor> {
    compute(env, [tensor], |x| x[0].slice(axis as usize, start as usize..end as usize))
}

/// Joins tensors along an axis.
#[napi]
pub fn tensor_concat(
    env: &Env,
    #[napi(ts_arg_type = "readonly RawTensor[]")] tensors: Vec<RawTensor>,
    axis: u32,
) -> napi::Result<RawTensor> {
    compute(env, tensors, |x| DenseTensor::concat(&x.iter().collect::<Vec<_>>(), axis as usize))
}

/// `softmax`, or a reduction.
#[napi]
pub fn tensor_along_axis(env: &Env, operation: String, tensor: RawTensor, axis: u32) -> napi::Result<RawTensor> {
    compute(env, [tensor], |x| match operation.as_str() {
        "softmax" => x[0].softmax(axis as usize),
        reduction => x[0].reduce(named(&Reduction::ALL, Reduction::name, reduction)?, axis as usize),
    })
}

/// Softmax, written to `out`.
#[napi]
pub fn tensor_softmax_into(env: &Env, out: RawTensor, tensor: RawTensor, axis: u32) -> napi::Result<()> {
    compute_into(env, out, false, [tensor], |x| x[0].softmax(axis as usize))
}

/// Applies an activation function.
#[napi]
pub fn tensor_activate(env: &Env, activation: String, tensor: RawTensor) -> napi::Result<RawTensor> {
    compute(env, [tensor], |x| x[0].activate(activation.parse()?))
}
