//! Mamba-2. Each head keeps a matrix `S`. A token lets it decay, adds `dt x B^T`, and reads `S C + D x`.

use super::convolution::Convolution;
use super::inventory::{Inventory, Part};
use super::linear::Linear;
use super::products::Opening;
use super::recurrence::{Inputs, Recurrence, StateRegion, softplus};
use super::step::Step;
use super::weights::{Id, Weights};
use crate::Result;
use crate::tensor::{Activation, KernelSet, Parts, Rows, RowsMut, ScanInputs, recurrent_state_len};
use crate::transformer::files::Cut;

#[derive(Clone, Copy)]
pub(crate) struct MambaSpec {
    /// A multiple of `groups`.
    pub heads: usize,
    pub head_dim: usize,
    /// The heads of a group share `B`, `C` and one norm.
    pub groups: usize,
    /// The width of `B` and `C`.
    pub state_size: usize,
    pub taps: usize,
    pub convolution_bias: bool,
    pub projection_bias: bool,
    /// The least and the greatest `dt`.
    pub time_step_limit: [f32; 2],
}

pub(crate) struct Mamba {
    spec: MambaSpec,
    region: StateRegion,
    /// The gate; `x`, `B` and `C` side by side; and `dt`.
    inputs: [Id<Linear>; 3],
    pub convolution: Convolution,
    /// A head decays by `exp(rate * dt)`.
    rates: Id<Vec<f32>>,
    time_bias: Id<Vec<f32>>,
    /// `D`.
    skips: Id<Vec<f32>>,
    norm_weight: Id<Vec<f32>>,
    norm_eps: f32,
    output: Id<Linear>,
}

impl MambaSpec {
    pub fn declare(self, inventory: &mut Inventory) -> Mamba {
        let (heads, inner, hidden) = (self.heads, self.heads * self.head_dim, inventory.hidden);
        let parts = Parts { count: heads, len: recurrent_state_len(self.state_size, self.head_dim) };
        let (channels, offset) =
            (inner + 2 * self.groups * self.state_size, inventory.cache.add_state(heads * parts.len));
        let input = |first, rows| {
            Part::within("ssm_in", [inner + channels + heads, hidden], Cut::from_row(first), rows, hidden)
                .bias(self.projection_bias)
        };
        let roles = ("ssm_conv1d", self.convolution_bias.then_some("ssm_conv1d.bias"));
        Mamba {
            spec: self,
            region: StateRegion { offset, parts, part_width: self.head_dim, input_widths: [channels, heads, heads] },
            inputs: [input(0, inner), input(inner, channels), input(inner + channels, heads).exact()]
                .map(|part| inventory.linear(part)),
            convolution: Convolution::declare(inventory, roles, [channels, self.taps], true),
            rates: inventory.values("ssm_a", heads, 1),
            time_bias: inventory.values("ssm_dt.bias", heads, 1),
            skips: inventory.values("ssm_d", heads, 1),
            norm_weight: inventory.values("ssm_norm", inner, 1),
            norm_eps: inventory.norm_eps,
            output: inventory.linear(Part::new("ssm_out", hidden, inner).bias(self.projection_bias)),
        }
    }
}

impl Mamba {
    pub fn opening(&self) -> Opening {
        self.inputs.map(Some)
    }

    pub fn step(&self, Step { compute, weights, rows, spare, products, memory, .. }: &mut Step) -> Result<()> {
        let MambaSpec { heads, head_dim, groups, time_step_limit: [least, greatest], .. } = self.spec;
        let (kernels, channels, inner) = (compute.kernels(), self.region.input_widths[0], heads * head_dim);
        let [projected, mixed, dt, decay, read, gate] =
            spare.matrices(rows.len(), [channels, channels, heads, heads, inner, inner])?;
        let inputs = [(self.inputs[0], &mut **gate), (self.inputs[1], projected), (self.inputs[2], dt)];
        products.expect([self.output]).project(&rows.input, inputs);
        memory.scan(&self.convolution, [projected, &[], &[]], mixed)?;

        let (rates, time_bias) = (&weights[self.rates], &weights[self.time_bias]);
        compute.for_each_row([dt.rows(), decay.rows()], |_, [dt, decay]| {
            for head in 0..heads {
                dt[head] = softplus(dt[head] + time_bias[head]).clamp(least, greatest);
                decay[head] = (rates[head] * dt[head]).exp();
            }
        });
        memory.scan(self, [mixed, dt, decay], read)?;

        compute.for_each_row([read.rows()], |row, [read]| {
            kernels.gate(Activation::Silu, read, gate.row(row));
            read.chunks_exact_mut(inner / groups).for_each(|group| kernels.rms_normalize(group, self.norm_eps));
            kernels.multiply(read, &weights[self.norm_weight]);
        });
        products.closing().project(read, [(self.output, &mut rows.output)]);
        Ok(())
    }
}

impl Recurrence for Mamba {
    fn region(&self) -> &StateRegion {
        &self.region
    }

    fn advance(
        &self,
        (kernels, weights): (KernelSet, &Weights),
        head: usize,
        state: &mut [f32],
        [mixed, dt, decay]: Inputs,
        out: Option<RowsMut>,
    ) {
        let MambaSpec { heads, head_dim, groups, state_size, .. } = self.spec;
        let columns = |start, len| Rows::new(mixed, self.region.input_widths[0], start..start + len);
        let b_start = heads * head_dim + head / (heads / groups) * state_size;
        let inputs = ScanInputs {
            x: columns(head * head_dim, head_dim),
            b: columns(b_start, state_size),
            c: columns(b_start + groups * state_size, state_size),
            decay: Rows::new(decay, heads, head..head + 1),
            dt: Rows::new(dt, heads, head..head + 1),
            skip: weights[self.skips][head],
        };
        kernels.mamba_scan(state, inputs, out);
    }
}
