//! A block: a norm, one mechanism, and a way to join the residual stream.

use super::attention::{Attention, AttentionSpec};
use super::delta_rule::{DeltaRule, DeltaRuleSpec};
use super::experts::{Experts, ExpertsSpec};
use super::feed_forward::{FeedForward, FeedForwardSpec};
use super::inventory::Inventory;
use super::latent_attention::{LatentAttention, LatentAttentionSpec};
use super::layer_input::{LayerInput, LayerInputSpec};
use super::mamba::{Mamba, MambaSpec};
use super::norm::{Norm, normalize_into};
use super::products::Opening;
use super::recurrence::Recurrence;
use super::rows::TokenRows;
use super::short_convolution::{ShortConvolution, ShortConvolutionSpec};
use super::step::Step;
use super::weights::Id;
use crate::Result;

/// The sizes and constants of a mechanism.
pub(crate) trait MechanismSpec {
    /// The roles of the norms before and after it.
    const NORMS: [&'static str; 2];

    /// Declares its weights and its share of the cache.
    fn into_mechanism(self, inventory: &mut Inventory) -> Mechanism;
}

const MIXER_NORMS: [&str; 2] = ["attn_norm", "post_attention_norm"];
const FEED_FORWARD_NORMS: [&str; 2] = ["ffn_norm", "post_ffw_norm"];

macro_rules! mechanisms {
    ($($name:ident($spec:ty, $norms:expr),)+) => {
        pub(crate) enum Mechanism {
            $($name($name),)+
        }

        $(impl MechanismSpec for $spec {
            const NORMS: [&'static str; 2] = $norms;

            fn into_mechanism(self, inventory: &mut Inventory) -> Mechanism {
                Mechanism::$name(self.declare(inventory))
            }
        })+

        impl Mechanism {
            /// Maps the step's input rows to its output rows.
            pub fn step(&self, step: &mut Step) -> Result<()> {
                match self {
                    $(Self::$name(mechanism) => mechanism.step(step),)+
                }
            }

            pub fn opening(&self) -> Opening {
                match self {
                    $(Self::$name(mechanism) => mechanism.opening(),)+
                }
            }
        }
    };
}

mechanisms! {
    Attention(AttentionSpec, MIXER_NORMS),
    LatentAttention(LatentAttentionSpec, MIXER_NORMS),
    DeltaRule(DeltaRuleSpec, MIXER_NORMS),
    Mamba(MambaSpec, MIXER_NORMS),
    ShortConvolution(ShortConvolutionSpec, MIXER_NORMS),
    FeedForward(FeedForwardSpec, FEED_FORWARD_NORMS),
    Experts(ExpertsSpec, FEED_FORWARD_NORMS),
    LayerInput(LayerInputSpec, ["pre_norm", "post_norm"]),
}

impl Mechanism {
    /// What it keeps in a sequence's state.
    pub fn recurrences(&self) -> impl Iterator<Item = &dyn Recurrence> {
        let recurrences: [Option<&dyn Recurrence>; 2] = match self {
            Self::DeltaRule(delta) => [Some(&delta.convolution), Some(delta)],
            Self::Mamba(mamba) => [Some(&mamba.convolution), Some(mamba)],
            Self::ShortConvolution(short) => [Some(&short.convolution), None],
            _ => [None, None],
        };
        recurrences.into_iter().flatten()
    }
}

pub(crate) struct Block {
    pub input_norm: Option<Id<Norm>>,
    pub mechanism: Mechanism,
    /// Whether later tokens read something that it leaves in the cache.
    pub writes_to_cache: bool,
    pub output_norm: Option<Id<Norm>>,
    /// Multiplies the output as it is added to the stream.
    pub output_scale: f32,
    /// On the stream after that, as in BERT.
    pub stream_norm: Option<Id<Norm>>,
    /// One learned factor for the whole stream.
    pub stream_scale: Option<Id<Vec<f32>>>,
}

impl Block {
    /// Adds the mechanism's output to the stream, and normalizes that for whatever comes next.
    pub fn join(&self, Step { compute, weights, rows, .. }: &mut Step, next_norm: Option<Id<Norm>>) {
        let (kernels, TokenRows { stream, input, output, .. }) = (compute.kernels(), &mut **rows);
        compute.for_each_row([stream.rows(), input.rows(), output.rows()], |_, [stream, input, output]| {
            if let Some(norm) = self.output_norm {
                weights[norm].apply_in_place(kernels, output);
            }
            kernels.add_scaled(stream, self.output_scale, output);
            if let Some(norm) = self.stream_norm {
                weights[norm].apply_in_place(kernels, stream);
            }
            if let Some(scale) = self.stream_scale {
                kernels.scale(stream, weights[scale][0]);
            }
            normalize_into(kernels, next_norm.map(|norm| &weights[norm]), stream, input);
        });
    }
}
