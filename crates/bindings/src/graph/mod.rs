//! The native side of `tokenloom/graph`. Handles cross as numbers, which the facade has checked to be integers.

pub mod algorithms;
pub mod transformer;

use std::sync::Arc;

use napi::Env;
use napi::bindgen_prelude::{Float64Array, ObjectFinalize, Uint32Array};
use napi_derive::napi;
use tokenloom_core::Result;
use tokenloom_core::graph::{Direction, DotLabels, EdgeId, Graph, GraphArrays, NodeId};
use tokenloom_core::transformer::nn::check_memory;

use crate::boundary::guarded;
use crate::nn::values::{RawTensor, ReportedBytes, create, new_typed_array};

fn node_id(handle: f64) -> NodeId {
    NodeId(handle as u64)
}

fn edge_id(handle: f64) -> EdgeId {
    EdgeId(handle as u64)
}

fn node_handles(nodes: impl IntoIterator<Item = NodeId>) -> Vec<f64> {
    nodes.into_iter().map(|node| node.0 as f64).collect()
}

fn edge_handles(edges: impl IntoIterator<Item = EdgeId>) -> Vec<f64> {
    edges.into_iter().map(|edge| edge.0 as f64).collect()
}

/// A long list as a typed array. Node-API fills a plain array by one call for each element, which takes several times
/// as long as a search of the graph.
#[allow(unsafe_code, reason = "writes into a JavaScript array")]
fn numbers(env: &Env, values: impl ExactSizeIterator<Item = f64>) -> Result<Float64Array> {
    let mut array: Float64Array = new_typed_array(env, "Float64Array", values.len())?;
    // SAFETY: the array is new, and no script has seen it yet.
    unsafe { array.as_mut() }.iter_mut().zip(values).for_each(|(out, value)| *out = value);
    Ok(array)
}

#[allow(unsafe_code, reason = "writes into a JavaScript array")]
fn integers(env: &Env, values: &[u32]) -> Result<Uint32Array> {
    let mut array: Uint32Array = new_typed_array(env, "Uint32Array", values.len())?;
    // SAFETY: the array is new, and no script has seen it yet.
    unsafe { array.as_mut() }.copy_from_slice(values);
    Ok(array)
}

fn node_array(env: &Env, nodes: Vec<NodeId>) -> Result<Float64Array> {
    numbers(env, nodes.into_iter().map(|node| node.0 as f64))
}

/// `out`, `in` or `both`.
fn direction(name: &str) -> Option<Direction> {
    match name {
        "out" => Some(Direction::Outgoing),
        "in" => Some(Direction::Incoming),
        _ => None,
    }
}

fn to_f32(values: Vec<f64>) -> Vec<f32> {
    values.into_iter().map(|value| value as f32).collect()
}

/// The sizes of a graph.
#[napi(object)]
pub struct GraphSizes {
    /// Nodes.
    pub nodes: u32,
    /// Edges.
    pub edges: u32,
    /// Features of a node.
    pub feature_dim: u32,
    /// Features of an edge.
    pub edge_dim: u32,
}

/// A graph. Work in the background shares it, and a change meanwhile goes to a copy.
#[napi(custom_finalize)]
pub struct NativeGraph {
    graph: Arc<Graph>,
    reported: ReportedBytes,
}

impl ObjectFinalize for NativeGraph {
    fn finalize(mut self, env: Env) -> napi::Result<()> {
        self.reported.set(&env, 0)
    }
}

/// See [`Graph::from_arrays`].
#[napi]
pub fn graph_from_arrays(
    env: &Env,
    directed: bool,
    nodes: f64,
    features: &[f32],
    sources: &[u32],
    targets: &[u32],
    edge_features: Option<&[f64]>,
) -> napi::Result<NativeGraph> {
    let arrays = GraphArrays { directed, nodes: nodes as usize, features, sources, targets, edge_features };
    let graph = guarded(|| {
        check_memory("the graph", arrays.graph_bytes()? as u128)?;
        Graph::from_arrays(arrays)
    })?;
    Ok(NativeGraph { reported: ReportedBytes::new(env, graph.bytes())?, graph: Arc::new(graph) })
}

// Each method is that of `Graph` with the same name.
#[napi]
#[allow(missing_docs)]
impl NativeGraph {
    fn change<T>(&mut self, env: &Env, change: impl FnOnce(&mut Graph) -> Result<T>) -> napi::Result<T> {
        let result = guarded(|| change(Arc::make_mut(&mut self.graph)))?;
        self.reported.set(env, self.graph.bytes())?;
        Ok(result)
    }

    #[napi]
    pub fn sizes(&self) -> GraphSizes {
        let graph = &self.graph;
        let [nodes, edges, feature_dim, edge_dim] =
            [graph.node_count(), graph.edge_count(), graph.feature_dim(), graph.edge_dim()].map(|size| size as u32);
        GraphSizes { nodes, edges, feature_dim, edge_dim }
    }

    #[napi]
    pub fn add_node(
        &mut self,
        env: &Env,
        #[napi(ts_arg_type = "readonly number[]")] features: Vec<f64>,
    ) -> napi::Result<f64> {
        self.change(env, |graph| Ok(graph.add_node(&to_f32(features))?.0 as f64))
    }

    #[napi]
    pub fn add_edge(
        &mut self,
        env: &Env,
        source: f64,
        target: f64,
        #[napi(ts_arg_type = "readonly number[]")] features: Vec<f64>,
    ) -> napi::Result<f64> {
        self.change(env, |graph| Ok(graph.add_edge(node_id(source), node_id(target), &features)?.0 as f64))
    }

    #[napi]
    pub fn remove_node(&mut self, env: &Env, node: f64) -> napi::Result<()> {
        self.change(env, |graph| graph.remove_node(node_id(node)))
    }

    #[napi]
    pub fn remove_edge(&mut self, env: &Env, edge: f64) -> napi::Result<()> {
        self.change(env, |graph| graph.remove_edge(edge_id(edge)))
    }

    #[napi]
    pub fn set_features(
        &mut self,
        env: &Env,
        node: f64,
        #[napi(ts_arg_type = "readonly number[]")] features: Vec<f64>,
    ) -> napi::Result<()> {
        self.change(env, |graph| graph.set_features(node_id(node), &to_f32(features)))
    }

    #[napi]
    pub fn set_edge_features(
        &mut self,
        env: &Env,
        edge: f64,
        #[napi(ts_arg_type = "readonly number[]")] features: Vec<f64>,
    ) -> napi::Result<()> {
        self.change(env, |graph| graph.set_edge_features(edge_id(edge), &features))
    }

    #[napi]
    pub fn has_node(&self, node: f64) -> napi::Result<bool> {
        guarded(|| Ok(self.graph.has_node(node_id(node))))
    }

    #[napi]
    pub fn has_edge(&self, edge: f64) -> napi::Result<bool> {
        guarded(|| Ok(self.graph.has_edge(edge_id(edge))))
    }

    #[napi]
    pub fn nodes(&self, env: &Env) -> napi::Result<Float64Array> {
        guarded(|| node_array(env, self.graph.nodes().collect()))
    }

    #[napi]
    pub fn edges(&self, env: &Env) -> napi::Result<Float64Array> {
        guarded(|| numbers(env, edge_handles(self.graph.edges()).into_iter()))
    }

    #[napi(ts_return_type = "[number, number]")]
    pub fn endpoints(&self, edge: f64) -> napi::Result<Vec<f64>> {
        guarded(|| self.graph.endpoints(edge_id(edge)).map(|(source, target)| node_handles([source, target])))
    }

    #[napi]
    pub fn features(&self, node: f64) -> napi::Result<Vec<f32>> {
        guarded(|| self.graph.features(node_id(node)).map(<[f32]>::to_vec))
    }

    #[napi]
    pub fn edge_features(&self, edge: f64) -> napi::Result<Vec<f64>> {
        guarded(|| self.graph.edge_features(edge_id(edge)).map(<[f64]>::to_vec))
    }

    #[napi]
    pub fn copy_features(&self, env: &Env) -> napi::Result<RawTensor> {
        create(env, &[self.graph.node_count(), self.graph.feature_dim()], |out| {
            self.graph.copy_features(out);
            Ok(())
        })
    }

    #[napi]
    pub fn row_of(&self, node: f64) -> napi::Result<u32> {
        guarded(|| Ok(self.graph.row_of(node_id(node))? as u32))
    }

    #[napi]
    pub fn edges_of(&self, node: f64, way: String) -> napi::Result<Vec<f64>> {
        guarded(|| self.graph.edges_of(node_id(node), direction(&way)).map(edge_handles))
    }

    #[napi]
    pub fn neighbors(&self, node: f64, way: String) -> napi::Result<Vec<f64>> {
        guarded(|| self.graph.neighbors(node_id(node), direction(&way)).map(node_handles))
    }

    #[napi]
    pub fn degree(&self, node: f64, way: String) -> napi::Result<u32> {
        guarded(|| Ok(self.graph.degree(node_id(node), direction(&way))? as u32))
    }

    #[napi]
    pub fn to_dot(&self, nodes: Vec<Option<String>>, edges: Vec<Option<String>>) -> napi::Result<String> {
        guarded(|| Ok(self.graph.to_dot(DotLabels { nodes: &nodes, edges: &edges })))
    }
}
