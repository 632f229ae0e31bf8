//! Criterion benches of the kernels, on one thread and on each kernel set that this CPU has.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use tokenloom_core::tensor::{
    Activation, AttentionPattern, Compute, DType, DenseAttention, KernelSet, MatmulScratch, MatrixShape, PackedMatrix,
};

const WIDTH: usize = 1024;
const FORMATS: [DType; 7] = [DType::F32, DType::F16, DType::BF16, DType::Q8_0, DType::Q4_0, DType::Q4K, DType::Q6K];

fn values(count: usize) -> Vec<f32> {
    (0..count).map(|index| (index as f32).sin()).collect()
}

/// Runs `work`, which handles `elements` elements, once for each kernel set.
fn bench(criterion: &mut Criterion, name: &str, elements: usize, mut work: impl FnMut(&Compute)) {
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(elements as u64)).sampling_mode(SamplingMode::Flat);
    // A set may come in several forms, of which the best is the one that its name selects.
    let mut names: Vec<_> = KernelSet::available().into_iter().map(KernelSet::name).collect();
    names.dedup();
    for name in names {
        let compute = Compute::with_kernels(KernelSet::named(name).unwrap(), 1).unwrap();
        group.bench_function(name, |bencher| bencher.iter(|| work(&compute)));
    }
}

/// Elements are multiply-adds.
fn matmul(criterion: &mut Criterion) {
    for dtype in FORMATS {
        // Bytes from 0x20 to 0x3b make ordinary numbers, whether they are read as scales or as floats.
        let fill = |_, bytes: &mut [u8]| {
            bytes.iter_mut().enumerate().for_each(|(index, byte)| *byte = 0x20 + (index * 5 % 28) as u8);
            Ok(())
        };
        let shape = MatrixShape { dtype, rows: WIDTH, cols: WIDTH };
        let matrix = PackedMatrix::pack(&Compute::shared().unwrap(), shape, None, fill).unwrap();
        for tokens in [1, 32] {
            let (input, mut out, mut scratch) =
                (values(tokens * WIDTH), values(tokens * WIDTH), MatmulScratch::default());
            bench(criterion, &format!("matmul {} x{tokens}", dtype.name()), tokens * WIDTH * WIDTH, |compute| {
                compute.matmul(&input, &matrix, None, black_box(&mut out), &mut scratch)
            });
        }
    }
}

/// Elements are the multiply-adds of the keys that are not masked.
fn attention(criterion: &mut Criterion) {
    let (heads, head_dim, tokens, pattern) = (4, 64, 256, AttentionPattern::CAUSAL);
    let shape =
        DenseAttention { heads, kv_heads: heads, head_dim, queries: tokens, keys: tokens, scale: 0.125, pattern };
    let (input, mut out) = (values(tokens * heads * head_dim), values(tokens * heads * head_dim));
    bench(criterion, "causal attention", tokens * (tokens + 1) * heads * head_dim, |compute| {
        compute.attend_dense(&[shape], &input, &input, &input, black_box(&mut out)).unwrap()
    });
}

/// Each run copies its row first, so that the values stay the same.
fn rows(criterion: &mut Criterion) {
    type RowKernel = fn(KernelSet, &mut [f32], &[f32]);
    let kernels: [(&str, RowKernel); 5] = [
        ("softmax", |set, row, _| set.softmax(row)),
        ("RMSNorm", |set, row, weight| set.normalize(row, false, weight, None, 1e-6)),
        ("SwiGLU", |set, row, up| set.activate_gated(Activation::Silu, row, up)),
        ("GELU", |set, row, _| set.activate(Activation::GeluErf, row)),
        ("argmax", |set, row, _| row[0] = set.argmax(row) as f32),
    ];
    let (input, mut row) = (values(4 * WIDTH), values(4 * WIDTH));
    for (name, kernel) in kernels {
        bench(criterion, name, input.len(), |compute| {
            // Not `memcpy`, which on some AMD CPUs takes longer than the kernels when two buffers nearly alias.
            let one = black_box(1.0);
            row.iter_mut().zip(&input).for_each(|(value, input)| *value = input * one);
            kernel(compute.kernels(), black_box(&mut row), &input);
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .nresamples(2000)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400));
    targets = matmul, attention, rows
}
criterion_main!(benches);
