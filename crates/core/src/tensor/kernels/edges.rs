//! Attention over the incoming edges of a graph's nodes.
//!
//! An edge's features `e` enter its key and its value as `W e`. That vector is never made: `q . W e` is `(W^T q) . e`,
//! where `W^T q` comes with the node, and the weighted sum of the `W e` is `W` times the weighted sum of the `e`.

use super::isa::Cache;
use super::math::{exp, max};
use super::{Isa, KernelSet, LANES, dispatch};

/// One vector. Each head is padded with zeros to whole vectors.
pub(crate) type Lanes = [f32; LANES];

/// How many edges ahead keys and values are fetched: about as many cache misses as a core keeps in flight.
const PREFETCH_EDGES: usize = 16;

/// Where a node's projections lie in its row, in vectors: the keys of all heads, their values, their queries, their
/// `W^T q`, and then whatever else the caller keeps there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeLayout {
    pub heads: usize,
    pub head_vectors: usize,
    /// Vectors that the features of one edge fill; 0 without features.
    pub edge_vectors: usize,
    pub extra_vectors: usize,
}

impl NodeLayout {
    /// The vectors of all heads together: keys start at 0, values here, and queries twice as far.
    #[inline(always)]
    pub fn width(self) -> usize {
        self.heads * self.head_vectors
    }

    #[inline(always)]
    pub fn edge_queries(self) -> usize {
        3 * self.width()
    }

    #[inline(always)]
    pub fn extra(self) -> usize {
        self.edge_queries() + self.heads * self.edge_vectors
    }

    #[inline(always)]
    pub fn row(self) -> usize {
        self.extra() + self.extra_vectors
    }
}

/// The inputs of one layer.
pub(crate) struct EdgeAttention<'a> {
    pub layout: NodeLayout,
    /// Multiplies each score.
    pub scale: f32,
    /// `[nodes, layout.row()]`.
    pub rows: &'a [Lanes],
    /// Where each node's incoming edges start, and last their number.
    pub offsets: &'a [u32],
    /// The node that each edge comes from.
    pub sources: &'a [u32],
    pub edge_dim: usize,
    /// `[edges, edge_dim]` and [`LANES`] values more, all finite: whole vectors are read, and the surplus meets zeros.
    pub edge_features: &'a [f32],
    /// `W` as `[heads, edge_dim, head_vectors]`.
    pub edge_weight: &'a [Lanes],
}

impl EdgeAttention<'_> {
    /// Writes what `node` gathers to `out`, which is `layout.width()` long: zeros if it has no incoming edge.
    pub fn attend(&self, set: KernelSet, node: usize, scores: &mut Vec<Lanes>, out: &mut [Lanes]) {
        let (first, end) = (self.offsets[node] as usize, self.offsets[node + 1] as usize);
        if first == end {
            return out.fill([0.0; LANES]);
        }
        scores.resize((end - first).div_ceil(LANES), [0.0; LANES]);
        dispatch!(set, isa => {
            for head in 0..self.layout.heads {
                self.score(isa, node, head, first, end, scores);
                let total = exponentiate(isa, scores);
                let out = &mut out[head * self.layout.head_vectors..][..self.layout.head_vectors];
                self.gather(isa, head, first, &scores.as_flattened()[..end - first], total.recip(), out);
            }
        });
    }

    /// The scores of one head for edges `first..end`, padded with minus infinity.
    #[inline(always)]
    fn score<S: Isa>(&self, isa: S, node: usize, head: usize, first: usize, end: usize, scores: &mut [Lanes]) {
        let Self { layout, rows, sources, .. } = *self;
        let (row, at) = (&rows[node * layout.row()..], head * layout.head_vectors);
        let query = &row[2 * layout.width() + at..][..layout.head_vectors];
        let edge_query = &row[layout.edge_queries() + head * layout.edge_vectors..][..layout.edge_vectors];
        scores[scores.len() - 1] = [f32::NEG_INFINITY; LANES];
        for (edge, score) in (first..end).zip(scores.as_flattened_mut()) {
            // Each head asks for its own part of a later source, which spreads the requests evenly over the work.
            let later = sources[(edge + PREFETCH_EDGES).min(sources.len() - 1)] as usize * layout.row() + at;
            let key = &rows[sources[edge] as usize * layout.row() + at..][..query.len()];
            let mut product = isa.splat(0.0);
            for part in 0..query.len() {
                isa.prefetch::<0>(rows.as_ptr().wrapping_add(later + part).cast(), Cache::First);
                isa.prefetch::<0>(rows.as_ptr().wrapping_add(later + layout.width() + part).cast(), Cache::First);
                product = isa.fma(isa.load(&query[part]), isa.load(&key[part]), product);
            }
            for part in 0..edge_query.len() {
                product = isa.fma(isa.load(&edge_query[part]), self.features(isa, edge, part), product);
            }
            *score = isa.sum_lanes(product) * self.scale;
        }
    }

    /// `factor` times the sum of one head's values under `weights`, which belong to the edges from `first` on.
    #[inline(always)]
    fn gather<S: Isa>(&self, isa: S, head: usize, first: usize, weights: &[f32], factor: f32, out: &mut [Lanes]) {
        let Self { layout, rows, edge_dim, .. } = *self;
        let (sources, factor) = (&self.sources[first..][..weights.len()], isa.splat(factor));
        for (part, out) in out.iter_mut().enumerate() {
            let (at, mut sum) = (layout.width() + head * layout.head_vectors + part, isa.splat(0.0));
            for (&source, &weight) in sources.iter().zip(weights) {
                sum = isa.fma(isa.splat(weight), isa.load(&rows[source as usize * layout.row() + at]), sum);
            }
            *out = isa.store(isa.mul(sum, factor));
        }
        for part in 0..layout.edge_vectors {
            let mut sum = isa.splat(0.0);
            for (edge, &weight) in (first..).zip(weights) {
                sum = isa.fma(isa.splat(weight), self.features(isa, edge, part), sum);
            }
            for (feature, mean) in (part * LANES..edge_dim).zip(isa.store(isa.mul(sum, factor))) {
                let column = &self.edge_weight[(head * edge_dim + feature) * layout.head_vectors..];
                for (out, weight) in out.iter_mut().zip(column) {
                    *out = isa.store(isa.fma(isa.splat(mean), isa.load(weight), isa.load(out)));
                }
            }
        }
    }

    #[inline(always)]
    fn features<S: Isa>(&self, isa: S, edge: usize, part: usize) -> S::F {
        isa.load(&self.edge_features[edge * self.edge_dim + part * LANES..].as_chunks().0[0])
    }
}

/// Softmax without its division: returns the divisor.
#[inline(always)]
fn exponentiate<S: Isa>(isa: S, scores: &mut [Lanes]) -> f32 {
    let (largest, mut total) = (isa.splat(max(isa, scores.as_flattened())), isa.splat(0.0));
    for scores in scores {
        let weights = exp(isa, isa.sub(isa.load(scores), largest));
        total = isa.add(total, weights);
        *scores = isa.store(weights);
    }
    isa.sum_lanes(total)
}
