//! A short causal convolution of each channel with its own filter. Its state is the last few inputs.

use super::inventory::Inventory;
use super::recurrence::{Inputs, Recurrence, StateRegion};
use super::weights::{Id, Weights};
use crate::tensor::{self, KernelSet, Parts, Rows, RowsMut};

/// Channels in one task.
const PART_CHANNELS: usize = 128;

pub(crate) struct Convolution {
    region: StateRegion,
    taps: usize,
    /// `[taps, channels]`, oldest tap first.
    filters: Id<Vec<f32>>,
    bias: Option<Id<Vec<f32>>>,
    silu: bool,
}

impl Convolution {
    /// `roles` are those of the filters and of the bias, if there is one.
    pub fn declare(
        inventory: &mut Inventory,
        roles: (&'static str, Option<&'static str>),
        [channels, taps]: [usize; 2],
        silu: bool,
    ) -> Self {
        let parts = Parts { count: channels.div_ceil(PART_CHANNELS), len: (taps - 1) * PART_CHANNELS };
        let offset = inventory.cache.add_state(parts.count * parts.len);
        Self {
            region: StateRegion { offset, parts, part_width: PART_CHANNELS, input_widths: [channels, 0, 0] },
            filters: inventory.values(roles.0, channels, taps),
            bias: roles.1.map(|role| inventory.values(role, channels, 1)),
            taps,
            silu,
        }
    }
}

impl Recurrence for Convolution {
    fn region(&self) -> &StateRegion {
        &self.region
    }

    fn advance(
        &self,
        (kernels, weights): (KernelSet, &Weights),
        part: usize,
        state: &mut [f32],
        [input, ..]: Inputs,
        out: Option<RowsMut>,
    ) {
        let width = self.region.input_widths[0];
        let channels = part * PART_CHANNELS..width.min((part + 1) * PART_CHANNELS);
        let convolution = tensor::Convolution {
            weights: Rows::new(&weights[self.filters], width, channels.clone()),
            bias: self.bias.map(|bias| &weights[bias][channels.clone()]),
            silu: self.silu,
        };
        kernels.convolve(
            &mut state[..(self.taps - 1) * channels.len()],
            convolution,
            Rows::new(input, width, channels),
            out,
        );
    }
}
