//! Export in Graphviz's DOT language.

use petgraph::visit::{EdgeRef, IntoEdgeReferences};

use super::Graph;

/// The text in a drawing. Labels go by the order of [`Graph::nodes`] and [`Graph::edges`]; any may be left out.
#[derive(Clone, Copy, Debug, Default)]
pub struct DotLabels<'a> {
    /// A node without a label shows its handle.
    pub nodes: &'a [Option<String>],
    /// An edge without a label shows its weight or features, unless that is a weight of 1.
    pub edges: &'a [Option<String>],
}

/// An attribute list that Graphviz draws as exactly `text`. It would expand `\N` and `&amp;`, and stop at a NUL.
fn label_attribute(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.replace("\r\n", "\n").chars() {
        match character {
            '"' | '\\' => escaped.extend(['\\', character]),
            '&' => escaped.push_str("&amp;"),
            '\n' | '\r' => escaped.push_str("\\n"),
            _ if character.is_control() && character != '\t' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    format!(" [label=\"{escaped}\"]")
}

impl Graph {
    /// The graph in the DOT language, with nodes named by their handles.
    pub fn to_dot(&self, labels: DotLabels) -> String {
        let (keyword, arrow) = if self.directed { ("digraph", "->") } else { ("graph", "--") };
        let given = |labels: &[Option<String>], index: usize| labels.get(index)?.as_deref().map(label_attribute);
        let mut dot = format!("{keyword} {{\n");
        for (row, node) in self.nodes().enumerate() {
            dot += &format!("  {node}{};\n", given(labels.nodes, row).unwrap_or_default());
        }
        for (index, edge) in self.topology.edge_references().enumerate() {
            let label = given(labels.edges, index).unwrap_or_else(|| match self.edges.features(edge.id().index()) {
                [1.0] => String::new(),
                features => label_attribute(&features.iter().map(f64::to_string).collect::<Vec<_>>().join(", ")),
            });
            dot += &format!("  {} {arrow} {}{label};\n", self.node_id(edge.source()), self.node_id(edge.target()));
        }
        dot + "}\n"
    }
}
