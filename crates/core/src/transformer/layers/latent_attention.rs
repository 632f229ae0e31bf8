//! Latent attention. A token leaves one short vector and one rotary key, which all heads share.
//!
//! Keys and values are never expanded. Each head's query is mapped into the latent space instead, and its result out
//! of it, which is the same product in another order.

use super::inventory::{Inventory, Part, Source};
use super::linear::Linear;
use super::memory::Scores;
use super::norm::Norm;
use super::products::Opening;
use super::rope::Rotary;
use super::step::Step;
use super::weights::Id;
use crate::Result;
use crate::tensor::{AttentionPattern, Values};
use crate::transformer::cache::KvShape;
use crate::transformer::files::Cut;

/// Of the two inner norms. `transformers` has this constant whatever the config says.
const NORM_EPS: f32 = 1e-6;

#[derive(Clone, Copy)]
pub(crate) struct LatentAttentionSpec {
    pub heads: usize,
    /// The width that queries pass through, if they do not come straight from the input.
    pub query_rank: Option<usize>,
    pub latent_dim: usize,
    /// The part of a head's query and key that has no position.
    pub plain_dim: usize,
    pub value_dim: usize,
    /// It turns the rest of them.
    pub rope: Rotary,
    /// Whether the checkpoint has rotary pairs as neighbours.
    pub interleaved: bool,
    pub scale: f32,
    pub has_bias: bool,
}

pub(crate) struct LatentAttention {
    pub spec: LatentAttentionSpec,
    slot: usize,
    query_down: Option<(Id<Linear>, Id<Norm>)>,
    query: Id<Linear>,
    /// The latent vector, and then the rotary key.
    latent: Id<Linear>,
    latent_norm: Id<Norm>,
    /// For each head, `[latent_dim, plain_dim]`.
    into_latent: Vec<Id<Linear>>,
    /// For each head, `[value_dim, latent_dim]`.
    out_of_latent: Vec<Id<Linear>>,
    output: Id<Linear>,
}

impl LatentAttentionSpec {
    pub fn declare(self, inventory: &mut Inventory) -> LatentAttention {
        let (Self { heads, latent_dim, plain_dim, value_dim, .. }, hidden) = (self, inventory.hidden);
        let (query_dim, key_dim) = (plain_dim + 2 * self.rope.pairs, latent_dim + 2 * self.rope.pairs);
        let turned = |role, [rows, cols]: [usize; 2], period, first| {
            let cut = Cut { neighbouring_pairs: self.interleaved.then_some((period, first)), ..Cut::WHOLE };
            Part::within(role, [rows, cols], cut, rows, cols)
        };
        // GGUF has a stack of matrices for each direction. `transformers` has one, with each head's keys and then its values.
        let fused_rows = heads * (plain_dim + value_dim);
        let of_head = |role, head, [rows, cols]: [usize; 2], shape, cut| {
            let mut part = Part { stacked: Some((head, heads)), ..Part::new(role, rows, cols) };
            part.sources.push(Source { role: "attn_kv_b".into(), shape, cut, holds_stack: true });
            part
        };
        let into_latent = |head| {
            let cut = Cut { transposed: true, first_col: head * (plain_dim + value_dim), ..Cut::WHOLE };
            of_head("attn_k_b", head, [latent_dim, plain_dim], [latent_dim, fused_rows], cut)
        };
        let out_of_latent = |head| {
            let cut = Cut::from_row(head * (plain_dim + value_dim) + plain_dim);
            of_head("attn_v_b", head, [value_dim, latent_dim], [fused_rows, latent_dim], cut)
        };
        let (query_role, query_cols) = self.query_rank.map_or(("attn_q", hidden), |rank| ("attn_q_b", rank));
        let shape =
            KvShape { pattern: AttentionPattern::CAUSAL, kv_heads: 1, key_dim, values: Values::KeyPrefix(latent_dim) };
        LatentAttention {
            spec: self,
            slot: inventory.cache.add_slot(shape),
            query_down: self.query_rank.map(|rank| {
                let down = inventory.linear(Part::new("attn_q_a", rank, hidden).bias(self.has_bias));
                (down, inventory.norm_with_eps("attn_q_a_norm", rank, NORM_EPS))
            }),
            query: inventory.linear(turned(query_role, [heads * query_dim, query_cols], query_dim, plain_dim)),
            latent: inventory
                .linear(turned("attn_kv_a_mqa", [key_dim, hidden], key_dim, latent_dim).bias(self.has_bias)),
            latent_norm: inventory.norm_with_eps("attn_kv_a_norm", latent_dim, NORM_EPS),
            into_latent: (0..heads).map(|head| inventory.linear(into_latent(head))).collect(),
            out_of_latent: (0..heads).map(|head| inventory.linear(out_of_latent(head))).collect(),
            output: inventory.linear(Part::new("attn_output", hidden, heads * value_dim).bias(self.has_bias)),
        }
    }
}

impl LatentAttention {
    pub fn opening(&self) -> Opening {
        [Some(self.query_down.map_or(self.query, |(down, _)| down)), Some(self.latent), None]
    }

    pub fn step(&self, Step { compute, weights, rows, spare, products, memory, .. }: &mut Step) -> Result<()> {
        let LatentAttentionSpec { heads, query_rank, latent_dim, plain_dim, value_dim, rope, scale, .. } = self.spec;
        let (kernels, tokens) = (compute.kernels(), rows.len());
        let (query_dim, key_dim) = (plain_dim + 2 * rope.pairs, latent_dim + 2 * rope.pairs);
        let widths =
            [query_rank.unwrap_or(0), heads * query_dim, key_dim, 0, heads * key_dim, heads * latent_dim, 0, 0];
        let [narrow, q, key, no_values, latent_q, attended, by_head, mapped] = spare.matrices(tokens, widths)?;
        if let Some((down, norm)) = self.query_down {
            products.expect([self.query]).project(&rows.input, [(down, narrow), (self.latent, key)]);
            compute.for_each_row([narrow.rows()], |_, [row]| weights[norm].apply_in_place(kernels, row));
            products.project(narrow, [(self.query, q)]);
        } else {
            products.project(&rows.input, [(self.query, q), (self.latent, key)]);
        }
        compute.for_each_row([key.rows()], |row, [key]| {
            let (latent, turned) = key.split_at_mut(latent_dim);
            weights[self.latent_norm].apply_in_place(kernels, latent);
            rope.turn(kernels, rows.angles.row(row), turned);
        });
        memory.write(self.slot, rows, key, no_values);

        // `by_head` and `mapped` are `[head, token, width]`, so that each head's matrix finds its rows together.
        compute.for_each_row([by_head.shaped(heads * tokens, plain_dim)?.rows()], |index, [plain]| {
            plain.copy_from_slice(&q.row(index % tokens)[index / tokens * query_dim..][..plain_dim]);
        });
        products.project_each(by_head, &self.into_latent, mapped.shaped(heads * tokens, latent_dim)?);
        compute.for_each_row([latent_q.rows()], |row, [queries]| {
            for (head, query) in queries.chunks_exact_mut(key_dim).enumerate() {
                let (latent, turned) = query.split_at_mut(latent_dim);
                latent.copy_from_slice(mapped.row(head * tokens + row));
                turned.copy_from_slice(&q.row(row)[head * query_dim + plain_dim..(head + 1) * query_dim]);
                rope.turn(kernels, rows.angles.row(row), turned);
            }
        });
        memory.attend(self.slot, Scores { heads, scale, softcap: None, sinks: None }, rows, latent_q, attended);

        compute.for_each_row([by_head.shaped(heads * tokens, latent_dim)?.rows()], |index, [latent]| {
            latent.copy_from_slice(&attended.row(index % tokens)[index / tokens * latent_dim..][..latent_dim]);
        });
        products.project_each(by_head, &self.out_of_latent, mapped.shaped(heads * tokens, value_dim)?);
        compute.for_each_row([attended.shaped(tokens * heads, value_dim)?.rows()], |index, [value]| {
            value.copy_from_slice(mapped.row(index % heads * tokens + index / heads));
        });
        products.closing().project(attended, [(self.output, &mut rows.output)]);
        Ok(())
    }
}
