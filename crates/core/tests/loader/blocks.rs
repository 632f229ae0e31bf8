//! Block formats: reading them, and making them from floats.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokenloom_core::tensor::{DType, MatrixShape, PackedMatrix, Quantize};
use tokenloom_core::transformer::files::TensorFiles;

use crate::{fixture, one_thread, scratch_folder};

fn rows_of(matrix: &PackedMatrix) -> Vec<f32> {
    let mut values = vec![0.0; matrix.rows() * matrix.cols()];
    values.chunks_mut(matrix.cols()).enumerate().for_each(|(index, row)| matrix.row(index, row));
    values
}

#[test]
fn every_type_has_exactly_the_values_of_the_gguf_package() {
    let blocks = TensorFiles::open_file(&fixture("../../blocks/blocks.gguf")).unwrap();
    let reference = TensorFiles::open_file(&fixture("../../blocks/blocks.safetensors")).unwrap();
    for dtype in DType::ALL.into_iter().filter(|dtype| ![DType::F8Scaled, DType::Q8Bounded].contains(dtype)) {
        let name = dtype.name();
        let (shape, expected) = reference.tensor(name).unwrap();
        assert!(blocks.tensor(name).unwrap().1 == expected, "{name} from the file");
        let packed = blocks.matrix(&one_thread(), name, shape[0], shape[1], None).unwrap();
        assert_eq!(packed.dtype(), dtype);
        assert!(rows_of(&packed) == expected, "{name} once packed");
    }
}

#[test]
fn a_matrix_is_refused_exactly_if_a_value_is_not_finite() {
    let (original, compute) = (std::fs::read(fixture("../../blocks/blocks.gguf")).unwrap(), one_thread());
    let (path, mut rng) = (scratch_folder("not-finite").join("blocks.gguf"), SmallRng::seed_from_u64(1));
    let mut refused = std::collections::HashSet::new();
    for _ in 0..300 {
        let mut bytes = original.clone();
        for _ in 0..40 {
            // Past the header.
            let at = rng.random_range(2048..bytes.len() - 8);
            bytes[at..at + rng.random_range(1..8)].fill(0xff);
        }
        std::fs::write(&path, bytes).unwrap();
        let blocks = TensorFiles::open_file(&path).unwrap();
        for dtype in DType::ALL.into_iter().filter(|dtype| blocks.contains(dtype.name())) {
            let (shape, values) = blocks.tensor(dtype.name()).unwrap();
            let is_refused = blocks.matrix(&compute, dtype.name(), shape[0], shape[1], None).is_err();
            let is_finite = values.iter().all(|value| value.is_finite());
            assert_ne!(is_refused, is_finite, "{dtype:?}");
            refused.extend(is_refused.then_some(dtype));
        }
    }
    assert_eq!(refused.len(), DType::ALL.len() - 2);
}

#[test]
fn scaled_fp8_has_exactly_the_values_of_the_gguf_package() {
    let reference = TensorFiles::open_file(&fixture("../../blocks/blocks.safetensors")).unwrap();
    let codes: Vec<u8> = (0..=255).filter(|code| code & 127 != 127).chain([0, 0]).collect();
    let row = |scale: f32| codes.chunks(32).flat_map(move |codes| [&scale.to_le_bytes(), codes].concat());
    let bytes: Vec<u8> = [1.0, 0.0123].into_iter().flat_map(row).collect();
    let pack = |quantize| {
        let shape = MatrixShape { dtype: DType::F8Scaled, rows: 2, cols: 256 };
        let read = |_, out: &mut [u8]| {
            out.copy_from_slice(&bytes);
            Ok(())
        };
        rows_of(&PackedMatrix::pack(&one_thread(), shape, quantize, read).unwrap())
    };
    let expected = reference.tensor("F8_SCALED").unwrap().1;
    assert!(pack(None) == expected);
    assert!(pack(Some(Quantize::Int8)) == quantized(&expected, Quantize::Int8));
}

fn quantized(values: &[f32], quantize: Quantize) -> Vec<f32> {
    rows_of(&PackedMatrix::from_f32(&one_thread(), values, values.len() / 512, 512, Some(quantize)).unwrap())
}

/// Bell-shaped weights, with a few outliers.
fn weights() -> Vec<f32> {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut weight = || {
        let size = if rng.random_ratio(1, 200) { 0.1 } else { 0.02 };
        (0..6).map(|_| rng.random_range(-size..size)).sum()
    };
    (0..64 * 512).map(|_| weight()).collect()
}

fn squared_error(values: &[f32], rounded: &[f32]) -> f32 {
    values.iter().zip(rounded).map(|(value, rounded)| (value - rounded).powi(2)).sum()
}

/// ggml's rounding: in each group, the largest weight takes the lowest level.
fn plainly_rounded(values: &[f32], group: usize, half: f32) -> Vec<f32> {
    let round = |group: &[f32]| -> Vec<f32> {
        let scale = group.iter().copied().max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap() / -half;
        group.iter().map(|value| (value / scale).round().min(half - 1.0) * scale).collect()
    };
    values.chunks(group).flat_map(round).collect()
}

#[test]
fn searched_scales_beat_plain_rounding() {
    let values = weights();
    for (quantize, group, half) in [(Quantize::Int4, 32, 8.0), (Quantize::Int5, 32, 16.0), (Quantize::Int6, 16, 32.0)] {
        let searched = squared_error(&values, &quantized(&values, quantize));
        let ratio = searched / squared_error(&values, &plainly_rounded(&values, group, half));
        println!("{quantize:?}: {ratio}");
        assert!(ratio < 0.95, "{quantize:?} has {ratio} of the error of plain rounding");
    }
}

#[test]
fn int8_is_within_half_a_step() {
    let values = weights();
    for (block, rounded) in values.chunks(32).zip(quantized(&values, Quantize::Int8).chunks(32)) {
        let step = block.iter().fold(0.0f32, |largest, value| largest.max(value.abs())) / 127.0;
        // The scale is an f16, which may be 0.05% above the step.
        assert!(block.iter().zip(rounded).all(|(value, rounded)| (value - rounded).abs() <= 0.501 * step));
    }
}

#[test]
fn zeros_and_vanishing_weights_become_zero() {
    for quantize in [Quantize::Half, Quantize::Int8, Quantize::Int6, Quantize::Int5, Quantize::Int4] {
        for value in [0.0, 1e-20, -1e-44] {
            assert_eq!(quantized(&[value; 512], quantize), [0.0; 512], "{quantize:?} of {value}");
        }
    }
}
