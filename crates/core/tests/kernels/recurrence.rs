use std::ops::Range;

use tokenloom_core::tensor::{Convolution, DeltaInputs, KernelSet, Rows, RowsMut, ScanInputs, recurrent_state_len};

use crate::{assert_close, bits, random_values, rng};

const TOKENS: usize = 11;
/// Columns on each side of those in use.
const MARGIN: usize = 3;

/// Runs the tokens through `step` at once, which must give `expected`. Cut in any way, or replayed without an output,
/// they must then give the same bits.
fn check(state_len: usize, expected: &[f64], step: impl Fn(KernelSet, &mut [f32], Range<usize>, Option<RowsMut>)) {
    let width = expected.len() / TOKENS;
    let (stride, cols) = (width + 2 * MARGIN, MARGIN..MARGIN + width);
    for set in KernelSet::available() {
        let run = |cuts: &[usize], replayed: usize| {
            let (mut state, mut out) = (vec![0.0; state_len], vec![7.0; TOKENS * stride]);
            for cut in cuts.windows(2) {
                let out = RowsMut::new(&mut out[cut[0] * stride..cut[1] * stride], stride, cols.clone());
                step(set, &mut state, cut[0]..cut[1], (cut[0] >= replayed).then_some(out));
            }
            assert!(out.iter().enumerate().all(|(index, value)| cols.contains(&(index % stride)) || *value == 7.0));
            (state, out.chunks(stride).flat_map(|row| row[cols.clone()].to_vec()).collect::<Vec<_>>())
        };
        let (state, out) = run(&[0, TOKENS], 0);
        assert_close(&out, expected, 1e-5, (set, width));
        for (cuts, replayed) in
            [((0..=TOKENS).collect(), 0), (vec![0, 0, 2, 3, 8, TOKENS], 0), (vec![0, 1, 6, TOKENS], 6)]
        {
            let (cut_state, cut_out) = run(&cuts, replayed);
            assert_eq!(bits(&cut_state), bits(&state), "{set:?} {cuts:?}");
            assert_eq!(bits(&cut_out[replayed * width..]), bits(&out[replayed * width..]), "{set:?} {cuts:?}");
        }
    }
}

#[test]
fn the_delta_rule_and_the_scan_match_f64_however_the_tokens_are_cut() {
    let mut rng = rng(1);
    for (keys, values) in [(1, 1), (5, 15), (16, 16), (9, 17), (8, 32), (17, 33), (12, 80), (128, 128)] {
        // A row is the query, the key, the value, the decay and the strength.
        let stride = 2 * keys + values + 2;
        let mut data = random_values(&mut rng, TOKENS * stride, 1.0);
        for row in data.chunks_mut(stride) {
            row[..2 * keys].iter_mut().for_each(|value| *value /= (keys as f32).sqrt());
            row[stride - 2..].iter_mut().for_each(|value| *value = value.abs());
        }
        for delta in [true, false] {
            let (mut state, mut expected) = (vec![vec![0.0; keys]; values], Vec::new());
            for row in data.chunks(stride) {
                let row: Vec<f64> = row.iter().map(|value| f64::from(*value)).collect();
                let (q, k, decay, strength) = (&row[..keys], &row[keys..2 * keys], row[stride - 2], row[stride - 1]);
                let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
                for (column, value) in state.iter_mut().zip(&row[2 * keys..]) {
                    column.iter_mut().for_each(|entry| *entry *= decay);
                    let change = strength * if delta { value - dot(column, k) } else { *value };
                    column.iter_mut().zip(k).for_each(|(entry, key)| *entry += key * change);
                    expected.push(dot(column, q) + if delta { 0.0 } else { 0.75 * value });
                }
            }
            check(recurrent_state_len(keys, values), &expected, |set, state, tokens, out| {
                let edges = [0, keys, 2 * keys, stride - 2, stride - 1, stride];
                let data = &data[tokens.start * stride..tokens.end * stride];
                let [q, k, v, decay, beta] =
                    std::array::from_fn(|part| Rows::new(data, stride, edges[part]..edges[part + 1]));
                if delta {
                    set.delta_rule(state, DeltaInputs { q, k, v, decay, beta }, out);
                } else {
                    set.mamba_scan(state, ScanInputs { x: v, b: k, c: q, decay, dt: beta, skip: 0.75 }, out);
                }
            });
        }
    }
}

#[test]
fn the_convolution_matches_f64_however_the_tokens_are_cut() {
    let mut rng = rng(2);
    for (case, (taps, channels)) in
        [(4, 1), (3, 15), (4, 16), (1, 17), (2, 33), (4, 100), (13, 5)].into_iter().enumerate()
    {
        let (stride, cols) = (channels + MARGIN, MARGIN..MARGIN + channels);
        let [data, weights] = [TOKENS, taps].map(|rows| random_values(&mut rng, rows * stride, 2.0));
        let (bias, silu) = ((case % 2 == 1).then(|| random_values(&mut rng, channels, 1.0)), case % 3 != 1);
        let (input, weights) = (Rows::new(&data, stride, cols.clone()), Rows::new(&weights, stride, cols.clone()));
        let output = |index: usize| {
            let (token, channel) = (index / channels, index % channels);
            let term = |back: usize| {
                f64::from(weights.row(taps - 1 - back)[channel]) * f64::from(input.row(token - back)[channel])
            };
            let sum = (0..taps.min(token + 1)).map(term).sum::<f64>()
                + bias.as_ref().map_or(0.0, |bias| f64::from(bias[channel]));
            if silu { sum / (1.0 + (-sum).exp()) } else { sum }
        };
        let expected: Vec<f64> = (0..TOKENS * channels).map(output).collect();
        check((taps - 1) * channels, &expected, |set, state, tokens, out| {
            let input = Rows::new(&data[tokens.start * stride..tokens.end * stride], stride, cols.clone());
            set.convolve(state, Convolution { weights, bias: bias.as_deref(), silu }, input, out);
        });
    }
}
