//! Functions of a vector, and loops over slices of any length, for the kernels to inline.

use super::{Isa, LANES};

#[inline(always)]
pub(crate) fn abs<S: Isa>(isa: S, x: S::F) -> S::F {
    isa.with_bits(isa.and(isa.to_bits(x), isa.splat_int(i32::MAX)))
}

/// Horner's rule; the highest coefficient comes first.
#[inline(always)]
fn polynomial<S: Isa, const N: usize>(isa: S, x: S::F, coefficients: [f32; N]) -> S::F {
    let mut value = isa.splat(coefficients[0]);
    for index in 1..N {
        value = isa.fma(value, x, isa.splat(coefficients[index]));
    }
    value
}

/// `e^x` for `x <= 88`, to about 2e-7 of its value. Exactly 1 at 0, and exactly 0 from -88 down, which masks rely on.
#[inline(always)]
pub(crate) fn exp_bounded<S: Isa>(isa: S, x: S::F) -> S::F {
    // Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits, here with the exponent's bias on top.
    const ROUNDER: f32 = 12_582_912.0 + 127.0;
    // ln 2 in two parts, the first so short that its product with the integer is exact.
    const LN_2: (f32, f32) = (355.0 / 512.0, -2.121_944_4e-4);
    let x = isa.max(isa.splat(-88.0), x);
    let biased = isa.fma(x, isa.splat(std::f32::consts::LOG2_E), isa.splat(ROUNDER));
    let whole = isa.sub(biased, isa.splat(ROUNDER));
    let rest = isa.fma(whole, isa.splat(-LN_2.1), isa.fma(whole, isa.splat(-LN_2.0), x));
    let series = polynomial(isa, rest, [1.0 / 718.0, 1.0 / 119.5, 1.0 / 24.0, 0.166_665_5, 0.5, 1.0, 1.0]);
    isa.mul(series, isa.with_bits(isa.shift_left(isa.to_bits(biased), 23)))
}

/// `e^x`, saturating at `e^88`.
#[inline(always)]
pub(crate) fn exp<S: Isa>(isa: S, x: S::F) -> S::F {
    exp_bounded(isa, isa.min(isa.splat(88.0), x))
}

/// `x / (1 + e^minus_gate)`.
#[inline(always)]
pub(crate) fn times_sigmoid<S: Isa>(isa: S, x: S::F, minus_gate: S::F) -> S::F {
    // Capped well below overflow, so that the quotient is never a slow subnormal number.
    isa.div(x, isa.add(isa.splat(1.0), exp_bounded(isa, isa.min(isa.splat(60.0), minus_gate))))
}

#[inline(always)]
pub(crate) fn silu<S: Isa>(isa: S, x: S::F) -> S::F {
    times_sigmoid(isa, x, isa.sub(isa.splat(0.0), x))
}

/// GELU's tanh form, through `(1 + tanh u) / 2 = sigmoid(2u)`.
#[inline(always)]
pub(crate) fn gelu_tanh<S: Isa>(isa: S, x: S::F) -> S::F {
    const SLOPE: f32 = -std::f32::consts::FRAC_2_SQRT_PI * std::f32::consts::SQRT_2;
    times_sigmoid(isa, x, isa.mul(x, isa.fma(isa.mul(x, x), isa.splat(SLOPE * 0.044_715), isa.splat(SLOPE))))
}

/// Exact GELU as `max(x, 0) - |x| erfc(|x| / sqrt 2) / 2`, with formula 7.1.26 of Abramowitz and Stegun (error 1.5e-7).
#[inline(always)]
pub(crate) fn gelu_erf<S: Isa>(isa: S, x: S::F) -> S::F {
    let size = abs(isa, x);
    let one = isa.splat(1.0);
    let t = isa.div(one, isa.fma(size, isa.splat(0.327_591_1 * std::f32::consts::FRAC_1_SQRT_2), one));
    let series = polynomial(isa, t, [1.061_405_4, -1.453_152, 1.421_413_8, -0.284_496_72, 0.254_829_6]);
    let minus_half = isa.mul(size, isa.splat(-0.5));
    let erfc = isa.mul(isa.mul(series, t), exp_bounded(isa, isa.mul(minus_half, size)));
    isa.fma(minus_half, erfc, isa.max(isa.splat(0.0), x))
}

/// `cap * tanh(x / cap)`.
#[inline(always)]
pub(crate) fn softcap<S: Isa>(isa: S, x: S::F, cap: f32) -> S::F {
    let (grown, one) = (exp(isa, isa.mul(x, isa.splat(2.0 / cap))), isa.splat(1.0));
    isa.mul(isa.splat(cap), isa.div(isa.sub(grown, one), isa.add(grown, one)))
}

/// Loads fewer than [`LANES`] values; the other lanes get `padding`.
#[inline(always)]
pub(crate) fn load_tail<S: Isa>(isa: S, tail: &[f32], padding: f32) -> S::F {
    let mut lanes = [padding; LANES];
    lanes[..tail.len()].copy_from_slice(tail);
    isa.load(&lanes)
}

/// The vector that begins at `values[at]`. Lanes past the end are zero.
#[inline(always)]
pub(crate) fn load_at<S: Isa>(isa: S, values: &[f32], at: usize) -> S::F {
    let rest = &values[at.min(values.len())..];
    match rest.first_chunk() {
        Some(whole) => isa.load(whole),
        None => load_tail(isa, rest, 0.0),
    }
}

/// Writes a vector from `out[at]` on. Lanes past the end are dropped.
#[inline(always)]
pub(crate) fn store_at<S: Isa>(isa: S, vector: S::F, out: &mut [f32], at: usize) {
    /// Out of line, or the compiler would make every store a call to `memcpy`.
    #[inline(never)]
    fn copy_tail(lanes: [f32; LANES], out: &mut [f32]) {
        out.copy_from_slice(&lanes[..out.len()]);
    }
    let rest = out.split_at_mut(at.min(out.len())).1;
    match rest.first_chunk_mut() {
        Some(whole) => *whole = isa.store(vector),
        None => copy_tail(isa.store(vector), rest),
    }
}

/// `sums += a * b`.
#[inline(always)]
pub(crate) fn add_product<S: Isa>(isa: S, sums: &mut [f32], a: &[f32], b: &[f32]) {
    update(
        isa,
        sums,
        0.0,
        [a, b],
        #[inline(always)]
        |sum, [a, b]| isa.fma(a, b, sum),
    );
}

/// Replaces each vector of `data` with `update` of it and of the same vector of each of `others`. Past the end, lanes
/// of `data` hold `padding`.
#[inline(always)]
pub(crate) fn update<S: Isa, const N: usize>(
    isa: S,
    data: &mut [f32],
    padding: f32,
    others: [&[f32]; N],
    mut update: impl FnMut(S::F, [S::F; N]) -> S::F,
) {
    let len = data.len();
    for other in others {
        assert_eq!(other.len(), len);
    }
    let mut loaded = [isa.splat(0.0); N];
    let (vectors, tail) = data.as_chunks_mut();
    for (index, vector) in vectors.iter_mut().enumerate() {
        for other in 0..N {
            loaded[other] = isa.load(&others[other].as_chunks().0[index]);
        }
        *vector = isa.store(update(isa.load(vector), loaded));
    }
    if !tail.is_empty() {
        for other in 0..N {
            loaded[other] = load_tail(isa, &others[other][len - tail.len()..], 0.0);
        }
        let result = isa.store(update(load_tail(isa, tail, padding), loaded));
        tail.copy_from_slice(&result[..tail.len()]);
    }
}

/// Folds the vectors of equally long `inputs` into four running values, which hides the latency of `step`, and joins
/// those with `join`. Lanes past the end hold `padding`.
#[inline(always)]
pub(crate) fn fold<S: Isa, const N: usize>(
    isa: S,
    inputs: [&[f32]; N],
    padding: f32,
    start: f32,
    step: impl Fn(S::F, [S::F; N]) -> S::F,
    join: impl Fn(S::F, S::F) -> S::F,
) -> S::F {
    let len = inputs[0].len();
    for input in inputs {
        assert_eq!(input.len(), len);
    }
    let (mut running, mut loaded) = ([isa.splat(start); 4], [isa.splat(0.0); N]);
    for group in 0..len / (4 * LANES) {
        for part in 0..4 {
            for input in 0..N {
                loaded[input] = isa.load(&inputs[input].as_chunks().0.as_chunks::<4>().0[group][part]);
            }
            running[part] = step(running[part], loaded);
        }
    }
    let mut total = join(join(running[0], running[1]), join(running[2], running[3]));
    for at in (len - len % (4 * LANES)..len).step_by(LANES) {
        for input in 0..N {
            loaded[input] = match inputs[input][at..].first_chunk() {
                Some(vector) => isa.load(vector),
                None => load_tail(isa, &inputs[input][at..], padding),
            };
        }
        total = step(total, loaded);
    }
    total
}

/// The largest value, or minus infinity for none.
#[inline(always)]
pub(crate) fn max<S: Isa>(isa: S, values: &[f32]) -> f32 {
    let lowest = f32::NEG_INFINITY;
    isa.max_lane(fold(
        isa,
        [values],
        lowest,
        lowest,
        #[inline(always)]
        |best, [x]| isa.max(x, best),
        #[inline(always)]
        |a, b| isa.max(a, b),
    ))
}

/// The largest absolute value.
#[inline(always)]
pub(crate) fn max_abs<S: Isa>(isa: S, values: &[f32]) -> f32 {
    isa.max_lane(fold(
        isa,
        [values],
        0.0,
        0.0,
        #[inline(always)]
        |best, [x]| isa.max(best, abs(isa, x)),
        #[inline(always)]
        |a, b| isa.max(a, b),
    ))
}

/// The sum of `term` over the vectors of `inputs`. `term` adds to its first argument, and adds nothing for `padding`.
#[inline(always)]
pub(crate) fn sum<S: Isa, const N: usize>(
    isa: S,
    inputs: [&[f32]; N],
    padding: f32,
    term: impl Fn(S::F, [S::F; N]) -> S::F,
) -> f32 {
    isa.sum_lanes(fold(
        isa,
        inputs,
        padding,
        0.0,
        term,
        #[inline(always)]
        |a, b| isa.add(a, b),
    ))
}
