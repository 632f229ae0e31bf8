//! A mixture of experts. A router picks a few feed-forward blocks for each token; a shared one may serve all tokens.

use super::feed_forward::{DENSE_ROLES, FeedForwardSpec, Roles};
use super::inventory::{Inventory, Part};
use super::linear::Linear;
use super::norm::Norm;
use super::products::{Mlp, Opening};
use super::recurrence::sigmoid;
use super::step::Step;
use super::weights::{Id, Weights};
use crate::Result;
use crate::tensor::{KernelSet, Routing};

const ROUTED_ROLES: Roles = ["ffn_gate_exps", "ffn_up_exps", "ffn_down_exps", "ffn_gate_up_exps"];
const SHARED_ROLES: Roles = ["ffn_gate_shexp", "ffn_up_shexp", "ffn_down_shexp", "ffn_gate_up_shexp"];

/// How the router's logits become weights.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scoring {
    Softmax,
    /// `choice_bias` is added to the weights for choosing only.
    Sigmoid {
        choice_bias: bool,
    },
}

#[derive(Clone, Copy)]
pub(crate) struct ExpertsSpec {
    pub count: usize,
    /// How many a token uses.
    pub chosen: usize,
    pub expert: FeedForwardSpec,
    pub scoring: Scoring,
    /// `(groups, chosen)`: experts are chosen only from the groups whose best two score highest.
    pub groups: Option<(usize, usize)>,
    /// With `Some(eps)`, the chosen weights are divided by their sum plus `eps`.
    pub renormalize: Option<f32>,
    /// Multiplies the weights last.
    pub scale: f32,
    pub router_bias: bool,
    pub shared: Option<FeedForwardSpec>,
    /// Whether a sigmoid gate weighs the shared expert.
    pub shared_gate: bool,
    /// Gemma 4's way: the router and the experts norm the stream for themselves, both results are normed, and each
    /// expert has a scale.
    pub own_norms: bool,
}

struct OwnNorms {
    router: Id<Norm>,
    input: Id<Norm>,
    routed_output: Id<Norm>,
    shared_output: Id<Norm>,
    expert_scales: Id<Vec<f32>>,
}

pub(crate) struct Experts {
    pub spec: ExpertsSpec,
    router: Id<Linear>,
    choice_bias: Option<Id<Vec<f32>>>,
    routed: Vec<Mlp>,
    shared: Option<Mlp>,
    shared_gate: Option<Id<Linear>>,
    own_norms: Option<OwnNorms>,
}

impl ExpertsSpec {
    /// A softmax over the chosen experts, and nothing shared.
    pub fn new(count: usize, chosen: usize, expert: FeedForwardSpec) -> Self {
        let (scoring, renormalize, scale) = (Scoring::Softmax, Some(0.0), 1.0);
        let (groups, shared, router_bias, shared_gate, own_norms) = Default::default();
        Self { count, chosen, expert, scoring, groups, renormalize, scale, router_bias, shared, shared_gate, own_norms }
    }

    pub fn declare(self, inventory: &mut Inventory) -> Experts {
        let (count, hidden) = (self.count, inventory.hidden);
        let shared_roles = if self.own_norms { DENSE_ROLES } else { SHARED_ROLES };
        Experts {
            spec: self,
            router: inventory.linear(Part::new("ffn_gate_inp", count, hidden).bias(self.router_bias).exact()),
            choice_bias: (self.scoring == Scoring::Sigmoid { choice_bias: true })
                .then(|| inventory.values("exp_probs_b.bias", count, 1)),
            routed: (0..count)
                .map(|index| self.expert.declare_as(inventory, ROUTED_ROLES, Some((index, count))))
                .collect(),
            shared: self.shared.map(|shared| shared.declare_as(inventory, shared_roles, None)),
            shared_gate: self.shared_gate.then(|| inventory.linear(Part::new("ffn_gate_inp_shexp", 1, hidden).exact())),
            own_norms: self.own_norms.then(|| OwnNorms {
                router: inventory.norm("ffn_gate_inp.scale", hidden),
                input: inventory.norm("pre_ffw_norm_2", hidden),
                routed_output: inventory.norm("post_ffw_norm_2", hidden),
                shared_output: inventory.norm("post_ffw_norm_1", hidden),
                expert_scales: inventory.values("ffn_down_exps.scale", count, 1),
            }),
        }
    }
}

impl Experts {
    pub fn opening(&self) -> Opening {
        [Some(self.router), None, None]
    }

    pub fn step(&self, Step { compute, weights, rows, spare, products, .. }: &mut Step) -> Result<()> {
        let (ExpertsSpec { count, chosen, .. }, kernels, hidden) = (self.spec, compute.kernels(), rows.input.width);
        let own_width = if self.own_norms.is_some() { hidden } else { 0 };
        let mut choices = std::mem::take(&mut spare.choices);
        let [logits, ranks, picks, gate, shared, for_router, for_experts] =
            spare.matrices(rows.len(), [count, count, 2 * chosen, 1, hidden, own_width, own_width])?;
        let (mut router_input, mut expert_input) = (&*rows.input, &*rows.input);
        if let Some(norms) = &self.own_norms {
            compute.for_each_row([for_router.rows(), for_experts.rows()], |row, [for_router, for_experts]| {
                weights[norms.router].apply(kernels, rows.stream.row(row), for_router);
                kernels.scale(for_router, (hidden as f32).sqrt().recip());
                weights[norms.input].apply(kernels, rows.stream.row(row), for_experts);
            });
            (router_input, expert_input) = (for_router, for_experts);
        }
        products.expect(self.shared.map(|shared| shared.up));
        match self.shared_gate {
            Some(shared_gate) => products.project(router_input, [(self.router, logits), (shared_gate, gate)]),
            None => products.project(router_input, [(self.router, logits)]),
        }
        if let Some(mlp) = self.shared {
            products.feed_forward(&rows.input, mlp, shared);
        }

        compute.for_each_row([logits.rows(), ranks.rows(), picks.rows()], |_, [logits, ranks, picks]| {
            self.route(kernels, weights, logits, ranks, picks.as_chunks_mut().0);
        });
        choices.clear();
        choices.extend(picks.as_chunks().0.iter().map(|&[expert, weight]| (expert as u32, weight)));
        products.closing().mix(
            expert_input,
            &self.routed,
            Routing { top_k: chosen, choices: &choices },
            &mut rows.output,
        );

        if self.shared.is_some() {
            compute.for_each_row([rows.output.rows(), shared.rows()], |row, [output, shared]| {
                if let Some(norms) = &self.own_norms {
                    weights[norms.routed_output].apply_in_place(kernels, output);
                    weights[norms.shared_output].apply_in_place(kernels, shared);
                }
                kernels.add_scaled(output, self.shared_gate.map_or(1.0, |_| sigmoid(gate[row])), shared);
            });
        }
        spare.choices = choices;
        Ok(())
    }

    /// Fills `picks` with one token's `[expert, weight]`, best first. Of equal experts the first wins.
    fn route(
        &self,
        kernels: KernelSet,
        weights: &Weights,
        scores: &mut [f32],
        ranks: &mut [f32],
        picks: &mut [[f32; 2]],
    ) {
        if self.spec.scoring == Scoring::Softmax {
            ranks.copy_from_slice(scores);
            kernels.softmax(scores);
        } else {
            scores.iter_mut().for_each(|score| *score = sigmoid(*score));
            ranks.copy_from_slice(scores);
        }
        if let Some(bias) = self.choice_bias {
            kernels.add_scaled(ranks, 1.0, &weights[bias]);
        }
        if let Some((groups, chosen)) = self.spec.groups {
            keep_best_groups(ranks, groups, chosen);
        }
        for pick in &mut *picks {
            let best = kernels.argmax(ranks);
            ranks[best] = f32::NEG_INFINITY;
            *pick = [best as f32, scores[best]];
        }
        let sum = self.spec.renormalize.map_or(1.0, |eps| picks.iter().map(|[_, weight]| weight).sum::<f32>() + eps);
        for [expert, weight] in picks {
            let own_scale = self.own_norms.as_ref().map_or(1.0, |norms| weights[norms.expert_scales][*expert as usize]);
            *weight = *weight / sum * self.spec.scale * own_scale;
        }
    }
}

/// Rules out the experts of all but the `chosen` groups whose best two add up highest.
fn keep_best_groups(ranks: &mut [f32], groups: usize, chosen: usize) {
    let best_two = |group: &[f32]| {
        let keep = |[first, second]: [f32; 2], &rank: &f32| [first.max(rank), second.max(first.min(rank))];
        group.iter().fold([f32::NEG_INFINITY; 2], keep).iter().sum::<f32>()
    };
    let size = ranks.len() / groups;
    let mut order: Vec<_> = ranks.chunks(size).map(best_two).enumerate().collect();
    order.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    order[chosen..].iter().for_each(|(group, _)| ranks[group * size..][..size].fill(f32::NEG_INFINITY));
}
