use std::f64::consts::PI;

use tokenloom_core::tensor::{Activation, KernelSet};

use crate::{assert_close, random_values, rng};

const LENGTHS: [usize; 11] = [0, 1, 15, 16, 17, 63, 64, 65, 79, 81, 200];

fn wide(values: &[f32]) -> Vec<f64> {
    values.iter().map(|value| f64::from(*value)).collect()
}

/// Calls `check` for each kernel set and length, with three random rows.
fn for_each_case(size: f32, check: impl Fn(KernelSet, [Vec<f32>; 3])) {
    let mut rng = rng(1);
    for set in KernelSet::available() {
        for len in LENGTHS {
            check(set, [(); 3].map(|()| random_values(&mut rng, len, size)));
        }
    }
}

/// The normal distribution's cumulative probability, by its Taylor series.
fn normal_cdf(x: f64) -> f64 {
    let x = x.clamp(-9.0, 9.0);
    let (sum, _) = (1..300).fold((x, x), |(sum, term), n| {
        let term = term * x * x / f64::from(2 * n + 1);
        (sum + term, term)
    });
    0.5 + sum * (-x * x / 2.0).exp() / (2.0 * PI).sqrt()
}

fn activated(activation: Activation, x: f64) -> f64 {
    match activation {
        Activation::Silu => x / (1.0 + (-x).exp()),
        Activation::GeluTanh => 0.5 * x * (1.0 + ((2.0 / PI).sqrt() * (x + 0.044715 * x.powi(3))).tanh()),
        Activation::GeluErf => x * normal_cdf(x),
        Activation::Relu => x.max(0.0),
        Activation::ReluSquared => x.max(0.0).powi(2),
        Activation::ClampedSwiglu { limit, alpha } => {
            x.min(limit.into()) / (1.0 + (-f64::from(alpha) * x.min(limit.into())).exp())
        }
    }
}

#[test]
fn activations_match_f64_for_small_and_huge_inputs() {
    use Activation::*;
    let clamped = ClampedSwiglu { limit: 7.0, alpha: 1.702 };
    for activation in [Silu, GeluTanh, GeluErf, Relu, ReluSquared, clamped] {
        for size in [4.0, 300.0] {
            for_each_case(size, |set, [x, up, _]| {
                let expected: Vec<f64> = wide(&x).into_iter().map(|x| activated(activation, x)).collect();
                let (mut plain, mut gated) = (x.clone(), x.clone());
                set.activate(activation, &mut plain);
                assert_close(&plain, &expected, 1e-6, (set, activation));
                set.activate_gated(activation, &mut gated, &up);
                let factors = up.iter().map(|up| if activation == clamped { up.clamp(-7.0, 7.0) + 1.0 } else { *up });
                assert_eq!(gated, plain.iter().zip(factors).map(|(gate, up)| gate * up).collect::<Vec<_>>());
                let mut values = up;
                set.gate(activation, &mut values, &x);
                assert_eq!(values, gated);
            });
        }
    }
}

#[test]
fn gates_and_norms_without_weights_match_f64() {
    for size in [3.0, 300.0] {
        for_each_case(size, |set, [x, other, _]| {
            let check = |kernel: &dyn Fn(&mut [f32]), expected: &dyn Fn(f64, f64) -> f64| {
                let (mut row, pairs) = (x.clone(), wide(&x).into_iter().zip(wide(&other)));
                kernel(&mut row);
                assert_close(&row, &pairs.map(|(x, other)| expected(x, other)).collect::<Vec<_>>(), 1e-6, set);
            };
            let squares: f64 = wide(&x).iter().map(|x| x * x).sum();
            check(&|row| set.gate_sigmoid(row, &other), &|x, gate| x / (1.0 + (-gate).exp()));
            check(&|row| set.multiply(row, &other), &|x, factor| x * factor);
            check(&|row| set.rms_normalize(row, 0.5), &|value, _| value / (squares / x.len() as f64 + 0.5).sqrt());
            check(&|row| set.l2_normalize(row, 0.5, 3.0), &|x, _| 3.0 * x / (squares + 0.5).sqrt());
        });
    }
}

#[test]
fn norms_match_f64() {
    for_each_case(3.0, |set, [x, weight, bias]| {
        for centre in [false, true] {
            let count = x.len() as f64;
            let mean = if centre { wide(&x).iter().sum::<f64>() / count } else { 0.0 };
            let deviation = (wide(&x).iter().map(|x| (x - mean).powi(2)).sum::<f64>() / count + 0.01).sqrt();
            let expected = |i: usize| {
                (f64::from(x[i]) - mean) / deviation * f64::from(weight[i])
                    + f64::from(if centre { bias[i] } else { 0.0 })
            };
            let mut row = x.clone();
            set.normalize(&mut row, centre, &weight, centre.then_some(&bias), 0.01);
            assert_close(&row, &(0..x.len()).map(expected).collect::<Vec<_>>(), 2e-6, (set, centre));
        }
    });
}

#[test]
fn exponentials_match_f64() {
    for_each_case(30.0, |set, [mut x, ..]| {
        let mut capped = x.clone();
        set.softcap(&mut capped, 5.0);
        assert_close(&capped, &wide(&x).iter().map(|x| 5.0 * (x / 5.0).tanh()).collect::<Vec<_>>(), 1e-6, set);

        if x.len() > 1 {
            x[1] = f32::NEG_INFINITY;
        }
        let total: f64 = wide(&x).iter().map(|x| x.exp()).sum();
        let mut probabilities = x.clone();
        set.softmax(&mut probabilities);
        for (actual, x) in wide(&probabilities).iter().zip(wide(&x)) {
            assert!((actual - x.exp() / total).abs() <= 1e-5 * x.exp() / total, "{set:?}: softmax at {x} is {actual}");
        }
        let expected: f64 = wide(&x).iter().map(|x| ((x - 2.0) * 0.25).exp()).sum();
        assert_close(&[set.sum_exp(&x, 2.0, 0.25), set.exp_in_place(&mut x, 2.0, 0.25)], &[expected; 2], 1e-6, set);
    });
}

#[test]
fn sums_and_searches_match_plain_loops() {
    for_each_case(1.0, |set, [a, b, _]| {
        assert_close(&[set.dot(&a, &b)], &[wide(&a).iter().zip(wide(&b)).map(|(a, b)| a * b).sum()], 2e-6, set);
        let mut sum = a.clone();
        set.add_scaled(&mut sum, 0.3, &b);
        assert_close(&sum, &wide(&a).iter().zip(wide(&b)).map(|(a, b)| a + 0.3 * b).collect::<Vec<_>>(), 2e-7, set);

        let negative: Vec<f32> = a.iter().map(|a| (a * 8.0).round() - 20.0).collect();
        let largest = negative.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        assert_eq!(set.max(&negative), largest);
        assert_eq!(set.argmax(&negative), negative.iter().position(|value| *value == largest).unwrap_or(0));
        assert_eq!(set.find_at_least(&a, 0.95), a.iter().position(|value| *value >= 0.95));
    });
}

#[test]
fn scaled_rows_add_up_as_in_a_plain_loop() {
    for_each_case(1.0, |set, [start, ..]| {
        let (mut rng, stride) = (rng(2), start.len() + 3);
        for count in [0, 1, 4, 7, 16] {
            let (factors, rows) = (random_values(&mut rng, count, 0.25), random_values(&mut rng, count * stride, 1.0));
            let mut expected = wide(&start);
            for (factor, row) in wide(&factors).iter().zip(wide(&rows).chunks(stride)) {
                expected.iter_mut().zip(row).for_each(|(sum, value)| *sum += factor * value);
            }
            let mut sum = start.clone();
            set.add_scaled_rows(&mut sum, &factors, &rows, stride);
            assert_close(&sum, &expected, 1e-6, set);
        }
    });
}

#[test]
fn rotation_turns_halves_and_leaves_the_rest() {
    for_each_case(3.0, |set, [first, second, angles]| {
        let (sin, cos): (Vec<f32>, Vec<f32>) = angles.iter().map(|angle| angle.sin_cos()).unzip();
        let mut head = [&first[..], &second, &[7.0]].concat();
        set.rotate(&mut head, &cos, &sin);
        let (a, b, angles) = (wide(&first), wide(&second), wide(&angles));
        let turned_first = (0..a.len()).map(|i| a[i] * angles[i].cos() - b[i] * angles[i].sin());
        let turned_second = (0..a.len()).map(|i| b[i] * angles[i].cos() + a[i] * angles[i].sin());
        assert_close(&head, &turned_first.chain(turned_second).chain([7.0]).collect::<Vec<_>>(), 1e-6, set);
    });
}
