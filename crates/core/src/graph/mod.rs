//! A directed or undirected multigraph with features on its nodes and edges, and algorithms on it.
//!
//! ```
//! use tokenloom_core::graph::Graph;
//!
//! let mut graph = Graph::directed();
//! let (a, b) = (graph.add_node(&[1.0, 0.0])?, graph.add_node(&[0.0, 1.0])?);
//! graph.add_edge(a, b, &[2.5])?;
//! assert_eq!(graph.dijkstra(a, None)?, [(a, 0.0), (b, 2.5)]);
//! # Ok::<(), tokenloom_core::Error>(())
//! ```

mod components;
mod csr;
mod dot;
mod page_rank;
mod paths;
mod slots;
mod traversal;

use std::sync::OnceLock;

pub use csr::Csr;
use csr::Views;
pub use dot::DotLabels;
pub use page_rank::PageRankOptions;
use petgraph::stable_graph::{EdgeIndex, NodeIndex, StableDiGraph};
use petgraph::visit::EdgeRef;
use slots::Slots;
pub use slots::{EdgeId, MAX_SLOTS, NodeId};

use crate::{Result, ensure, error};

/// Which edges of a node are meant. In an undirected graph, each means all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Those that start at the node.
    Outgoing,
    /// Those that end at the node.
    Incoming,
}

/// The arrays of [`Graph::from_arrays`]. Node `i` and edge `i` get the handle `i`.
#[derive(Clone, Copy, Debug)]
pub struct GraphArrays<'a> {
    /// Whether edges have a direction.
    pub directed: bool,
    /// The number of nodes.
    pub nodes: usize,
    /// `[nodes, width]`.
    pub features: &'a [f32],
    /// The node that each edge starts at.
    pub sources: &'a [u32],
    /// The node that each edge ends at.
    pub targets: &'a [u32],
    /// `[edges, width]`. Without them each edge has the weight 1.
    pub edge_features: Option<&'a [f64]>,
}

impl GraphArrays<'_> {
    /// Roughly the memory that the graph will take. An error if it is past the limits.
    pub fn graph_bytes(&self) -> Result<usize> {
        let (nodes, edges) = (self.nodes, self.sources.len());
        let within_limits = nodes.max(edges) <= MAX_SLOTS;
        ensure!(
            within_limits,
            InvalidArgument,
            "a graph has at most {MAX_SLOTS} nodes and as many edges, got {nodes} and {edges}"
        );
        let features = size_of_val(self.features) + self.edge_features.map_or(edges * size_of::<f64>(), size_of_val);
        Ok(topology_bytes(nodes, edges) + (nodes + edges) * size_of::<u32>() + features)
    }
}

fn topology_bytes(nodes: usize, edges: usize) -> usize {
    nodes * size_of::<petgraph::graph::Node<Option<()>>>() + edges * size_of::<petgraph::graph::Edge<Option<()>>>()
}

/// A graph that may have parallel edges and self-loops. All nodes have equally many features, and so have all edges;
/// an edge's weight is its only feature.
///
/// Nodes and edges are listed by slot: in the order of insertion, except that a new one fills the gap of a removed one.
/// A node's *row* is its place in that list.
#[derive(Clone, Debug)]
pub struct Graph {
    directed: bool,
    /// An undirected edge is stored once, with the direction that it was added in.
    topology: StableDiGraph<(), ()>,
    nodes: Slots<f32>,
    /// In f64, so that sums of weights are what the caller's own arithmetic gives.
    edges: Slots<f64>,
    views: OnceLock<Views>,
}

impl Graph {
    /// An empty graph whose edges have a direction.
    pub fn directed() -> Self {
        let (nodes, edges) = (Slots::new("node"), Slots::new("edge"));
        Self { directed: true, topology: StableDiGraph::default(), nodes, edges, views: OnceLock::new() }
    }

    /// An empty graph whose edges go both ways.
    pub fn undirected() -> Self {
        Self { directed: false, ..Self::directed() }
    }

    /// Builds a whole graph at once.
    pub fn from_arrays(arrays: GraphArrays) -> Result<Self> {
        arrays.graph_bytes()?;
        let GraphArrays { directed, nodes, features, sources, targets, edge_features } = arrays;
        let (edges, ends) = (sources.len(), targets.len());
        ensure!(edges == ends, InvalidArgument, "there are {edges} sources but {ends} targets");
        let node_slots = Slots::filled("node", nodes, features.to_vec())?;
        let edge_slots = Slots::filled("edge", edges, edge_features.map_or_else(|| vec![1.0; edges], <[f64]>::to_vec))?;
        ensure!(edges == 0 || edge_slots.width() > 0, InvalidArgument, "an edge needs a weight or features");
        let mut topology = StableDiGraph::with_capacity(nodes, edges);
        for _ in 0..nodes {
            topology.add_node(());
        }
        for (edge, (&source, &target)) in sources.iter().zip(targets).enumerate() {
            let exist = (source.max(target) as usize) < nodes;
            ensure!(
                exist,
                InvalidArgument,
                "edge {edge} joins nodes {source} and {target}, but there are {nodes} nodes"
            );
            topology.add_edge(source.into(), target.into(), ());
        }
        Ok(Self { directed, topology, nodes: node_slots, edges: edge_slots, views: OnceLock::new() })
    }

    /// Whether edges have a direction.
    pub fn is_directed(&self) -> bool {
        self.directed
    }

    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.topology.node_count()
    }

    /// The number of edges. An undirected edge counts once.
    pub fn edge_count(&self) -> usize {
        self.topology.edge_count()
    }

    /// The number of features of each node.
    pub fn feature_dim(&self) -> usize {
        self.nodes.width()
    }

    /// The number of features of each edge: 1 for weights.
    pub fn edge_dim(&self) -> usize {
        self.edges.width()
    }

    /// Roughly the memory that the graph takes.
    pub fn bytes(&self) -> usize {
        let (nodes, edges) = self.topology.capacity();
        topology_bytes(nodes, edges) + self.nodes.bytes() + self.edges.bytes()
    }

    /// Adds a node. The first one sets the number of features.
    pub fn add_node(&mut self, features: &[f32]) -> Result<NodeId> {
        self.nodes.make_room(self.node_count(), features)?;
        self.views.take();
        let slot = self.topology.add_node(()).index();
        Ok(NodeId(self.nodes.occupy(slot, features)))
    }

    /// Adds an edge with features, or with a weight: `&[weight]`. The first one sets the number of features.
    pub fn add_edge(&mut self, source: NodeId, target: NodeId, features: &[f64]) -> Result<EdgeId> {
        let (source, target) = (self.node_slot(source)?, self.node_slot(target)?);
        ensure!(!features.is_empty(), InvalidArgument, "an edge needs a weight or features");
        self.edges.make_room(self.edge_count(), features)?;
        self.views.take();
        let slot = self.topology.add_edge(source, target, ()).index();
        Ok(EdgeId(self.edges.occupy(slot, features)))
    }

    /// Removes a node and its edges. Their handles are refused from then on.
    pub fn remove_node(&mut self, node: NodeId) -> Result<()> {
        let slot = self.node_slot(node)?;
        for edge in self.edges_of(node, None)? {
            self.edges.vacate(slots::slot_of(edge.0));
        }
        self.nodes.vacate(slot.index());
        self.topology.remove_node(slot);
        self.views.take();
        Ok(())
    }

    /// Removes an edge, in time linear in the degrees of its ends.
    pub fn remove_edge(&mut self, edge: EdgeId) -> Result<()> {
        let slot = self.edge_slot(edge)?;
        self.edges.vacate(slot.index());
        self.topology.remove_edge(slot);
        self.views.take();
        Ok(())
    }

    /// Whether the handle is that of a node that is still there.
    pub fn has_node(&self, node: NodeId) -> bool {
        self.node_slot(node).is_ok()
    }

    /// Whether the handle is that of an edge that is still there.
    pub fn has_edge(&self, edge: EdgeId) -> bool {
        self.edge_slot(edge).is_ok()
    }

    /// The nodes, by row.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.topology.node_indices().map(|slot| self.node_id(slot))
    }

    /// The edges.
    pub fn edges(&self) -> impl Iterator<Item = EdgeId> {
        self.topology.edge_indices().map(|slot| self.edge_id(slot))
    }

    /// The source and the target of an edge.
    pub fn endpoints(&self, edge: EdgeId) -> Result<(NodeId, NodeId)> {
        let ends = self.topology.edge_endpoints(self.edge_slot(edge)?);
        let (source, target) = ends.ok_or_else(|| error!(Internal, "edge {edge} has no ends"))?;
        Ok((self.node_id(source), self.node_id(target)))
    }

    /// The features of a node.
    pub fn features(&self, node: NodeId) -> Result<&[f32]> {
        Ok(self.nodes.features(self.node_slot(node)?.index()))
    }

    /// The features of an edge.
    pub fn edge_features(&self, edge: EdgeId) -> Result<&[f64]> {
        Ok(self.edges.features(self.edge_slot(edge)?.index()))
    }

    /// Replaces the features of a node with as many others.
    pub fn set_features(&mut self, node: NodeId, features: &[f32]) -> Result<()> {
        self.nodes.replace(self.node_slot(node)?.index(), features)
    }

    /// Replaces the features of an edge with as many others.
    pub fn set_edge_features(&mut self, edge: EdgeId, features: &[f64]) -> Result<()> {
        self.edges.replace(self.edge_slot(edge)?.index(), features)
    }

    /// Copies the features of all nodes to `out`, which is `[nodes, feature_dim]`.
    pub fn copy_features(&self, out: &mut [f32]) {
        for (out, slot) in out.chunks_exact_mut(self.feature_dim().max(1)).zip(self.topology.node_indices()) {
            out.copy_from_slice(self.nodes.features(slot.index()));
        }
    }

    /// The edges of a node in one direction or in both, each once, in the order of [`Self::edges`].
    pub fn edges_of(&self, node: NodeId, direction: Option<Direction>) -> Result<Vec<EdgeId>> {
        let mut edges: Vec<_> = self.incident(self.node_slot(node)?, direction).map(|(edge, _)| edge).collect();
        edges.sort_unstable();
        edges.dedup();
        Ok(edges.into_iter().map(|slot| self.edge_id(slot)).collect())
    }

    /// The nodes at the other end of those edges, each once, by row.
    pub fn neighbors(&self, node: NodeId, direction: Option<Direction>) -> Result<Vec<NodeId>> {
        let mut nodes: Vec<_> = self.incident(self.node_slot(node)?, direction).map(|(_, other)| other).collect();
        nodes.sort_unstable();
        nodes.dedup();
        Ok(nodes.into_iter().map(|slot| self.node_id(slot)).collect())
    }

    /// The number of edge ends at a node: counting both directions, a self-loop has two.
    pub fn degree(&self, node: NodeId, direction: Option<Direction>) -> Result<usize> {
        Ok(self.incident(self.node_slot(node)?, direction).count())
    }

    /// Each edge end at a node, with the node at the other end.
    fn incident(&self, node: NodeIndex, direction: Option<Direction>) -> impl Iterator<Item = (EdgeIndex, NodeIndex)> {
        let edges = |way, unless| {
            (!self.directed || direction != Some(unless)).then(|| self.topology.edges_directed(node, way))
        };
        let outgoing = edges(petgraph::Outgoing, Direction::Incoming).into_iter().flatten();
        let incoming = edges(petgraph::Incoming, Direction::Outgoing).into_iter().flatten();
        outgoing.map(|edge| (edge.id(), edge.target())).chain(incoming.map(|edge| (edge.id(), edge.source())))
    }

    fn node_slot(&self, node: NodeId) -> Result<NodeIndex> {
        self.nodes.find(node.0, |slot| self.topology.contains_node(NodeIndex::new(slot))).map(NodeIndex::new)
    }

    fn edge_slot(&self, edge: EdgeId) -> Result<EdgeIndex> {
        self.edges.find(edge.0, |slot| self.topology.edge_weight(EdgeIndex::new(slot)).is_some()).map(EdgeIndex::new)
    }

    fn node_id(&self, slot: NodeIndex) -> NodeId {
        NodeId(self.nodes.handle(slot.index()))
    }

    fn edge_id(&self, slot: EdgeIndex) -> EdgeId {
        EdgeId(self.edges.handle(slot.index()))
    }
}
