//! Attention with grouped queries. A causal one keeps its keys and values in the cache; a bidirectional one gets whole
//! sequences, and keeps nothing.

use super::inventory::{Inventory, Part};
use super::linear::Linear;
use super::memory::Scores;
use super::norm::Norm;
use super::products::Opening;
use super::recurrence::sigmoid;
use super::rope::Rotary;
use super::rows::{Matrix, TokenRows};
use super::step::Step;
use super::weights::{Id, Weights};
use crate::Result;
use crate::tensor::{AttentionPattern, Compute, DenseAttention, KvType, PositionBias, Values};
use crate::transformer::cache::KvShape;
use crate::transformer::files::Cut;

/// A learned bias has this many values for each head: half for keys up to the query, and half for later ones.
pub(crate) const DISTANCE_BUCKETS: usize = 32;
/// All distances from here on share the last bucket.
const FARTHEST: usize = 128;

/// Each head's bias for each distance, as [`PositionBias`] takes it. From 8 on, a doubling spans two buckets.
fn bias_by_distance(buckets: &[f32]) -> Vec<f32> {
    let bucket = |key: usize| {
        let (distance, half) = (key.abs_diff(FARTHEST), DISTANCE_BUCKETS / 2);
        let step = if distance < 8 { distance } else { (2 + (distance * distance).ilog2() as usize).min(half - 1) };
        if key > FARTHEST { half + step } else { step }
    };
    buckets.chunks(DISTANCE_BUCKETS).flat_map(|head| (0..=2 * FARTHEST).map(move |key| head[bucket(key)])).collect()
}

/// What the norms of queries and keys span.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum QkNorm {
    EachHead,
    AllHeads,
}

/// A sigmoid gate on the attended values.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Gate {
    /// Its rows are stored with the queries', after those of each head.
    EachChannel,
    EachHead,
}

/// Where keys and values come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keys {
    Own,
    /// One projection gives both. They still differ by their norms and by RoPE.
    SameAsValues,
    /// This slot of the cache, which an earlier block fills.
    Shared(usize),
}

#[derive(Clone, Copy)]
pub(crate) struct AttentionSpec {
    pub heads: usize,
    /// Divides `heads`.
    pub kv_heads: usize,
    pub head_dim: usize,
    pub pattern: AttentionPattern,
    pub rope: Option<Rotary>,
    /// Multiplies each query-key product.
    pub scale: f32,
    /// With `Some(cap)`, scores become `cap * tanh(score / cap)`.
    pub softcap: Option<f32>,
    /// With `Some((beta, length))`, queries grow by `1 + beta ln(1 + floor(position / length))`.
    pub query_growth: Option<(f32, usize)>,
    pub keys: Keys,
    pub qk_norm: Option<QkNorm>,
    /// The epsilon of an RMS norm without weights on each head of the values.
    pub value_norm: Option<f32>,
    pub gate: Option<Gate>,
    /// Whether each head's softmax has a learned logit that takes weight from all keys.
    pub has_sinks: bool,
    /// `[heads, DISTANCE_BUCKETS]`, added to the scores of bidirectional attention.
    pub distance_bias: Option<Id<Vec<f32>>>,
    pub qkv_bias: bool,
    pub output_bias: bool,
}

pub(crate) struct Attention {
    pub spec: AttentionSpec,
    /// Its slot of the cache, unless it is bidirectional.
    slot: Option<usize>,
    /// Rotary pairs are `(i, i + half)`, as in `transformers`.
    query: Id<Linear>,
    key: Option<Id<Linear>>,
    value: Option<Id<Linear>>,
    query_norm: Option<Id<Norm>>,
    key_norm: Option<Id<Norm>>,
    gate: Option<Id<Linear>>,
    sinks: Option<Id<Vec<f32>>>,
    output: Id<Linear>,
}

impl AttentionSpec {
    /// Plain causal attention without positions.
    pub fn new(heads: usize, kv_heads: usize, head_dim: usize) -> Self {
        Self {
            heads,
            kv_heads,
            head_dim,
            pattern: AttentionPattern::CAUSAL,
            rope: None,
            scale: (head_dim as f64).powf(-0.5) as f32,
            softcap: None,
            query_growth: None,
            keys: Keys::Own,
            qk_norm: None,
            value_norm: None,
            gate: None,
            has_sinks: false,
            distance_bias: None,
            qkv_bias: false,
            output_bias: false,
        }
    }

    pub fn declare(self, inventory: &mut Inventory) -> Attention {
        let (Self { heads, kv_heads, head_dim, pattern, .. }, hidden) = (self, inventory.hidden);
        let (q_width, kv_width) = (heads * head_dim, kv_heads * head_dim);
        let projection = |role, rows, first| {
            Part::new(role, rows, hidden)
                .or_within("attn_qkv", q_width + 2 * kv_width, Cut::from_row(first))
                .bias(self.qkv_bias)
        };
        let beside_gate = |first| {
            let cut = Cut::in_runs(first, head_dim, 2 * head_dim);
            Part::within("attn_q", [2 * q_width, hidden], cut, q_width, hidden).bias(self.qkv_bias)
        };
        let turned = |part| Part { rotary_head: Some(head_dim), ..part };
        let query =
            if self.gate == Some(Gate::EachChannel) { beside_gate(0) } else { projection("attn_q", q_width, 0) };
        let has_keys = !matches!(self.keys, Keys::Shared(_));
        let norm_width = |all| self.qk_norm.map(|span| if span == QkNorm::AllHeads { all } else { head_dim });
        let shape = KvShape { pattern, kv_heads, key_dim: head_dim, values: Values::Own(head_dim) };
        Attention {
            spec: self,
            slot: match self.keys {
                Keys::Shared(slot) => Some(slot),
                _ => pattern.causal.then(|| inventory.cache.add_slot(shape)),
            },
            query: inventory.linear(turned(query)),
            key: has_keys.then(|| inventory.linear(turned(projection("attn_k", kv_width, q_width)))),
            value: (self.keys == Keys::Own)
                .then(|| inventory.linear(projection("attn_v", kv_width, q_width + kv_width))),
            query_norm: norm_width(q_width).map(|width| inventory.norm("attn_q_norm", width)),
            key_norm: norm_width(kv_width).filter(|_| has_keys).map(|width| inventory.norm("attn_k_norm", width)),
            gate: self.gate.map(|gate| match gate {
                Gate::EachChannel => inventory.linear(beside_gate(head_dim)),
                Gate::EachHead => inventory.linear(Part::new("attn_gate", heads, hidden).exact()),
            }),
            sinks: self.has_sinks.then(|| inventory.values("attn_sinks", heads, 1)),
            output: inventory.linear(Part::new("attn_output", hidden, q_width).bias(self.output_bias)),
        }
    }
}

impl Attention {
    pub fn opening(&self) -> Opening {
        [Some(self.query), self.key, self.value]
    }

    pub fn step(&self, step: &mut Step) -> Result<()> {
        let Step { compute, weights, batch, rows, spare, products, memory, writes_last } = step;
        let AttentionSpec { heads, kv_heads, head_dim, scale, softcap, pattern, .. } = self.spec;
        let (q_width, kv_width) = (heads * head_dim, self.key.map_or(0, |_| kv_heads * head_dim));
        let [q, k, v, attended] = spare.matrices(rows.len(), [q_width, kv_width, kv_width, q_width])?;
        products.expect([self.gate.unwrap_or(self.output)]);
        match (self.key, self.value) {
            (Some(key), Some(value)) => products.project(&rows.input, [(self.query, q), (key, k), (value, v)]),
            (Some(key), None) => products.project(&rows.input, [(self.query, q), (key, k)]),
            (None, _) => products.project(&rows.input, [(self.query, q)]),
        }
        self.position(compute, weights, rows, [q, k, v]);

        if let Some(slot) = self.slot {
            if self.key.is_some() {
                memory.write(slot, rows, k, v);
            }
            if *writes_last {
                rows.narrow(batch, [q, attended]);
            }
            let sinks = self.sinks.map(|sinks| &weights[sinks][..]);
            memory.attend(slot, Scores { heads, scale, softcap, sinks }, rows, q, attended);
        } else {
            let whole = |keys| DenseAttention { heads, kv_heads, head_dim, queries: keys, keys, scale, pattern };
            let sequences: Vec<_> = batch.iter().map(|entry| whole(entry.tokens.len())).collect();
            let bias = self.spec.distance_bias.map(|buckets| bias_by_distance(&weights[buckets]));
            let bias = bias.as_deref().map(|values| PositionBias { values, reach: FARTHEST });
            compute.attend_dense_biased(KvType::F32, bias, &sequences, [q, k, v], attended)?;
        }

        if let Some(projection) = self.gate {
            let (gate, kernels) = (q.shaped(rows.len(), weights[projection].weight.rows())?, compute.kernels());
            products.expect([self.output]).project(&rows.input, [(projection, gate)]);
            compute.for_each_row([attended.rows()], |row, [attended]| match gate.row(row) {
                gate if gate.len() == q_width => kernels.gate_sigmoid(attended, gate),
                gate => attended
                    .chunks_exact_mut(head_dim)
                    .zip(gate)
                    .for_each(|(head, gate)| kernels.scale(head, sigmoid(*gate))),
            });
        }
        products.closing().project(attended, [(self.output, &mut rows.output)]);
        Ok(())
    }

    /// Normalizes queries, keys and values, and gives the first two their positions.
    fn position(&self, compute: &Compute, weights: &Weights, rows: &TokenRows, qkv: [&mut Matrix; 3]) {
        let (AttentionSpec { head_dim, rope, query_growth, keys, value_norm, .. }, kernels) =
            (self.spec, compute.kernels());
        if rope.is_none()
            && self.query_norm.is_none()
            && query_growth.is_none()
            && value_norm.is_none()
            && keys == Keys::Own
        {
            return;
        }
        compute.for_each_row(qkv.map(Matrix::rows), |row, [q, k, v]| {
            if keys == Keys::SameAsValues {
                v.copy_from_slice(k);
            }
            if let Some(eps) = value_norm {
                v.chunks_exact_mut(head_dim).for_each(|head| kernels.rms_normalize(head, eps));
            }
            for (heads, norm) in [(&mut *q, self.query_norm), (k, self.key_norm)] {
                if let Some(norm) = norm.map(|norm| &weights[norm]) {
                    heads.chunks_exact_mut(norm.weight.len()).for_each(|span| norm.apply_in_place(kernels, span));
                }
                if let Some(rope) = rope {
                    heads.chunks_exact_mut(head_dim).for_each(|head| rope.turn(kernels, rows.angles.row(row), head));
                }
            }
            if let Some((beta, length)) = query_growth {
                kernels.scale(q, 1.0 + beta * ((rows.places[row].position / length) as f32).ln_1p());
            }
        });
    }
}
