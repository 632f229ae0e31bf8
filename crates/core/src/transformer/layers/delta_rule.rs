//! The gated delta rule. Each head keeps a matrix `S` that maps keys to values. A token lets it decay, adds
//! `beta k (v - S^T k)^T`, and reads `S^T q`.

use super::convolution::Convolution;
use super::inventory::{Inventory, Part, ValueHeads};
use super::linear::Linear;
use super::norm::Norm;
use super::products::Opening;
use super::recurrence::{Inputs, Recurrence, StateRegion, sigmoid, softplus};
use super::step::Step;
use super::weights::{Id, Weights};
use crate::Result;
use crate::tensor::{Activation, DeltaInputs, KernelSet, Parts, Rows, RowsMut, recurrent_state_len};

/// Of the L2 norms of queries and keys. `transformers` has this constant whatever the config says.
const L2_EPS: f32 = 1e-6;
/// The columns of a head's state never meet. Tasks of this many keep more threads busy than there are heads.
const PART_COLUMNS: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct DeltaRuleSpec {
    pub key_heads: usize,
    /// A multiple of `key_heads`.
    pub value_heads: usize,
    pub key_dim: usize,
    pub value_dim: usize,
    pub taps: usize,
    /// Whether value head `h` reads key head `h % key_heads`, as in GGUF, rather than neighbours sharing one.
    pub tiled_heads: bool,
}

pub(crate) struct DeltaRule {
    pub spec: DeltaRuleSpec,
    region: StateRegion,
    /// Queries, keys and values side by side.
    qkv: Id<Linear>,
    pub convolution: Convolution,
    gate: Id<Linear>,
    alpha: Id<Linear>,
    beta: Id<Linear>,
    /// A head decays by `exp(rate * softplus(alpha + time_bias))`.
    rates: Id<Vec<f32>>,
    time_bias: Id<Vec<f32>>,
    norm: Id<Norm>,
    output: Id<Linear>,
}

impl DeltaRuleSpec {
    pub fn declare(self, inventory: &mut Inventory) -> DeltaRule {
        let (heads, hidden) = (self.value_heads, inventory.hidden);
        let inner = heads * self.value_dim;
        let part_width = if self.value_dim.is_multiple_of(PART_COLUMNS) { PART_COLUMNS } else { self.value_dim };
        let parts = Parts { count: inner / part_width, len: recurrent_state_len(self.key_dim, part_width) };
        let (channels, offset) =
            (2 * self.key_heads * self.key_dim + inner, inventory.cache.add_state(parts.count * parts.len));
        let (key_heads, per_key_head) = (self.key_heads, heads / self.key_heads);
        let ordered = |part, are_columns, first, width| Part {
            value_heads: Some(ValueHeads { are_columns, first, width, key_heads, per_key_head }),
            ..part
        };
        let of_values = |role, rows, width| ordered(Part::new(role, rows, hidden), false, rows - heads * width, width);
        DeltaRule {
            spec: self,
            region: StateRegion { offset, parts, part_width, input_widths: [channels, heads, heads] },
            qkv: inventory.linear(of_values("attn_qkv", channels, self.value_dim)),
            convolution: Convolution::declare(inventory, ("ssm_conv1d", None), [channels, self.taps], true),
            gate: inventory.linear(of_values("attn_gate", inner, self.value_dim)),
            alpha: inventory.linear(of_values("ssm_alpha", heads, 1).exact()),
            beta: inventory.linear(of_values("ssm_beta", heads, 1).exact()),
            rates: inventory.values("ssm_a", heads, 1),
            time_bias: inventory.values("ssm_dt.bias", heads, 1),
            norm: inventory.norm("ssm_norm", self.value_dim),
            output: inventory.linear(ordered(Part::new("ssm_out", hidden, inner), true, 0, self.value_dim)),
        }
    }
}

impl DeltaRule {
    pub fn opening(&self) -> Opening {
        [Some(self.qkv), None, None]
    }

    pub fn step(&self, Step { compute, weights, rows, spare, products, memory, .. }: &mut Step) -> Result<()> {
        let DeltaRuleSpec { key_heads, value_heads: heads, key_dim, value_dim, .. } = self.spec;
        let (kernels, channels, inner) = (compute.kernels(), self.region.input_widths[0], heads * value_dim);
        let [projected, qkv, decay, beta, read, gate] =
            spare.matrices(rows.len(), [channels, channels, heads, heads, inner, inner])?;
        products
            .expect([self.gate])
            .project(&rows.input, [(self.qkv, projected), (self.alpha, decay), (self.beta, beta)]);
        products.expect([self.output]).project(&rows.input, [(self.gate, gate)]);
        memory.scan(&self.convolution, [projected, &[], &[]], qkv)?;

        let (rates, time_bias) = (&weights[self.rates], &weights[self.time_bias]);
        compute.for_each_row([qkv.rows(), decay.rows(), beta.rows()], |_, [qkv, decay, beta]| {
            for (index, head) in qkv.chunks_exact_mut(key_dim).take(2 * key_heads).enumerate() {
                kernels.l2_normalize(
                    head,
                    L2_EPS,
                    if index < key_heads { (key_dim as f32).sqrt().recip() } else { 1.0 },
                );
            }
            for head in 0..heads {
                decay[head] = (rates[head] * softplus(decay[head] + time_bias[head])).exp();
                beta[head] = sigmoid(beta[head]);
            }
        });
        memory.scan(self, [qkv, decay, beta], read)?;

        compute.for_each_row([read.rows()], |row, [read]| {
            read.chunks_exact_mut(value_dim).for_each(|head| weights[self.norm].apply_in_place(kernels, head));
            kernels.gate(Activation::Silu, read, gate.row(row));
        });
        products.closing().project(read, [(self.output, &mut rows.output)]);
        Ok(())
    }
}

impl Recurrence for DeltaRule {
    fn region(&self) -> &StateRegion {
        &self.region
    }

    fn advance(
        &self,
        (kernels, _): (KernelSet, &Weights),
        part: usize,
        state: &mut [f32],
        [qkv, decay, beta]: Inputs,
        out: Option<RowsMut>,
    ) {
        let DeltaRuleSpec { key_heads, value_heads, key_dim, value_dim, tiled_heads, .. } = self.spec;
        let width = self.region.part_width;
        let head = part * width / value_dim;
        let key_head = if tiled_heads { head % key_heads } else { head / (value_heads / key_heads) };
        let columns = |start, len| Rows::new(qkv, self.region.input_widths[0], start..start + len);
        let inputs = DeltaInputs {
            q: columns(key_head * key_dim, key_dim),
            k: columns((key_heads + key_head) * key_dim, key_dim),
            v: columns(2 * key_heads * key_dim + part * width, width),
            decay: Rows::new(decay, value_heads, head..head + 1),
            beta: Rows::new(beta, value_heads, head..head + 1),
        };
        kernels.delta_rule(state, inputs, out);
    }
}
