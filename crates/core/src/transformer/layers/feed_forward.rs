//! The feed-forward block, with or without a gate.

use super::inventory::{Inventory, Part};
use super::products::{Mlp, Opening};
use super::step::Step;
use crate::Result;
use crate::tensor::Activation;
use crate::transformer::files::Cut;

/// The roles of the gate, the up and the down projection, and of the first two fused.
pub(super) type Roles = [&'static str; 4];

pub(super) const DENSE_ROLES: Roles = ["ffn_gate", "ffn_up", "ffn_down", "ffn_gate_up"];

#[derive(Clone, Copy)]
pub(crate) struct FeedForwardSpec {
    /// The width inside the block.
    pub inner: usize,
    pub activation: Activation,
    pub gated: bool,
    pub has_bias: bool,
    /// Whether a fused tensor has the rows of the gate and of the up projection by turns, rather than in halves.
    pub alternating: bool,
}

pub(crate) struct FeedForward {
    pub spec: FeedForwardSpec,
    mlp: Mlp,
}

impl FeedForwardSpec {
    /// With a gate, and without biases.
    pub fn new(inner: usize, activation: Activation) -> Self {
        Self { inner, activation, gated: true, has_bias: false, alternating: false }
    }

    pub fn declare(self, inventory: &mut Inventory) -> FeedForward {
        FeedForward { spec: self, mlp: self.declare_as(inventory, DENSE_ROLES, None) }
    }

    pub(super) fn declare_as(
        self,
        inventory: &mut Inventory,
        [gate, up, down, fused]: Roles,
        stacked: Option<(usize, usize)>,
    ) -> Mlp {
        let (inner, hidden) = (self.inner, inventory.hidden);
        let mut declare = |part| inventory.linear(Part { stacked, has_bias: self.has_bias, ..part });
        let half = |role, index| {
            let cut = if self.alternating { Cut::in_runs(index, 1, 2) } else { Cut::from_row(index * inner) };
            Part::new(role, inner, hidden).or_within(fused, 2 * inner, cut)
        };
        Mlp {
            gate: self.gated.then(|| declare(half(gate, 0))),
            up: declare(if self.gated { half(up, 1) } else { Part::new(up, inner, hidden) }),
            down: declare(Part::new(down, hidden, inner)),
            activation: self.activation,
        }
    }
}

impl FeedForward {
    pub fn opening(&self) -> Opening {
        [Some(self.mlp.up), None, None]
    }

    pub fn step(&self, Step { rows, products, .. }: &mut Step) -> Result<()> {
        products.closing().feed_forward(&rows.input, self.mlp, &mut rows.output);
        Ok(())
    }
}
