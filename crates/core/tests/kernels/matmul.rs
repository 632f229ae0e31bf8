use std::sync::Arc;

use rand::Rng;
use rand::rngs::SmallRng;
use tokenloom_core::ErrorCode;
use tokenloom_core::tensor::{
    Activation, ActivationBits, Affine, Compute, DType, FeedForwardLayers, MatmulScratch, MatrixShape, PackedMatrix,
    Product, Quantize, RowTable, SharedBytes,
};

use crate::weights::Weights;
use crate::{assert_close, bits, computes, random_values, rng};

/// Inputs that rounding to bytes or to bf16 leaves unchanged, so that a wrong weight cannot hide in its error.
fn exact_inputs(rng: &mut SmallRng, tokens: usize, cols: usize) -> Vec<f32> {
    let mut input = vec![0.0; tokens * cols];
    for block in input.chunks_mut(cols).flat_map(|row| row.chunks_mut(32)) {
        let scale = 2f32.powi(rng.random_range(-8..-4));
        block.fill_with(|| rng.random_range(-127..=127) as f32 * scale);
        block[rng.random_range(0..block.len())] = 127.0 * scale;
    }
    input
}

/// The types in which any bytes are valid. Bounded weights come from the quantizer alone.
fn file_types() -> Vec<DType> {
    DType::ALL.into_iter().filter(|dtype| *dtype != DType::Q8Bounded).collect()
}

fn multiply(compute: &Compute, input: &[f32], matrix: &PackedMatrix, bias: Option<&[f32]>) -> Vec<f32> {
    let mut out = vec![f32::NAN; input.len() / matrix.cols() * matrix.rows()];
    compute.matmul(input, matrix, bias, &mut out, &mut MatmulScratch::default());
    out
}

#[track_caller]
fn assert_product(actual: &[f32], expected: &[(f64, f64)], tolerance: f64, case: impl std::fmt::Debug) {
    assert_eq!(actual.len(), expected.len());
    for (index, (actual, (sum, size))) in actual.iter().zip(expected).enumerate() {
        assert!((f64::from(*actual) - sum).abs() <= tolerance * size, "{case:?}: [{index}] is {actual}, not {sum}");
    }
}

#[test]
fn every_format_matches_f64_around_every_tile_edge() {
    let (mut rng, computes) = (rng(1), computes(2));
    for dtype in file_types() {
        let widths =
            if dtype.is_float() { [1, 31, 32, 33, 161] } else { [1, 2, 1, 3, 1].map(|n| n * dtype.block_len()) };
        let rows = [1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 81];
        let batches = (1..=17).chain([23, 24, 25, 27, 29, 49]);
        let cases = batches.map(|tokens| (rows[tokens % rows.len()], tokens)).chain(rows.map(|rows| (rows, 1)));
        for (case, (rows, tokens)) in cases.enumerate() {
            let weights = Weights::new(&mut rng, dtype, rows, widths[case % widths.len()], None);
            let input = exact_inputs(&mut rng, tokens, weights.shape.cols);
            let (matrix, expected) = (weights.pack(&computes[0]), weights.multiply(&input));
            for compute in &computes {
                let case = (compute.kernels(), weights.shape, tokens);
                assert_product(&multiply(compute, &input, &matrix, None), &expected, 2e-6, case);
            }
        }
    }
}

#[test]
fn the_largest_levels_and_inputs_overflow_nothing() {
    let (mut rng, computes) = (rng(2), computes(1));
    for dtype in file_types().into_iter().filter(|dtype| dtype.is_integer()) {
        for (fill, value) in
            [(0xff, 1.0), (0xff, -1.0), (0x80, -1.0), (0x7f, 1.0), (0x77, -1.0), (0x00, 1.0), (0x11, 0.0)]
        {
            let weights = Weights::new(&mut rng, dtype, 16, 256, Some(fill));
            let matrix = weights.pack(&computes[0]);
            for (compute, tokens) in computes.iter().flat_map(|compute| [(compute, 1), (compute, 10)]) {
                let input = vec![value; tokens * 256];
                // Looser than above: a level times a scale can nearly cancel the minimum, which shrinks the sizes.
                let case = (compute.kernels(), dtype, fill, value, tokens);
                assert_product(&multiply(compute, &input, &matrix, None), &weights.multiply(&input), 1e-4, case);
            }
        }
    }
}

#[test]
fn bounded_bytes_overflow_nothing_where_inputs_line_up_with_weights() {
    let (mut rng, mut scratch) = (rng(11), MatmulScratch::default());
    // Each row meets itself and its negative, for the largest sums that its length allows.
    let row = |index: usize| {
        let (density, size) = ([0.03, 0.06, 0.12, 0.25, 0.5, 1.0][index % 6], 10f32.powi(index as i32 % 7 - 5));
        let mut value = |_| match (rng.random_bool(density), index % 4) {
            (false, _) => 0.0,
            (true, 0) => rng.random_range(-size..size),
            (true, 1) => size * rng.random_range(0.9..1.0),
            (true, _) => size,
        };
        (0..96).map(&mut value).collect::<Vec<_>>()
    };
    let values: Vec<f32> = (0..168).flat_map(row).collect();
    let input: Vec<f32> = values.iter().copied().chain(values.iter().map(|value| -value)).collect();
    for compute in computes(2) {
        let matrix = PackedMatrix::from_f32(&compute, &values, 168, 96, Some(Quantize::Int8Bounded)).unwrap();
        let mut weights = Weights { shape: matrix.shape(), bytes: Vec::new(), values: values.clone() };
        weights.values.chunks_mut(96).enumerate().for_each(|(index, row)| matrix.row(index, row));
        let (expected, whole) = (weights.multiply(&input), multiply(&compute, &input, &matrix, None));
        // An input moves by half a step, and a step is at most 4/144 of the largest in its row.
        let sized = |(index, (sum, _)): (usize, (f64, f64))| {
            let largest = input[index / 168 * 96..][..96].iter().fold(0.0, |most: f32, value| most.max(value.abs()));
            let row_size: f32 = weights.values[index % 168 * 96..][..96].iter().map(|value| value.abs()).sum();
            (sum, f64::from(largest * row_size))
        };
        let expected: Vec<_> = expected.into_iter().enumerate().map(sized).collect();
        assert_product(&whole, &expected, 2.01 / 144.0, compute.kernels());
        for tokens in 1..=7 {
            assert_eq!(bits(&multiply(&compute, &input[..tokens * 96], &matrix, None)), bits(&whole[..tokens * 168]));
        }
        let mut exact = whole;
        scratch.activation_bits = ActivationBits::Sixteen;
        compute.matmul(&input, &matrix, None, &mut exact, &mut scratch);
        assert_product(&exact, &expected, 1.0 / 127.0 / 256.0, compute.kernels());
    }
}

#[test]
fn simd_sets_agree_with_the_scalar_set_on_ordinary_inputs() {
    let (mut rng, computes) = (rng(3), computes(1));
    for dtype in file_types() {
        let weights = Weights::new(&mut rng, dtype, 40, 512, None);
        let (input, bias) = (random_values(&mut rng, 9 * 512, 3.0), random_values(&mut rng, 40, 1.0));
        let matrix = weights.pack(&computes[0]);
        let biased = |(index, (sum, size)): (usize, (f64, f64))| (sum + f64::from(bias[index % 40]), size);
        let exact: Vec<_> = weights.multiply(&input).into_iter().enumerate().map(biased).collect();
        let scalar = multiply(&computes[0], &input, &matrix, Some(&bias));
        // An input moves by at most 1/254 of its block's largest, and the errors mostly cancel.
        assert_product(&scalar, &exact, if dtype.is_integer() { 2e-3 } else { 2e-6 }, dtype);
        let scalar: Vec<_> = scalar.iter().zip(&exact).map(|(sum, (_, size))| (f64::from(*sum), *size)).collect();
        for compute in &computes[1..] {
            let tolerance = if dtype == DType::BF16 && compute.kernels().has_bf16_dot() { 1e-3 } else { 2e-6 };
            assert_product(
                &multiply(compute, &input, &matrix, Some(&bias)),
                &scalar,
                tolerance,
                (compute.kernels(), dtype),
            );
        }
    }
}

#[test]
fn a_token_has_the_same_bits_in_any_batch_on_any_threads() {
    let mut rng = rng(4);
    for (alone, together) in computes(1).iter().zip(computes(3)) {
        for dtype in file_types() {
            let matrix = Weights::new(&mut rng, dtype, 70, 256, None).pack(alone);
            let input = random_values(&mut rng, 35 * 256, 2.0);
            let one_by_one: Vec<f32> = input.chunks(256).flat_map(|row| multiply(alone, row, &matrix, None)).collect();
            for tokens in [2, 3, 5, 6, 7, 13, 35] {
                let batch = multiply(&together, &input[..tokens * 256], &matrix, None);
                assert_eq!(bits(&batch), bits(&one_by_one[..tokens * 70]), "{:?} {dtype:?}", alone.kernels());
            }
        }
    }
}

#[test]
fn sixteen_bit_activations_are_nearly_exact_and_the_same_in_any_batch() {
    let (mut rng, mut scratch) = (rng(9), MatmulScratch::default());
    scratch.activation_bits = ActivationBits::Sixteen;
    for compute in computes(2) {
        for dtype in file_types() {
            // A second format beside each one, as files mix them.
            let weights = [dtype, file_types()[(dtype as usize + 14) % file_types().len()]]
                .map(|dtype| Weights::new(&mut rng, dtype, 35, 256, None));
            let matrices = weights.each_ref().map(|weights| weights.pack(&compute));
            let input = random_values(&mut rng, 15 * 256, 3.0);
            let mut run = |input: &[f32]| {
                let [mut first, mut second] = [(); 2].map(|()| vec![0.0; input.len() / 256 * 35]);
                let mut products = [(0, &mut first), (1, &mut second)].map(|(index, out)| Product {
                    matrix: &matrices[index],
                    bias: None,
                    out,
                });
                compute.matmul_all(input, &mut products, &mut scratch);
                [first, second]
            };
            let whole = run(&input);
            for (weights, out) in weights.iter().zip(&whole) {
                assert_product(out, &weights.multiply(&input), 1e-5, (compute.kernels(), weights.shape));
            }
            for tokens in 1..=5 {
                assert_eq!(bits(&run(&input[..tokens * 256])[0]), bits(&whole[0][..tokens * 35]));
            }
        }
    }
}

#[test]
fn long_batches_and_mixed_formats_equal_single_products() {
    let mut rng = rng(5);
    // Enough tokens for two slabs; with small weights on one thread, they are split into shares instead.
    for compute in [Compute::new(Some(1)).unwrap(), Compute::new(Some(5)).unwrap()] {
        let matrices = [DType::Q4K, DType::Q6K, DType::Q5_1]
            .map(|dtype| Weights::new(&mut rng, dtype, 17, 256, None).pack(&compute));
        let input = random_values(&mut rng, 515 * 256, 1.0);
        let mut outs = [(); 3].map(|()| vec![0.0; 515 * 17]);
        let mut products: Vec<_> =
            matrices.iter().zip(&mut outs).map(|(matrix, out)| Product { matrix, bias: None, out }).collect();
        compute.matmul_all(&input, &mut products, &mut MatmulScratch::default());
        for (matrix, out) in matrices.iter().zip(&outs) {
            let one_by_one: Vec<f32> =
                input.chunks(256).flat_map(|row| multiply(&compute, row, matrix, None)).collect();
            assert_eq!(bits(out), bits(&one_by_one));
        }
    }
}

#[test]
fn a_feed_forward_block_has_the_bits_of_its_separate_operations() {
    let mut rng = rng(8);
    let cases = [
        (Some(DType::Q4_0), DType::Q4_0, DType::Q6K, 256),
        (Some(DType::F16), DType::Q8_0, DType::BF16, 33),
        (Some(DType::BF16), DType::BF16, DType::Q4_1, 160),
        (None, DType::F32, DType::F32, 5),
        (None, DType::Q5_0, DType::F16, 81),
    ];
    for compute in computes(2) {
        for (gate, up, down, inner) in cases {
            let mut layer = |dtype, rows, cols| {
                (Weights::new(&mut rng, dtype, rows, cols, None).pack(&compute), random_values(&mut rng, rows, 1.0))
            };
            let (gate, up, down) =
                (gate.map(|dtype| layer(dtype, inner, 32)), layer(up, inner, 32), layer(down, 19, inner));
            let (activation, kernels) = (Activation::GeluTanh, compute.kernels());
            let layers =
                FeedForwardLayers { gate: gate.as_ref().map(affine), up: affine(&up), down: affine(&down), activation };
            for (case, tokens) in [1, 1, 2, 3, 5, 5, 8, 9, 13, 265].into_iter().enumerate() {
                let scratch = || {
                    let mut scratch = MatmulScratch::default();
                    scratch.activation_bits = [ActivationBits::Eight, ActivationBits::Sixteen][case % 2];
                    scratch
                };
                let apply = |Affine { matrix, bias }: Affine, input: &[f32]| {
                    let mut out = vec![0.0; tokens * matrix.rows()];
                    compute.matmul(input, matrix, bias, &mut out, &mut scratch());
                    out
                };
                let input = random_values(&mut rng, tokens * 32, 1.0);
                let mut hidden = apply(layers.gate.unwrap_or(layers.up), &input);
                match layers.gate {
                    Some(_) => kernels.activate_gated(activation, &mut hidden, &apply(layers.up, &input)),
                    None => kernels.activate(activation, &mut hidden),
                }
                let mut out = vec![f32::NAN; tokens * 19];
                compute.feed_forward(&input, layers, &mut out, &mut scratch());
                assert_eq!(bits(&out), bits(&apply(layers.down, &hidden)), "{kernels:?}, {tokens} x {inner}");
            }
        }
    }
}

fn affine((matrix, bias): &(PackedMatrix, Vec<f32>)) -> Affine<'_> {
    Affine { matrix, bias: Some(bias) }
}

#[test]
fn packing_loses_nothing_and_stays_compact() {
    let (mut rng, compute) = (rng(6), Compute::new(Some(2)).unwrap());
    for dtype in file_types() {
        let weights = Weights::new(&mut rng, dtype, 19, if dtype.is_float() { 301 } else { 512 }, None);
        let (matrix, mut row) = (weights.pack(&compute), vec![0.0; weights.shape.cols]);
        for (index, expected) in weights.values.chunks(row.len()).enumerate() {
            matrix.row(index, &mut row);
            assert_eq!(row, expected, "{dtype:?} row {index}");
        }
        assert_eq!(matrix.bytes(), PackedMatrix::packed_bytes(weights.shape, None));
        let packed = PackedMatrix::packed_bytes(MatrixShape { dtype, rows: 64, cols: 512 }, None);
        let most = match dtype {
            DType::Iq3S | DType::Iq3Xxs => 4.3125,
            DType::Iq2Xxs | DType::Iq2Xs | DType::Iq2S | DType::Iq1M => 3.5625,
            DType::Iq1S => 2.3125,
            DType::Tq1_0 | DType::Tq2_0 | DType::Q1_0 | DType::Q2_0 => 2.5,
            _ => 1.04 * 8.0 * dtype.block_bytes() as f64 / dtype.block_len() as f64,
        };
        assert!(8.0 * packed as f64 / (64.0 * 512.0) <= most, "{dtype:?} takes over {most} bits a weight");
    }
}

#[test]
fn tables_give_the_rows_of_any_format_copied_or_in_place() {
    let (mut rng, compute) = (rng(10), Compute::new(Some(2)).unwrap());
    for dtype in file_types() {
        // The first is copied in two chunks.
        let weights = Weights::new(&mut rng, dtype, if dtype == DType::F32 { 1100 } else { 3 }, 256, None);
        let (file, len) = (Arc::new([&[0], &weights.bytes[..]].concat()), weights.bytes.len());
        let over = |range| RowTable::over(weights.shape, SharedBytes::new(file.clone(), range)?);
        for table in [RowTable::copied(&compute, weights.shape, |rows, out| weights.read(rows, out)), over(1..len + 1)]
        {
            let (table, mut values) = (table.unwrap(), vec![0.0; weights.values.len()]);
            values.chunks_mut(256).enumerate().for_each(|(index, row)| table.row(index, row));
            assert!(values == weights.values && table.bytes() == len, "{dtype:?}");
        }
        for range in [1..len, 2..len + 2] {
            assert_eq!(over(range).err().unwrap().code, ErrorCode::CorruptFile);
        }
    }
}

#[test]
fn a_matrix_over_saved_bytes_multiplies_alike_and_survives_damage() {
    let (mut rng, computes) = (rng(11), computes(2));
    for dtype in file_types() {
        let matrix = Weights::new(&mut rng, dtype, 21, 256, None).pack(&computes[0]);
        let over = |bytes: &[u8], shift: usize| {
            let mut file = vec![0; bytes.len() + 128];
            let start = file.as_ptr().align_offset(64) + shift;
            file[start..][..bytes.len()].copy_from_slice(bytes);
            PackedMatrix::over(matrix.shape(), SharedBytes::new(Arc::new(file), start..start + bytes.len())?)
        };
        let (input, mut noise) = (random_values(&mut rng, 3 * 256, 1.0), vec![0; matrix.bytes()]);
        rng.fill(&mut noise[..]);
        let (saved, damaged) = (over(matrix.packed(), 0).unwrap(), over(&noise, 0).unwrap());
        for compute in &computes {
            let expected = multiply(compute, &input, &matrix, None);
            assert_eq!(multiply(compute, &input, &saved, None), expected);
            assert_ne!(multiply(compute, &input, &damaged, None), expected);
        }
        damaged.row(20, &mut [0.0; 256]);
        for refused in [over(matrix.packed(), 32), over(&matrix.packed()[64..], 0)] {
            assert_eq!(refused.err().unwrap().code, ErrorCode::CorruptFile);
        }
    }
}

#[test]
fn a_width_that_is_no_multiple_of_the_block_is_quantized_and_multiplied() {
    let (mut rng, rows, cols) = (rng(7), 21, 77);
    let values = random_values(&mut rng, rows * cols, 1.0);
    let transposed: Vec<f32> = (0..rows * cols).map(|index| values[index % rows * cols + index / rows]).collect();
    let input = exact_inputs(&mut rng, 3, cols);
    for compute in computes(2) {
        for (quantize, step) in [(None, 0.0), (Some(Quantize::Int8), 1.0 / 127.0), (Some(Quantize::Int4), 1.0 / 4.0)] {
            let matrix = PackedMatrix::from_f32(&compute, &values, rows, cols, quantize).unwrap();
            let mut stored = vec![0.0; rows * cols];
            stored.chunks_mut(cols).enumerate().for_each(|(index, row)| matrix.row(index, row));
            assert_close(&stored, &values.iter().map(|value| f64::from(*value)).collect::<Vec<_>>(), step, quantize);

            let stored =
                Weights { shape: MatrixShape { dtype: DType::F32, rows, cols }, bytes: Vec::new(), values: stored };
            let product = multiply(&compute, &input, &matrix, None);
            assert_product(&product, &stored.multiply(&input), 2e-6, (compute.kernels(), quantize));
            let turned = PackedMatrix::from_f32_transposed(&compute, &transposed, rows, cols, quantize).unwrap();
            assert_eq!(multiply(&compute, &input, &turned, None), product);
        }
    }
}

#[test]
fn bad_shapes_are_errors() {
    let compute = Compute::new(Some(1)).unwrap();
    let code = |dtype, rows, cols| {
        PackedMatrix::pack(&compute, MatrixShape { dtype, rows, cols }, None, |_, _| Ok(()))
            .err()
            .map(|error| error.code)
    };
    assert_eq!(code(DType::F32, 0, 4), Some(ErrorCode::InvalidArgument));
    assert_eq!(code(DType::Q4K, 4, 100), Some(ErrorCode::CorruptFile));
    assert_eq!(code(DType::F32, 1 << 40, 1 << 40), Some(ErrorCode::OutOfMemory));
}
