//! The graph transformer.

use std::path::Path;
use std::sync::Arc;

use napi::Env;
use napi::bindgen_prelude::{ObjectFinalize, PromiseRaw};
use napi_derive::napi;
use tokenloom_core::Result;
use tokenloom_core::tensor::{Compute, Reduction};
use tokenloom_core::transformer::graph_transformer::{GraphTransformer, GraphTransformerConfig};

use super::NativeGraph;
use crate::boundary::{guarded, in_background};
use crate::nn::values::{RawTensor, ReportedBytes, named};

/// The sizes of [`GraphTransformerConfig`].
#[napi(object)]
#[allow(missing_docs)]
pub struct NativeGraphShape {
    pub input_dim: f64,
    pub hidden_dim: f64,
    pub output_dim: f64,
    pub num_layers: f64,
    pub num_heads: f64,
    pub edge_dim: Option<f64>,
}

/// What a graph transformer is, and where it runs.
#[napi(object)]
pub struct NativeGraphInfo {
    /// Its sizes.
    pub shape: NativeGraphShape,
    /// The memory of its weights.
    pub weight_bytes: f64,
    /// The kernel set.
    pub kernel: String,
    /// Its threads.
    pub threads: u32,
}

/// A graph transformer.
#[napi(custom_finalize)]
pub struct NativeGraphTransformer {
    model: Arc<GraphTransformer>,
    reported: ReportedBytes,
}

impl ObjectFinalize for NativeGraphTransformer {
    fn finalize(mut self, env: Env) -> napi::Result<()> {
        self.reported.set(&env, 0)
    }
}

impl From<GraphTransformer> for NativeGraphTransformer {
    fn from(model: GraphTransformer) -> Self {
        Self { model: Arc::new(model), reported: ReportedBytes::default() }
    }
}

fn compute_with(threads: Option<f64>) -> Result<Compute> {
    threads.map_or_else(Compute::shared, |threads| Compute::new(Some(threads as usize)))
}

/// A model with seeded random weights.
#[napi]
pub fn random_graph_transformer(
    shape: NativeGraphShape,
    seed: f64,
    threads: Option<f64>,
) -> napi::Result<NativeGraphTransformer> {
    let NativeGraphShape { input_dim, hidden_dim, output_dim, num_layers, num_heads, edge_dim } = shape;
    let config = GraphTransformerConfig {
        output_dim: output_dim as usize,
        edge_dim: edge_dim.map(|width| width as usize),
        ..GraphTransformerConfig::new(input_dim as usize, hidden_dim as usize, num_layers as usize, num_heads as usize)
    };
    guarded(|| Ok(GraphTransformer::random(config, seed as u64, compute_with(threads)?)?.into()))
}

/// A promise of the model in a folder.
#[napi]
pub fn load_graph_transformer(
    env: &Env,
    folder: String,
    threads: Option<f64>,
) -> napi::Result<PromiseRaw<'_, NativeGraphTransformer>> {
    in_background(env, move || {
        GraphTransformer::load(Path::new(&folder), compute_with(threads)?).map(NativeGraphTransformer::from)
    })
}

#[napi]
impl NativeGraphTransformer {
    /// Describes the model, and tells the garbage collector of its weights, which a loading thread cannot.
    #[napi]
    pub fn adopt(&mut self, env: &Env) -> napi::Result<NativeGraphInfo> {
        let (config, compute, bytes) = (self.model.config(), self.model.compute(), self.model.bytes());
        self.reported.set(env, bytes)?;
        let shape = NativeGraphShape {
            input_dim: config.input_dim as f64,
            hidden_dim: config.hidden_dim as f64,
            output_dim: config.output_dim as f64,
            num_layers: config.num_layers as f64,
            num_heads: config.num_heads as f64,
            edge_dim: config.edge_dim.map(|width| width as f64),
        };
        let (kernel, threads) = (compute.kernels().name().into(), compute.threads() as u32);
        Ok(NativeGraphInfo { shape, weight_bytes: bytes as f64, kernel, threads })
    }

    /// A promise of the outputs for the graphs as they are now.
    #[napi]
    pub fn forward<'env>(
        &self,
        env: &'env Env,
        graphs: Vec<&NativeGraph>,
        pool: Option<String>,
    ) -> napi::Result<PromiseRaw<'env, RawTensor>> {
        let (model, graphs): (_, Vec<_>) =
            (Arc::clone(&self.model), graphs.iter().map(|own| Arc::clone(&own.graph)).collect());
        in_background(env, move || {
            let graphs: Vec<_> = graphs.iter().map(Arc::as_ref).collect();
            let outputs = match pool {
                Some(pool) => model.forward_pooled(&graphs, named(&Reduction::ALL, Reduction::name, &pool)?),
                None => model.forward(&graphs),
            };
            outputs.map(RawTensor::from)
        })
    }
}
