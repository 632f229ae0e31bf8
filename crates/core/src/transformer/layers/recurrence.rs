//! What all recurrences have in common: a state that takes in tokens one by one, in parts that share nothing.

use super::weights::Weights;
use crate::tensor::{KernelSet, Parts, RowsMut};

/// Up to three matrices with a row for each token. Unused ones are empty.
pub(crate) type Inputs<'a> = [&'a [f32]; 3];

/// The sizes of a recurrence, and its place in a sequence's state.
#[derive(Clone, Copy)]
pub(crate) struct StateRegion {
    /// In floats.
    pub offset: usize,
    /// Heads, or groups of channels, with the floats of state that each has.
    pub parts: Parts,
    /// The outputs of one part for one token.
    pub part_width: usize,
    pub input_widths: [usize; 3],
}

impl StateRegion {
    pub fn len(&self) -> usize {
        self.parts.count * self.parts.len
    }
}

pub(crate) trait Recurrence: Sync {
    fn region(&self) -> &StateRegion;

    /// Runs one part over the rows of `inputs`. However tokens are split among calls, the bits must be the same.
    fn advance(
        &self,
        tools: (KernelSet, &Weights),
        part: usize,
        state: &mut [f32],
        inputs: Inputs,
        out: Option<RowsMut>,
    );
}

pub(super) fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + (-x).exp())
}

/// `ln(1 + e^x)`, without overflow.
pub(super) fn softplus(x: f32) -> f32 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}
