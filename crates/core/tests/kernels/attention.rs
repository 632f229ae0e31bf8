use half::f16;
use tokenloom_core::ErrorCode;
use tokenloom_core::tensor::{AttentionPattern, Compute, DenseAttention, KvType, PositionBias};

use crate::{assert_close, bits, computes, random_values, rng};

const CAUSAL: AttentionPattern = AttentionPattern::CAUSAL;
const PATTERNS: [AttentionPattern; 9] = [
    CAUSAL,
    AttentionPattern::FULL,
    AttentionPattern { window: Some(1), ..CAUSAL },
    AttentionPattern { window: Some(40), ..CAUSAL },
    AttentionPattern { window: Some(9), sinks: 3, ..CAUSAL },
    AttentionPattern { window: Some(20), ..AttentionPattern::FULL },
    AttentionPattern { window: Some(2), sinks: 35, ..AttentionPattern::FULL },
    AttentionPattern { blocks: Some((24, 2)), ..CAUSAL },
    AttentionPattern { blocks: Some((7, 3)), ..AttentionPattern::FULL },
];

pub fn sees(pattern: AttentionPattern, query: usize, key: usize) -> bool {
    let in_window = pattern.window.is_none_or(|window| query.abs_diff(key) < window);
    let in_blocks =
        pattern.blocks.is_none_or(|(size, count)| key / size <= query / size && query / size - key / size < count);
    (!pattern.causal || key <= query) && (key < pattern.sinks || (in_window && in_blocks))
}

fn reference(shape: DenseAttention, q: &[f32], k: &[f32], v: &[f32]) -> Vec<f64> {
    let DenseAttention { heads, kv_heads, head_dim, queries, keys, scale, pattern } = shape;
    let mut out = vec![0.0; q.len()];
    for (row, (query, out)) in q.chunks(head_dim).zip(out.chunks_mut(head_dim)).enumerate() {
        let (position, kv_head) = (keys - queries + row / heads, row % heads / (heads / kv_heads));
        let mut total = 0.0;
        for key in (0..keys).filter(|key| sees(pattern, position, *key)) {
            let at = (key * kv_heads + kv_head) * head_dim;
            let score: f64 = query.iter().zip(&k[at..]).map(|(q, k)| f64::from(*q) * f64::from(*k)).sum();
            let weight = (score * f64::from(scale)).exp();
            total += weight;
            out.iter_mut().zip(&v[at..]).for_each(|(out, v)| *out += weight * f64::from(*v));
        }
        out.iter_mut().for_each(|out| *out /= total);
    }
    out
}

fn attend(compute: &Compute, sequences: &[DenseAttention], q: &[f32], k: &[f32], v: &[f32]) -> Vec<f32> {
    let mut out = vec![f32::NAN; q.len()];
    compute.attend_dense(sequences, q, k, v, &mut out).unwrap();
    out
}

#[test]
fn every_pattern_matches_f64_around_every_page_span_and_tile_edge() {
    let (mut rng, computes) = (rng(1), computes(2));
    let heads = [(1, 1, 1), (2, 2, 15), (3, 1, 16), (4, 2, 17), (7, 1, 32), (9, 1, 33), (2, 1, 80)];
    let lengths = [(1, 1), (31, 31), (2, 32), (33, 33), (1, 255), (3, 256), (5, 257), (9, 300), (1, 530)];
    for (first, pattern) in PATTERNS.into_iter().enumerate() {
        for (second, (queries, keys)) in lengths.into_iter().enumerate() {
            let (heads, kv_heads, head_dim) = heads[(first + second) % heads.len()];
            let shape = DenseAttention { heads, kv_heads, head_dim, queries, keys, scale: 0.4, pattern };
            let q = random_values(&mut rng, queries * heads * head_dim, 2.0);
            let [k, v] = [(); 2].map(|()| random_values(&mut rng, keys * kv_heads * head_dim, 2.0));
            let expected = reference(shape, &q, &k, &v);
            for compute in &computes {
                assert_close(&attend(compute, &[shape], &q, &k, &v), &expected, 1e-5, (compute.kernels(), shape));
            }
        }
    }
}

/// What a cache of this type gives back for one head's key or value.
pub fn rounded(kv_type: KvType, head: &[f32]) -> Vec<f32> {
    let largest = head.iter().fold(0.0, |largest: f32, value| largest.max(value.abs()));
    let round = |value: &f32| match kv_type {
        KvType::F32 => *value,
        KvType::F16 => f16::from_f32(*value).to_f32(),
        KvType::Int8 => (value * (127.0 / largest)).round_ties_even() * largest / 127.0,
    };
    head.iter().map(round).collect()
}

#[test]
fn compact_caches_match_f64_on_the_rounded_keys_and_values() {
    let (mut rng, computes) = (rng(3), computes(2));
    for kv_type in [KvType::F16, KvType::Int8] {
        let cases = [(1, 1, 1), (2, 15, 31), (3, 16, 33), (5, 17, 64), (1, 33, 257), (9, 80, 70)];
        for ((queries, head_dim, keys), pattern) in cases.into_iter().zip(PATTERNS) {
            let shape = DenseAttention { heads: 2, kv_heads: 2, head_dim, queries, keys, scale: 0.4, pattern };
            let [q, k, v] = [queries, keys, keys].map(|tokens| random_values(&mut rng, tokens * 2 * head_dim, 2.0));
            let cached =
                |values: &[f32]| values.chunks(head_dim).flat_map(|head| rounded(kv_type, head)).collect::<Vec<_>>();
            let (expected, mut out) = (reference(shape, &q, &cached(&k), &cached(&v)), vec![0.0; q.len()]);
            for compute in &computes {
                compute.attend_dense_as(kv_type, &[shape], [&q, &k, &v], &mut out).unwrap();
                assert_close(&out, &expected, 1e-5, (compute.kernels(), kv_type, shape));
            }
        }
    }
}

#[test]
fn a_query_has_the_same_bits_alone_in_a_chunk_or_in_a_batch_on_any_threads() {
    let (mut rng, keys, queries, q_width, kv_width) = (rng(2), 530, 24, 3 * 8, 8);
    for (one_thread, three_threads) in computes(1).iter().zip(computes(3)) {
        for pattern in PATTERNS.into_iter().filter(|pattern| pattern.causal) {
            let shape = DenseAttention { heads: 3, kv_heads: 1, head_dim: 8, queries, keys, scale: 1.0, pattern };
            let q = random_values(&mut rng, queries * q_width, 2.0);
            let [k, v] = [(); 2].map(|()| random_values(&mut rng, keys * kv_width, 2.0));
            let whole = attend(one_thread, &[shape], &q, &k, &v);
            for (index, (query, expected)) in q.chunks(q_width).zip(whole.chunks(q_width)).enumerate().step_by(5) {
                let keys = keys - queries + index + 1;
                let (k, v) = (&k[..keys * kv_width], &v[..keys * kv_width]);
                let alone = attend(&three_threads, &[DenseAttention { queries: 1, keys, ..shape }], query, k, v);
                assert_eq!(bits(&alone), bits(expected), "{:?} {pattern:?} {index}", one_thread.kernels());
            }
            let twice = attend(&three_threads, &[shape; 2], &q.repeat(2), &k.repeat(2), &v.repeat(2));
            assert_eq!(bits(&twice), bits(&whole.repeat(2)));
        }
    }
}

#[test]
fn a_bias_by_distance_reaches_dense_attention() {
    let compute = Compute::new(Some(1)).unwrap();
    let shape = DenseAttention {
        heads: 1,
        kv_heads: 1,
        head_dim: 1,
        queries: 3,
        keys: 3,
        scale: 1.0,
        pattern: AttentionPattern::FULL,
    };
    let (values, mut out) = ([0.0, 0.0, 2f32.ln()], [0.0; 3]);
    let mut run = |reach| {
        let (bias, qkv) = (PositionBias { values: &values, reach }, [&[0.0; 3][..], &[0.0; 3], &[1.0, 2.0, 4.0]]);
        compute.attend_dense_biased(KvType::F32, Some(bias), &[shape], qkv, &mut out).map_err(|error| error.code)
    };
    assert_eq!((run(2), run(1)), (Err(ErrorCode::InvalidArgument), Ok(())));
    assert_close(&out, &[13.0 / 5.0, 11.0 / 4.0, 7.0 / 3.0], 1e-6, "later keys count double");
}

#[test]
fn shapes_that_do_not_fit_are_errors() {
    let compute = Compute::new(Some(1)).unwrap();
    let good = DenseAttention { heads: 2, kv_heads: 1, head_dim: 2, queries: 1, keys: 2, scale: 1.0, pattern: CAUSAL };
    let run = |shape| {
        compute.attend_dense(&[shape], &[0.0; 4], &[0.0; 4], &[0.0; 4], &mut [0.0; 4]).map_err(|error| error.code)
    };
    assert_eq!(run(good), Ok(()));
    for bad in [
        DenseAttention { kv_heads: 3, ..good },
        DenseAttention { keys: 3, ..good },
        DenseAttention { queries: usize::MAX, keys: usize::MAX, ..good },
        DenseAttention { pattern: AttentionPattern { window: Some(0), ..CAUSAL }, ..good },
    ] {
        assert_eq!(run(bad), Err(ErrorCode::InvalidArgument), "{bad:?}");
    }
}
