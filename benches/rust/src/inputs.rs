//! The inputs that every side makes for itself. `benches/languages/workloads.mjs` has the same formulas.

use serde::Deserialize;

/// The sizes of the workloads.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sizes {
    pub tokens: usize,
    pub width: usize,
    pub inner: usize,
    pub heads: usize,
    pub layers: usize,
    pub vocabulary: usize,
    pub prompt_tokens: usize,
    pub new_tokens: usize,
    pub nodes: usize,
    pub degree: usize,
    /// How far PageRank iterates: to a tolerance here, and a number of times in god-graph.
    pub tolerance: f64,
    pub iterations: usize,
}

fn hash(index: usize, salt: usize) -> u32 {
    let mixed = (index as u32).wrapping_add(salt as u32 * 0x0101_0101).wrapping_mul(0x9e37_79b1);
    (mixed ^ (mixed >> 15)).wrapping_mul(0x85eb_ca6b) >> 8
}

/// Values between -0.5 and 0.5, exact in single precision.
pub fn values(shape: &[usize], salt: usize) -> Vec<f32> {
    (0..shape.iter().product()).map(|index| hash(index, salt) as f32 / (1 << 24) as f32 - 0.5).collect()
}

/// Token ids.
pub fn ids(sizes: &Sizes, count: usize) -> Vec<u32> {
    (0..count).map(|index| hash(index, 1) % sizes.vocabulary as u32).collect()
}

/// Source, target and weight of each edge. There are no loops, parallel edges or nodes without a way out.
pub fn edges(&Sizes { nodes, degree, .. }: &Sizes) -> impl Iterator<Item = (usize, usize, f64)> {
    let stride = nodes / degree;
    (0..nodes * degree).map(move |edge| {
        let (source, offset) = (edge / degree, 1 + edge % degree * stride + hash(edge, 1) as usize % (stride - 1));
        (source, (source + offset) % nodes, f64::from(1 + hash(edge, 2) % 100))
    })
}

/// The sum of the squares, which does not depend on the order of a result.
pub fn digest(values: impl IntoIterator<Item = impl Into<f64>>) -> f64 {
    values.into_iter().map(|value| value.into().powi(2)).sum()
}
