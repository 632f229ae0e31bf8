//! Describes a model without loading it.

use std::path::Path;

use napi::Env;
use napi::bindgen_prelude::PromiseRaw;
use napi_derive::napi;
use tokenloom_core::transformer::loader::{self, LoadSettings, ModelReport};
use tokenloom_core::{Result, error};

use crate::boundary::in_background;

fn settings(context_length: Option<f64>) -> LoadSettings {
    LoadSettings { context_length: context_length.map(|length| length as usize), ..LoadSettings::default() }
}

fn to_json(report: ModelReport) -> Result<String> {
    serde_json::to_string(&report).map_err(|cause| error!(Internal, "{cause}"))
}

/// A promise of the report on the model at `path`, as JSON.
#[napi]
pub fn inspect_model(
    env: &Env,
    path: String,
    context_length: Option<f64>,
    with_chat: bool,
) -> napi::Result<PromiseRaw<'_, String>> {
    in_background(env, move || {
        let inspect = if with_chat { loader::inspect_with_chat } else { loader::inspect };
        to_json(inspect(Path::new(&path), &settings(context_length))?)
    })
}

/// The same for a `LlamaConfig`, given as JSON.
#[napi]
pub fn inspect_config(env: &Env, config: String, context_length: Option<f64>) -> napi::Result<PromiseRaw<'_, String>> {
    in_background(env, move || {
        let config = serde_json::from_str(&config).map_err(|cause| error!(InvalidArgument, "config: {cause}"))?;
        to_json(loader::inspect_config(&config, &settings(context_length))?)
    })
}
