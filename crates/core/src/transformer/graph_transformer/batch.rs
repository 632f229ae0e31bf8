//! Graphs joined into one, in the arrays that the edge kernel reads.

use super::GraphTransformerConfig;
use crate::graph::{Direction, Graph};
use crate::tensor::dense::zeros;
use crate::tensor::kernels::LANES;
use crate::{Result, ensure};

/// The incoming edges of all nodes. See `EdgeAttention` for the fields.
pub(super) struct Edges {
    pub offsets: Vec<u32>,
    pub sources: Vec<u32>,
    pub features: Vec<f32>,
}

/// The nodes, and the edges with each undirected one counted twice. Refuses graphs that do not fit the model.
pub(super) fn measure(config: &GraphTransformerConfig, graphs: &[&Graph]) -> Result<(usize, usize)> {
    let (mut nodes, mut edges) = (0, 0);
    for (index, graph) in graphs.iter().enumerate() {
        for (kind, count, found, expected) in [
            ("node", graph.node_count(), graph.feature_dim(), Some(config.input_dim)),
            ("edge", graph.edge_count(), graph.edge_dim(), config.edge_dim),
        ] {
            let expected = expected.unwrap_or(found);
            ensure!(
                count == 0 || found == expected,
                InvalidArgument,
                "GraphTransformer: graph {index} has {kind} features of shape [{count}, {found}], \
                 but the model takes [{kind}s, {expected}]"
            );
        }
        nodes += graph.node_count();
        edges += graph.csr(Direction::Incoming).neighbors().len();
    }
    let limit = u32::MAX as usize;
    ensure!(nodes.max(edges) <= limit, InvalidArgument, "a batch has at most {limit} nodes, and as many edges");
    Ok((nodes, edges))
}

/// Fills `out` with the features of each graph's nodes, one graph after another.
pub(super) fn copy_features(graphs: &[&Graph], mut out: &mut [f32]) {
    for graph in graphs {
        let (own, rest) = out.split_at_mut(graph.node_count() * graph.feature_dim());
        graph.copy_features(own);
        out = rest;
    }
}

impl Edges {
    /// `count` is what [`measure`] found, and `edge_dim` is 0 for a model that reads no edge features.
    pub fn new(graphs: &[&Graph], count: usize, edge_dim: usize) -> Result<Self> {
        let (mut offsets, mut sources) = (vec![0], Vec::with_capacity(count));
        for graph in graphs {
            let (csr, first_node, first_edge) = (graph.csr(Direction::Incoming), offsets.len() - 1, sources.len());
            offsets.extend(csr.offsets()[1..].iter().map(|offset| first_edge as u32 + offset));
            sources.extend(csr.neighbors().iter().map(|source| first_node as u32 + source));
        }
        let mut features = zeros(count * edge_dim + LANES)?;
        if edge_dim > 0 {
            let edges = graphs.iter().flat_map(|graph| graph.csr_features(Direction::Incoming));
            for (out, values) in features.chunks_exact_mut(edge_dim).zip(edges) {
                out.iter_mut().zip(values).for_each(|(out, &value)| *out = value as f32);
            }
        }
        Ok(Self { offsets, sources, features })
    }
}
