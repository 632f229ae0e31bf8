//! Connected components. Each lists its nodes by row, and they come in the order of their first nodes.

use petgraph::unionfind::UnionFind;
use petgraph::visit::{EdgeRef, IntoEdgeReferences};

use super::{Graph, NodeId};

impl Graph {
    /// The groups of nodes that edges join, whatever their direction.
    pub fn connected_components(&self) -> Vec<Vec<NodeId>> {
        let (views, mut sets) = (self.views(), UnionFind::new(self.node_count()));
        for edge in self.topology.edge_references() {
            sets.union(views.row(edge.source()), views.row(edge.target()));
        }
        self.group_by(&sets.into_labeling())
    }

    /// The groups in which each node reaches each other one.
    pub fn strongly_connected_components(&self) -> Vec<Vec<NodeId>> {
        if !self.directed {
            return self.connected_components();
        }
        // Kosaraju's algorithm, since petgraph's version of Tarjan's recurses.
        let mut labels = vec![0; self.node_count()];
        for (label, component) in petgraph::algo::kosaraju_scc(&self.topology).into_iter().enumerate() {
            for slot in component {
                labels[self.views().row(slot)] = label;
            }
        }
        self.group_by(&labels)
    }

    /// Groups the nodes by the label of their row, which is less than the number of nodes.
    fn group_by(&self, labels: &[usize]) -> Vec<Vec<NodeId>> {
        let (mut groups, mut group_of_label) = (Vec::<Vec<NodeId>>::new(), vec![None; labels.len()]);
        for (node, &label) in self.nodes().zip(labels) {
            let group = *group_of_label[label].get_or_insert_with(|| {
                groups.push(Vec::new());
                groups.len() - 1
            });
            groups[group].push(node);
        }
        groups
    }
}
