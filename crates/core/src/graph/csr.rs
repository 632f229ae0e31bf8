//! The graph in compressed sparse rows, built on first use and kept until the graph changes.

use std::ops::Range;
use std::sync::OnceLock;

use petgraph::stable_graph::{EdgeIndex, NodeIndex};
use petgraph::visit::{EdgeRef, IntoEdgeReferences, NodeIndexable};

use super::{Direction, EdgeId, Graph, NodeId};
use crate::Result;

/// The edges of each node, side by side. Nodes are named by row. An undirected edge is listed at both of its ends, and
/// a self-loop once.
#[derive(Clone, Debug)]
pub struct Csr {
    offsets: Vec<u32>,
    neighbors: Vec<u32>,
    edge_slots: Vec<u32>,
}

impl Csr {
    /// Where each row's entries start, and last the number of entries.
    pub fn offsets(&self) -> &[u32] {
        &self.offsets
    }

    /// For each entry, the row at the other end of its edge.
    pub fn neighbors(&self) -> &[u32] {
        &self.neighbors
    }

    /// The entries of a row, in the order of [`Graph::edges`].
    pub fn entries(&self, row: usize) -> Range<usize> {
        self.offsets[row] as usize..self.offsets[row + 1] as usize
    }

    pub(super) fn edge_slot(&self, entry: usize) -> EdgeIndex {
        self.edge_slots[entry].into()
    }
}

#[derive(Clone, Debug)]
pub(super) struct Views {
    /// The node in each row.
    pub nodes: Vec<NodeId>,
    row_of_slot: Vec<u32>,
    outgoing: OnceLock<Csr>,
    incoming: OnceLock<Csr>,
}

impl Views {
    pub fn row(&self, node: NodeIndex) -> usize {
        self.row_of_slot[node.index()] as usize
    }
}

impl Graph {
    /// The row of a node: its place in [`Self::nodes`], and in the output of a graph transformer.
    pub fn row_of(&self, node: NodeId) -> Result<usize> {
        Ok(self.views().row(self.node_slot(node)?))
    }

    /// Each node's outgoing or incoming edges.
    pub fn csr(&self, direction: Direction) -> &Csr {
        let (views, incoming) = (self.views(), self.directed && direction == Direction::Incoming);
        if incoming { &views.incoming } else { &views.outgoing }.get_or_init(|| self.build_csr(incoming))
    }

    /// The edge of each entry of [`Self::csr`].
    pub fn csr_edges(&self, direction: Direction) -> impl ExactSizeIterator<Item = EdgeId> {
        self.csr(direction).edge_slots.iter().map(|&slot| self.edge_id(slot.into()))
    }

    /// The features of each entry of [`Self::csr`].
    pub fn csr_features(&self, direction: Direction) -> impl Iterator<Item = &[f64]> {
        self.csr(direction).edge_slots.iter().map(|&slot| self.edges.features(slot as usize))
    }

    pub(super) fn views(&self) -> &Views {
        self.views.get_or_init(|| {
            let mut row_of_slot = vec![0; self.topology.node_bound()];
            for (row, slot) in (0..).zip(self.topology.node_indices()) {
                row_of_slot[slot.index()] = row;
            }
            Views { nodes: self.nodes().collect(), row_of_slot, outgoing: OnceLock::new(), incoming: OnceLock::new() }
        })
    }

    /// Calls `visit` with the row, the neighbour and the edge of each entry.
    fn for_each_entry(&self, incoming: bool, mut visit: impl FnMut(usize, usize, EdgeIndex)) {
        let views = self.views();
        for edge in self.topology.edge_references() {
            let (source, target) = (views.row(edge.source()), views.row(edge.target()));
            if !incoming {
                visit(source, target, edge.id());
            }
            if incoming || (!self.directed && source != target) {
                visit(target, source, edge.id());
            }
        }
    }

    /// A counting sort of the entries by row.
    fn build_csr(&self, incoming: bool) -> Csr {
        let mut offsets = vec![0u32; self.node_count() + 1];
        self.for_each_entry(incoming, |row, _, _| offsets[row + 1] += 1);
        for row in 0..self.node_count() {
            offsets[row + 1] += offsets[row];
        }
        let entries = offsets[self.node_count()] as usize;
        let (mut next, mut neighbors, mut edge_slots) = (offsets.clone(), vec![0; entries], vec![0; entries]);
        self.for_each_entry(incoming, |row, neighbor, edge| {
            let entry = next[row] as usize;
            (neighbors[entry], edge_slots[entry]) = (neighbor as u32, edge.index() as u32);
            next[row] += 1;
        });
        Csr { offsets, neighbors, edge_slots }
    }
}
