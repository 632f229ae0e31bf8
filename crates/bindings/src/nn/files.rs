//! Safetensors files.

use std::path::Path;

use napi::Env;
use napi::bindgen_prelude::PromiseRaw;
use napi_derive::napi;
use tokenloom_core::Result;
use tokenloom_core::transformer::nn::{load_safetensors, save_safetensors};

use super::values::RawTensor;
use crate::boundary::{guarded, in_background};

/// One tensor of a file.
#[napi(object)]
pub struct NamedTensor {
    /// Its name.
    pub name: String,
    /// Its shape and values.
    pub tensor: RawTensor,
}

/// A promise of all tensors of a file.
#[napi]
pub fn read_safetensors(env: &Env, path: String) -> napi::Result<PromiseRaw<'_, Vec<NamedTensor>>> {
    in_background(env, move || {
        let tensors = load_safetensors(Path::new(&path))?.into_iter();
        Ok(tensors.map(|(name, tensor)| NamedTensor { name, tensor: tensor.into() }).collect::<Vec<_>>())
    })
}

/// Copies the tensors, and writes them in the background.
#[napi]
pub fn write_safetensors(env: &Env, path: String, tensors: Vec<NamedTensor>) -> napi::Result<PromiseRaw<'_, ()>> {
    let copy = |NamedTensor { name, tensor }| Ok((name, tensor.copied(env)?));
    let tensors = guarded(|| tensors.into_iter().map(copy).collect::<Result<Vec<_>>>())?;
    in_background(env, move || save_safetensors(Path::new(&path), &tensors))
}
