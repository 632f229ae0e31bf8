//! Operations on one row, on the calling thread. Each panics if its slices differ in length.

use super::math::{self, exp, sum, update};
use super::{Isa, KernelSet, LANES, dispatch};

/// The non-linear function of a feed-forward block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activation {
    /// `x * sigmoid(x)`.
    Silu,
    /// GELU in its tanh approximation.
    GeluTanh,
    /// Exact GELU.
    GeluErf,
    /// `max(x, 0)`.
    Relu,
    /// `max(x, 0)²`.
    ReluSquared,
    /// `x * sigmoid(alpha * x)` for `x` up to `limit`. What it gates is held within `±limit`, and then raised by 1.
    ClampedSwiglu {
        /// The bound on both inputs.
        limit: f32,
        /// The steepness of the sigmoid.
        alpha: f32,
    },
}

/// Which of two rows an activation applies to.
#[derive(Clone, Copy, PartialEq)]
enum Gating {
    /// There is only one.
    None,
    /// The one that is overwritten.
    Own,
    Other,
}

/// Applies `activation` to `data`, or gates one of `data` and `other` with the other.
#[inline(always)]
fn activate<S: Isa>(isa: S, activation: Activation, gating: Gating, data: &mut [f32], other: &[f32]) {
    macro_rules! apply {
        ($x:ident => $value:expr) => {
            apply!($x => $value, up => up)
        };
        ($x:ident => $value:expr, $up:ident => $factor:expr) => {
            if gating == Gating::None {
                update(isa, data, 0.0, [], #[inline(always)] |$x, []| $value)
            } else {
                update(isa, data, 0.0, [other], #[inline(always)] |own, [other]| {
                    let ($x, $up) = if gating == Gating::Own { (own, other) } else { (other, own) };
                    isa.mul($value, $factor)
                })
            }
        };
    }
    match activation {
        Activation::Silu => apply!(x => math::silu(isa, x)),
        Activation::GeluTanh => apply!(x => math::gelu_tanh(isa, x)),
        Activation::GeluErf => apply!(x => math::gelu_erf(isa, x)),
        Activation::Relu => apply!(x => isa.max(isa.splat(0.0), x)),
        Activation::ReluSquared => apply!(x => {
            let positive = isa.max(isa.splat(0.0), x);
            isa.mul(positive, positive)
        }),
        Activation::ClampedSwiglu { limit, alpha } => apply!(
            x => {
                let x = isa.min(isa.splat(limit), x);
                math::times_sigmoid(isa, x, isa.mul(x, isa.splat(-alpha)))
            },
            up => isa.add(isa.max(isa.splat(-limit), isa.min(isa.splat(limit), up)), isa.splat(1.0))
        ),
    }
}

#[inline(always)]
fn normalize<S: Isa>(isa: S, row: &mut [f32], centre: bool, weight: &[f32], bias: Option<&[f32]>, eps: f32) {
    let count = row.len() as f32;
    if centre {
        let mean = isa.splat(
            sum(
                isa,
                [row],
                0.0,
                #[inline(always)]
                |total, [x]| isa.add(total, x),
            ) / count,
        );
        update(
            isa,
            row,
            0.0,
            [],
            #[inline(always)]
            |x, []| isa.sub(x, mean),
        );
    }
    let squares = sum(
        isa,
        [row],
        0.0,
        #[inline(always)]
        |total, [x]| isa.fma(x, x, total),
    );
    let scale = isa.splat(1.0 / (squares / count + eps).sqrt());
    match bias {
        Some(bias) => update(
            isa,
            row,
            0.0,
            [weight, bias],
            #[inline(always)]
            |x, [w, b]| isa.fma(isa.mul(x, scale), w, b),
        ),
        None => update(
            isa,
            row,
            0.0,
            [weight],
            #[inline(always)]
            |x, [w]| isa.mul(isa.mul(x, scale), w),
        ),
    }
}

#[inline(always)]
fn scaled_exp<S: Isa>(isa: S, x: S::F, shift: f32, scale: f32) -> S::F {
    exp(isa, isa.mul(isa.sub(x, isa.splat(shift)), isa.splat(scale)))
}

#[inline(always)]
fn exp_in_place<S: Isa>(isa: S, values: &mut [f32], shift: f32, scale: f32) -> f32 {
    let mut total = isa.splat(0.0);
    update(
        isa,
        values,
        f32::NEG_INFINITY,
        [],
        #[inline(always)]
        |x, []| {
            let value = scaled_exp(isa, x, shift, scale);
            total = isa.add(total, value);
            value
        },
    );
    isa.sum_lanes(total)
}

#[inline(always)]
fn find_at_least<S: Isa>(isa: S, values: &[f32], threshold: f32) -> Option<usize> {
    let mut skipped = 0;
    for vector in values.as_chunks().0 {
        if isa.any_at_least(isa.load(vector), isa.splat(threshold)) {
            break;
        }
        skipped += LANES;
    }
    values[skipped..].iter().position(|value| *value >= threshold).map(|index| skipped + index)
}

#[inline(always)]
fn rotate<S: Isa>(isa: S, head: &mut [f32], cos: &[f32], sin: &[f32]) {
    let (first, second) = head[..2 * cos.len()].split_at_mut(cos.len());
    let vectors = first.as_chunks_mut().0.iter_mut().zip(second.as_chunks_mut().0);
    for ((first, second), (cos, sin)) in vectors.zip(cos.as_chunks().0.iter().zip(sin.as_chunks().0)) {
        let (a, b, cos, sin) = (isa.load(first), isa.load(second), isa.load(cos), isa.load(sin));
        *first = isa.store(isa.sub(isa.mul(a, cos), isa.mul(b, sin)));
        *second = isa.store(isa.add(isa.mul(b, cos), isa.mul(a, sin)));
    }
    for pair in cos.len() - cos.len() % LANES..cos.len() {
        let (a, b) = (first[pair], second[pair]);
        (first[pair], second[pair]) = (a * cos[pair] - b * sin[pair], b * cos[pair] + a * sin[pair]);
    }
}

impl KernelSet {
    /// RMSNorm, or LayerNorm if `centre` is set.
    pub fn normalize(self, row: &mut [f32], centre: bool, weight: &[f32], bias: Option<&[f32]>, eps: f32) {
        dispatch!(self, isa => normalize(isa, row, centre, weight, bias, eps));
    }

    /// RMSNorm without weights.
    pub fn rms_normalize(self, row: &mut [f32], eps: f32) {
        self.scale(row, 1.0 / (self.dot(row, row) / row.len() as f32 + eps).sqrt());
    }

    /// `row *= scale / sqrt(sum of squares + eps)`.
    pub fn l2_normalize(self, row: &mut [f32], eps: f32, scale: f32) {
        self.scale(row, scale / (self.dot(row, row) + eps).sqrt());
    }

    /// Turns `values` into probabilities.
    pub fn softmax(self, values: &mut [f32]) {
        let total = self.exp_in_place(values, self.max(values), 1.0);
        self.scale(values, 1.0 / total);
    }

    /// Multiplies each value by `factor`.
    pub fn scale(self, values: &mut [f32], factor: f32) {
        dispatch!(self, isa => update(isa, values, 0.0, [], #[inline(always)] |x, []| isa.mul(x, isa.splat(factor))));
    }

    /// Applies `activation` to each value.
    pub fn activate(self, activation: Activation, values: &mut [f32]) {
        dispatch!(self, isa => activate(isa, activation, Gating::None, values, &[]));
    }

    /// `gate = activation(gate) * up`.
    pub fn activate_gated(self, activation: Activation, gate: &mut [f32], up: &[f32]) {
        dispatch!(self, isa => activate(isa, activation, Gating::Own, gate, up));
    }

    /// `values *= activation(gate)`.
    pub fn gate(self, activation: Activation, values: &mut [f32], gate: &[f32]) {
        dispatch!(self, isa => activate(isa, activation, Gating::Other, values, gate));
    }

    /// `values *= sigmoid(gate)`.
    pub fn gate_sigmoid(self, values: &mut [f32], gate: &[f32]) {
        dispatch!(self, isa => {
            update(isa, values, 0.0, [gate], #[inline(always)] |x, [gate]| math::times_sigmoid(isa, x, isa.sub(isa.splat(0.0), gate)))
        });
    }

    /// `values *= factors`.
    pub fn multiply(self, values: &mut [f32], factors: &[f32]) {
        dispatch!(self, isa => update(isa, values, 0.0, [factors], #[inline(always)] |x, [factor]| isa.mul(x, factor)));
    }

    /// `x = cap * tanh(x / cap)`.
    pub fn softcap(self, values: &mut [f32], cap: f32) {
        dispatch!(self, isa => update(isa, values, 0.0, [], #[inline(always)] |x, []| math::softcap(isa, x, cap)));
    }

    /// The dot product.
    pub fn dot(self, a: &[f32], b: &[f32]) -> f32 {
        dispatch!(self, isa => sum(isa, [a, b], 0.0, #[inline(always)] |total, [a, b]| isa.fma(a, b, total)))
    }

    /// `y += factor * x`.
    pub fn add_scaled(self, y: &mut [f32], factor: f32, x: &[f32]) {
        dispatch!(self, isa => update(isa, y, 0.0, [x], #[inline(always)] |y, [x]| isa.fma(x, isa.splat(factor), y)));
    }

    /// [`add_scaled`](Self::add_scaled) for each factor in turn, with rows of `x` that begin `stride` apart. Memory
    /// serves several rows at once faster than one after another.
    pub fn add_scaled_rows(self, y: &mut [f32], factors: &[f32], x: &[f32], stride: usize) {
        const GROUP: usize = 4;
        let (len, (groups, rest)) = (y.len(), factors.as_chunks::<GROUP>());
        let row = |index: usize| &x[index * stride..][..len];
        for (group, factors) in groups.iter().enumerate() {
            let rows: [_; GROUP] = std::array::from_fn(|index| row(group * GROUP + index));
            dispatch!(self, isa => update(isa, y, 0.0, rows, #[inline(always)] |mut y, rows| {
                for index in 0..GROUP {
                    y = isa.fma(rows[index], isa.splat(factors[index]), y);
                }
                y
            }));
        }
        for (index, factor) in (groups.len() * GROUP..).zip(rest) {
            self.add_scaled(y, *factor, row(index));
        }
    }

    /// The largest value, or minus infinity for none. With a NaN among the values the result is unspecified.
    pub fn max(self, values: &[f32]) -> f32 {
        dispatch!(self, isa => math::max(isa, values))
    }

    /// The index of the first largest value, or 0 for none.
    pub fn argmax(self, values: &[f32]) -> usize {
        self.find_at_least(values, self.max(values)).unwrap_or(0)
    }

    /// The index of the first value that is `threshold` or more.
    pub fn find_at_least(self, values: &[f32], threshold: f32) -> Option<usize> {
        dispatch!(self, isa => find_at_least(isa, values, threshold))
    }

    /// The sum of `exp((x - shift) * scale)`, for a positive `scale`.
    pub fn sum_exp(self, values: &[f32], shift: f32, scale: f32) -> f32 {
        dispatch!(self, isa => {
            sum(isa, [values], f32::NEG_INFINITY, #[inline(always)] |total, [x]| isa.add(total, scaled_exp(isa, x, shift, scale)))
        })
    }

    /// Replaces each value with `exp((x - shift) * scale)`, for a positive `scale`, and returns their sum.
    pub fn exp_in_place(self, values: &mut [f32], shift: f32, scale: f32) -> f32 {
        dispatch!(self, isa => exp_in_place(isa, values, shift, scale))
    }

    /// Rotary positions: turns element `i` of `head` with element `i + cos.len()` by the given angles.
    pub fn rotate(self, head: &mut [f32], cos: &[f32], sin: &[f32]) {
        assert_eq!(cos.len(), sin.len());
        dispatch!(self, isa => rotate(isa, head, cos, sin));
    }
}
