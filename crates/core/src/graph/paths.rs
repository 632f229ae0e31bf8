//! Shortest paths.

use petgraph::algo::dijkstra;
use petgraph::stable_graph::EdgeIndex;
use petgraph::visit::{EdgeRef, UndirectedAdaptor};

use super::traversal::breadth_first;
use super::{Direction, Graph, NodeId};
use crate::{Result, ensure, error};

impl Graph {
    /// The distance from `source` to each node that it reaches, by row. Where edges have several features,
    /// `weight_feature` says which is the weight. A negative weight anywhere in the graph is an error.
    pub fn dijkstra(&self, source: NodeId, weight_feature: Option<usize>) -> Result<Vec<(NodeId, f64)>> {
        let distances = self.distances(source, &self.weights("Dijkstra", weight_feature)?)?;
        Ok(self.nodes().zip(distances).filter(|(_, distance)| distance.is_finite()).collect())
    }

    /// The nodes of a shortest path, both ends included, and its length. `None` if there is no path.
    pub fn shortest_path(
        &self,
        source: NodeId,
        target: NodeId,
        weight_feature: Option<usize>,
    ) -> Result<Option<(Vec<NodeId>, f64)>> {
        let (weight, end) = (self.weights("Dijkstra", weight_feature)?, self.row_of(target)?);
        let (distances, csr) = (self.distances(source, &weight)?, self.csr(Direction::Outgoing));
        // petgraph keeps no predecessors, but the edges of shortest paths are those whose sum it kept, bit for bit.
        let reached = breadth_first(csr, self.row_of(source)?, |row, entry| {
            distances[row] + weight(csr.edge_slot(entry)) == distances[csr.neighbors()[entry] as usize]
        });
        let last = reached.iter().position(|&(row, _)| row as usize == end);
        let places = std::iter::successors(last, |&place| (place > 0).then(|| reached[place].1 as usize));
        let mut path: Vec<_> = places.map(|place| self.views().nodes[reached[place].0 as usize]).collect();
        path.reverse();
        Ok(last.map(|_| (path, distances[end])))
    }

    /// By row; infinite where `source` does not reach.
    fn distances(&self, source: NodeId, weight: &impl Fn(EdgeIndex) -> f64) -> Result<Vec<f64>> {
        let source = self.node_slot(source)?;
        let reached = if self.directed {
            dijkstra(&self.topology, source, None, |edge| weight(edge.id()))
        } else {
            dijkstra(UndirectedAdaptor(&self.topology), source, None, |edge| weight(edge.id()))
        };
        let mut distances = vec![f64::INFINITY; self.node_count()];
        for (slot, distance) in reached {
            distances[self.views().row(slot)] = distance;
        }
        Ok(distances)
    }

    /// The weight of each edge, once all are known not to be negative.
    pub(super) fn weights(&self, algorithm: &str, feature: Option<usize>) -> Result<impl Fn(EdgeIndex) -> f64> {
        let width = self.edge_dim();
        ensure!(
            self.edge_count() == 0 || feature.map_or(width == 1, |feature| feature < width),
            InvalidArgument,
            "{algorithm}: edges have {width} features, so weightFeature must be an index below {width}"
        );
        let weight = move |edge: EdgeIndex| self.edges.features(edge.index())[feature.unwrap_or(0)];
        match self.topology.edge_indices().find(|&edge| weight(edge) < 0.0) {
            Some(edge) => {
                let (edge, weight) = (self.edge_id(edge), weight(edge));
                let (source, target) = self.endpoints(edge)?;
                let place = format!("edge {edge}, from node {source} to node {target},");
                Err(error!(InvalidArgument, "{algorithm}: {place} has the negative weight {weight}"))
            }
            None => Ok(weight),
        }
    }
}
