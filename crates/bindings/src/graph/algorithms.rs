//! The CSR view and the algorithms. Each method is that of `Graph` with the same name.

use napi::Env;
use napi::bindgen_prelude::{Float64Array, Uint32Array};
use napi_derive::napi;
use tokenloom_core::graph::{Direction, PageRankOptions};
use tokenloom_core::tensor::Compute;

use super::{NativeGraph, integers, node_array, node_handles, node_id, numbers};
use crate::boundary::guarded;

/// A copy of the CSR view.
#[napi(object)]
pub struct NativeCsr {
    /// Where each row starts.
    pub offsets: Uint32Array,
    /// The row at the other end of each entry.
    pub neighbors: Uint32Array,
    /// The handle of each entry's edge.
    pub edges: Float64Array,
}

/// Nodes, and a number for each.
#[napi(object)]
pub struct NodeValues {
    /// Handles.
    pub nodes: Float64Array,
    /// As many.
    pub values: Float64Array,
}

/// A shortest path.
#[napi(object)]
pub struct NativePath {
    /// Handles, both ends included.
    pub nodes: Vec<f64>,
    /// The sum of its weights.
    pub distance: f64,
}

/// The fields of [`PageRankOptions`] that differ from its defaults.
#[napi(object)]
#[allow(missing_docs)]
pub struct NativePageRankOptions {
    pub damping: Option<f64>,
    pub tolerance: Option<f64>,
    pub max_iterations: Option<f64>,
    pub weighted: Option<bool>,
    pub weight_feature: Option<f64>,
}

fn index(value: Option<f64>) -> Option<usize> {
    value.map(|value| value as usize)
}

#[napi]
#[allow(missing_docs)]
impl NativeGraph {
    #[napi]
    pub fn csr(&self, env: &Env, incoming: bool) -> napi::Result<NativeCsr> {
        guarded(|| {
            let direction = if incoming { Direction::Incoming } else { Direction::Outgoing };
            let csr = self.graph.csr(direction);
            let (offsets, neighbors) = (integers(env, csr.offsets())?, integers(env, csr.neighbors())?);
            let edges = numbers(env, self.graph.csr_edges(direction).map(|edge| edge.0 as f64))?;
            Ok(NativeCsr { offsets, neighbors, edges })
        })
    }

    #[napi]
    pub fn bfs(&self, env: &Env, start: f64) -> napi::Result<Float64Array> {
        guarded(|| node_array(env, self.graph.bfs(node_id(start))?))
    }

    #[napi]
    pub fn dfs(&self, env: &Env, start: f64) -> napi::Result<Float64Array> {
        guarded(|| node_array(env, self.graph.dfs(node_id(start))?))
    }

    #[napi]
    pub fn bfs_rows(&self, env: &Env, start: f64) -> napi::Result<Uint32Array> {
        guarded(|| integers(env, &self.graph.bfs_rows(node_id(start))?))
    }

    #[napi]
    pub fn dfs_rows(&self, env: &Env, start: f64) -> napi::Result<Uint32Array> {
        guarded(|| integers(env, &self.graph.dfs_rows(node_id(start))?))
    }

    #[napi]
    pub fn topological_sort(&self, env: &Env) -> napi::Result<Float64Array> {
        guarded(|| node_array(env, self.graph.topological_sort()?))
    }

    #[napi]
    pub fn dijkstra(&self, env: &Env, source: f64, weight_feature: Option<f64>) -> napi::Result<NodeValues> {
        guarded(|| {
            let reached = self.graph.dijkstra(node_id(source), index(weight_feature))?;
            let nodes = numbers(env, reached.iter().map(|(node, _)| node.0 as f64))?;
            Ok(NodeValues { nodes, values: numbers(env, reached.iter().map(|&(_, distance)| distance))? })
        })
    }

    #[napi]
    pub fn shortest_path(
        &self,
        source: f64,
        target: f64,
        weight_feature: Option<f64>,
    ) -> napi::Result<Option<NativePath>> {
        let path = guarded(|| self.graph.shortest_path(node_id(source), node_id(target), index(weight_feature)))?;
        Ok(path.map(|(nodes, distance)| NativePath { nodes: node_handles(nodes), distance }))
    }

    #[napi]
    pub fn connected_components(&self) -> napi::Result<Vec<Vec<f64>>> {
        guarded(|| Ok(self.graph.connected_components().into_iter().map(node_handles).collect()))
    }

    #[napi]
    pub fn strongly_connected_components(&self) -> napi::Result<Vec<Vec<f64>>> {
        guarded(|| Ok(self.graph.strongly_connected_components().into_iter().map(node_handles).collect()))
    }

    #[napi]
    pub fn page_rank(&self, env: &Env, options: NativePageRankOptions) -> napi::Result<Float64Array> {
        let default = PageRankOptions::default();
        let options = PageRankOptions {
            damping: options.damping.unwrap_or(default.damping),
            tolerance: options.tolerance.unwrap_or(default.tolerance),
            max_iterations: index(options.max_iterations).unwrap_or(default.max_iterations),
            weighted: options.weighted.unwrap_or(default.weighted),
            weight_feature: index(options.weight_feature),
        };
        guarded(|| numbers(env, self.graph.page_rank(&Compute::shared()?, options)?.into_iter()))
    }
}
