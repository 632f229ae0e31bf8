//! Orders of the nodes. Searches walk the CSR view, because petgraph's follow a node's newest edge first.

use super::{Csr, Direction, Graph, NodeId};
use crate::{Result, ensure, error};

/// The rows that `start` reaches through the entries that `follow(row, entry)` allows, nearest first. Each comes with
/// the place, in the result, of the row that it was reached from.
pub(super) fn breadth_first(csr: &Csr, start: usize, follow: impl Fn(usize, usize) -> bool) -> Vec<(u32, u32)> {
    let mut seen = vec![false; csr.offsets().len()];
    seen[start] = true;
    // Narrow and never moved: in Node's process, fresh pages cost as much as the search.
    let (mut reached, mut place) = (Vec::with_capacity(seen.len()), 0);
    reached.push((start as u32, 0));
    while let Some(row) = reached.get(place).map(|&(row, _)| row as usize) {
        for entry in csr.entries(row) {
            let neighbor = csr.neighbors()[entry] as usize;
            if !seen[neighbor] && follow(row, entry) {
                seen[neighbor] = true;
                reached.push((neighbor as u32, place as u32));
            }
        }
        place += 1;
    }
    reached
}

impl Graph {
    /// The nodes that `start` reaches, in breadth-first order. Edges are followed in the order of [`Self::edges`].
    pub fn bfs(&self, start: NodeId) -> Result<Vec<NodeId>> {
        Ok(self.nodes_in(self.bfs_rows(start)?))
    }

    /// The rows of the nodes of [`Self::bfs`].
    pub fn bfs_rows(&self, start: NodeId) -> Result<Vec<u32>> {
        let reached = breadth_first(self.csr(Direction::Outgoing), self.row_of(start)?, |_, _| true);
        Ok(reached.into_iter().map(|(row, _)| row).collect())
    }

    /// The nodes that `start` reaches, in depth-first preorder.
    pub fn dfs(&self, start: NodeId) -> Result<Vec<NodeId>> {
        Ok(self.nodes_in(self.dfs_rows(start)?))
    }

    /// The rows of the nodes of [`Self::dfs`].
    pub fn dfs_rows(&self, start: NodeId) -> Result<Vec<u32>> {
        let (csr, row) = (self.csr(Direction::Outgoing), self.row_of(start)?);
        let (mut seen, mut order, mut path) =
            (vec![false; self.node_count()], vec![row as u32], vec![csr.entries(row)]);
        seen[row] = true;
        while let Some(entries) = path.last_mut() {
            match entries.map(|entry| csr.neighbors()[entry] as usize).find(|&row| !seen[row]) {
                Some(row) => {
                    seen[row] = true;
                    order.push(row as u32);
                    path.push(csr.entries(row));
                }
                None => drop(path.pop()),
            }
        }
        Ok(order)
    }

    fn nodes_in(&self, rows: Vec<u32>) -> Vec<NodeId> {
        let nodes = &self.views().nodes;
        rows.into_iter().map(|row| nodes[row as usize]).collect()
    }

    /// All nodes, each before those that its edges lead to. A cycle is an error.
    pub fn topological_sort(&self) -> Result<Vec<NodeId>> {
        ensure!(self.directed, InvalidArgument, "a topological sort needs a directed graph");
        let order = petgraph::algo::toposort(&self.topology, None).map_err(|cycle| {
            let node = self.node_id(cycle.node_id());
            error!(InvalidArgument, "the graph has no topological order: node {node} is on a cycle")
        })?;
        Ok(order.into_iter().map(|slot| self.node_id(slot)).collect())
    }
}
