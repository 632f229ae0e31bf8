//! Recurrences, token by token, so that the bits do not depend on how a sequence is cut. Zeros are the empty state.
//!
//! A head's state is a `[key, value]` matrix whose columns never meet. It is kept as strips of 32 columns,
//! `[strip][key][32]`, and all tokens pass one strip while it is in the first-level cache.

use super::math::{self, load_at, store_at};
use super::{Cache, Isa, KernelSet, LANES, dispatch};
use crate::tensor::{Rows, RowsMut};

const STRIP_VECTORS: usize = 2;
const STRIP: usize = STRIP_VECTORS * LANES;
type Strip = [[[f32; LANES]; STRIP_VECTORS]];

/// Floats in the state of one head of [`KernelSet::delta_rule`] or [`KernelSet::mamba_scan`].
pub fn recurrent_state_len(key_dim: usize, value_dim: usize) -> usize {
    key_dim.saturating_mul(value_dim.div_ceil(STRIP)).saturating_mul(STRIP)
}

/// One head's inputs to the gated delta rule, a row for each token.
#[derive(Clone, Copy)]
pub struct DeltaInputs<'a> {
    /// `[key_dim]`, normalized and scaled.
    pub q: Rows<'a>,
    /// `[key_dim]`, normalized.
    pub k: Rows<'a>,
    /// `[value_dim]`.
    pub v: Rows<'a>,
    /// The factor on the state.
    pub decay: Rows<'a>,
    /// The strength of the update.
    pub beta: Rows<'a>,
}

/// One head's inputs to Mamba-2's scan, a row for each token.
#[derive(Clone, Copy)]
pub struct ScanInputs<'a> {
    /// `[head_dim]`.
    pub x: Rows<'a>,
    /// `[state_size]`.
    pub b: Rows<'a>,
    /// `[state_size]`.
    pub c: Rows<'a>,
    /// The factor on the state.
    pub decay: Rows<'a>,
    /// The time step.
    pub dt: Rows<'a>,
    /// The factor with which `x` joins the output.
    pub skip: f32,
}

/// A causal convolution of each channel with its own past.
#[derive(Clone, Copy)]
pub struct Convolution<'a> {
    /// `[taps, channels]`. The last tap meets the current token.
    pub weights: Rows<'a>,
    /// `[channels]`.
    pub bias: Option<&'a [f32]>,
    /// Whether SiLU follows.
    pub silu: bool,
}

/// Adds `factor` times one row of a strip to `sums`.
#[inline(always)]
fn add_row<S: Isa>(isa: S, sums: &mut [S::F; STRIP_VECTORS], factor: f32, row: [S::F; STRIP_VECTORS]) {
    for w in 0..STRIP_VECTORS {
        sums[w] = isa.fma(isa.splat(factor), row[w], sums[w]);
    }
}

/// Runs all tokens through the strip that begins at `first_col`. Without `DELTA` it is Mamba-2's scan, in which the
/// state is not asked what it already holds for the key.
#[inline(always)]
fn run_strip<S: Isa, const DELTA: bool>(
    isa: S,
    strip: &mut Strip,
    first_col: usize,
    DeltaInputs { q, k, v, decay, beta }: DeltaInputs,
    skip: f32,
    out: &mut Option<RowsMut>,
) {
    let zeros = [isa.splat(0.0); STRIP_VECTORS];
    // What the state holds for the coming token's key. Each pass works it out for the next, in the same order as here.
    let mut recalled = zeros;
    if DELTA {
        for (row, &key) in strip.iter().zip(k.row(0)) {
            add_row(isa, &mut recalled, key, [isa.load(&row[0]), isa.load(&row[1])]);
        }
    }
    for token in 0..v.len() {
        let (decay, beta) = (isa.splat(decay.row(token)[0]), isa.splat(beta.row(token)[0]));
        let (mut values, mut change, mut read) = (zeros, zeros, zeros);
        for w in 0..STRIP_VECTORS {
            values[w] = load_at(isa, v.row(token), first_col + w * LANES);
            change[w] = isa.mul(beta, if DELTA { isa.sub(values[w], isa.mul(decay, recalled[w])) } else { values[w] });
        }
        recalled = zeros;
        let (keys, queries, next_keys) = (k.row(token), q.row(token), k.row((token + 1).min(v.len() - 1)));
        // The first token fetches the next strip, or the next head's first. A decoded token would otherwise wait for it.
        let ahead = if token == 0 { size_of_val(strip) } else { 0 };
        for (((row, &key), &query), &next_key) in strip.iter_mut().zip(keys).zip(queries).zip(next_keys) {
            isa.prefetch::<0>(row.as_ptr().cast::<u8>().wrapping_add(ahead), Cache::Second);
            isa.prefetch::<1>(row.as_ptr().cast::<u8>().wrapping_add(ahead), Cache::Second);
            let mut updated = zeros;
            for w in 0..STRIP_VECTORS {
                updated[w] = isa.fma(isa.splat(key), change[w], isa.mul(decay, isa.load(&row[w])));
                row[w] = isa.store(updated[w]);
            }
            add_row(isa, &mut read, query, updated);
            if DELTA {
                add_row(isa, &mut recalled, next_key, updated);
            }
        }
        if let Some(out) = out {
            for w in 0..STRIP_VECTORS {
                let result = if DELTA { read[w] } else { isa.fma(values[w], isa.splat(skip), read[w]) };
                store_at(isa, result, out.row(token), first_col + w * LANES);
            }
        }
    }
}

#[inline(always)]
fn convolve_row<'a, S: Isa>(isa: S, convolution: Convolution, tap_input: impl Fn(usize) -> &'a [f32], out: &mut [f32]) {
    match convolution.bias {
        Some(bias) => out.copy_from_slice(bias),
        None => out.fill(0.0),
    }
    for tap in 0..convolution.weights.len() {
        math::add_product(isa, out, convolution.weights.row(tap), tap_input(tap));
    }
    if convolution.silu {
        math::update(
            isa,
            out,
            0.0,
            [],
            #[inline(always)]
            |x, []| math::silu(isa, x),
        );
    }
}

impl KernelSet {
    /// For each token: `S = decay S`, `S += beta k (v - Sᵀk)ᵀ`, and `out = Sᵀq`. Panics if the sizes disagree.
    pub fn delta_rule(self, state: &mut [f32], inputs: DeltaInputs, out: Option<RowsMut>) {
        self.recur::<true>(state, inputs, 0.0, out);
    }

    /// For each token: `S = decay S + dt b xᵀ`, and `out = Sᵀc + skip x`. Panics if the sizes disagree.
    pub fn mamba_scan(self, state: &mut [f32], inputs: ScanInputs, out: Option<RowsMut>) {
        let ScanInputs { x, b, c, decay, dt, skip } = inputs;
        self.recur::<false>(state, DeltaInputs { q: c, k: b, v: x, decay, beta: dt }, skip, out);
    }

    fn recur<const DELTA: bool>(self, state: &mut [f32], inputs: DeltaInputs, skip: f32, mut out: Option<RowsMut>) {
        let DeltaInputs { q, k, v, decay, beta } = inputs;
        let (tokens, key_dim) = (v.len(), k.width());
        assert_eq!([q, k, decay, beta].map(|rows| rows.len()), [tokens; 4]);
        assert_eq!((q.width(), decay.width(), beta.width()), (key_dim, 1, 1));
        assert_eq!(state.len(), recurrent_state_len(key_dim, v.width()));
        assert!(out.as_ref().is_none_or(|out| (out.len(), out.width()) == (tokens, v.width())));
        if tokens == 0 {
            return;
        }
        for (index, strip) in state.as_chunks_mut().0.as_chunks_mut().0.chunks_exact_mut(key_dim).enumerate() {
            dispatch!(self, isa => run_strip::<_, DELTA>(isa, strip, index * STRIP, inputs, skip, &mut out));
        }
    }

    /// Convolves `input`. `state` is `[taps - 1, channels]`: the inputs before these, and afterwards the last ones.
    /// Panics if the sizes disagree.
    pub fn convolve(self, state: &mut [f32], convolution: Convolution, input: Rows, out: Option<RowsMut>) {
        let (past, channels) = (convolution.weights.len() - 1, input.width());
        assert_eq!((state.len(), convolution.weights.width()), (past * channels, channels));
        if let Some(mut out) = out {
            assert_eq!((out.len(), out.width()), (input.len(), channels));
            let state = &*state;
            let history = |index: usize| match index.checked_sub(past) {
                Some(token) => input.row(token),
                None => &state[index * channels..][..channels],
            };
            dispatch!(self, isa => for token in 0..input.len() {
                convolve_row(isa, convolution, |tap| history(token + tap), out.row(token));
            });
        }
        let fresh = past.min(input.len());
        state.copy_within(fresh * channels.., 0);
        for back in 1..=fresh {
            state[(past - back) * channels..][..channels].copy_from_slice(input.row(input.len() - back));
        }
    }
}
