//! Before a kernel set is first used, a few of its tiles are compared with the scalar set. Few machines have every
//! instruction, and emulators get some wrong; a slow answer is better than a wrong one.

use std::io::Write;
use std::sync::{Mutex, OnceLock, PoisonError};

use super::{
    Activation, ActivationBits, AttentionPattern, Compute, DType, DenseAttention, KernelSet, KvType, MatmulScratch,
    MatrixShape, PackedMatrix,
};
use crate::{Result, catch_panic};

/// One of each way to unpack and to sum.
const TYPES: [DType; 8] =
    [DType::F32, DType::F16, DType::BF16, DType::Q4_0, DType::Q8_0, DType::Mxfp4, DType::Q5K, DType::Q6K];
/// Between them, these reach the tile shapes of every set.
const BATCHES: [usize; 6] = [1, 2, 4, 6, 8, TOKENS];
const TOKENS: usize = 11;
const ROWS: usize = 20;
/// As a share of the largest result. Sets differ only in the rounding of f32.
const TOLERANCE: f32 = 1e-4;

/// Multiples of 1/128, with the largest in each block, so that rounding to bytes or to bf16 changes none.
fn inputs(len: usize) -> Vec<f32> {
    (0..len).map(|index| if index % 32 == 5 { 127.0 } else { (index * index % 251) as f32 - 125.0 } / 128.0).collect()
}

fn matrix(compute: &Compute, dtype: DType) -> Result<PackedMatrix> {
    let shape = MatrixShape { dtype, rows: ROWS, cols: dtype.block_len().max(64) };
    PackedMatrix::pack(compute, shape, None, |rows, bytes| {
        for (index, byte) in bytes.iter_mut().enumerate() {
            let noise = (((index + rows.start) as u32).wrapping_mul(0x9e37_79b9) >> 19) as u8;
            // Exponents stay moderate: the high byte of every 16 bits, or an MXFP4 block's first.
            *byte = match dtype {
                DType::Mxfp4 if index % dtype.block_bytes() == 0 => 120 + noise % 4,
                _ if dtype != DType::Mxfp4 && index % 2 == 1 => noise & 0x83 | 0x38,
                _ => noise,
            };
        }
        Ok(())
    })
}

/// The results of each probe. Those of a batch must begin those of a larger one.
fn probe(set: KernelSet, batches: &[usize]) -> Result<Vec<Vec<Vec<f32>>>> {
    let (compute, input, mut scratch) =
        (Compute::with_kernels(set, 1)?, inputs(TOKENS * 256), MatmulScratch::default());
    let mut results = Vec::new();
    for dtype in TYPES {
        let matrix = matrix(&compute, dtype)?;
        let product = |&tokens: &usize| {
            let mut out = vec![0.0; tokens * ROWS];
            // The reference takes one slot for each token; with two, the remainders of these inputs are zero.
            scratch.activation_bits = if tokens == 6 { ActivationBits::Sixteen } else { ActivationBits::Eight };
            compute.matmul(&input[..tokens * matrix.cols()], &matrix, None, &mut out, &mut scratch);
            out
        };
        results.push(batches.iter().map(product).collect());
    }
    let shape = DenseAttention {
        heads: 3,
        kv_heads: 1,
        head_dim: 32,
        queries: 3,
        keys: 35,
        scale: 0.2,
        pattern: AttentionPattern::CAUSAL,
    };
    let mut out = vec![0.0; 3 * 3 * 32];
    compute.attend_dense_as(
        KvType::F16,
        &[shape],
        [&input[..out.len()], &input[..35 * 32], &input[9..][..35 * 32]],
        &mut out,
    )?;
    let mut row = input[..100].to_vec();
    set.normalize(&mut row, true, &input[100..200], None, 1e-5);
    set.activate(Activation::Silu, &mut row);
    results.extend([vec![out], vec![row]]);
    Ok(results)
}

fn is_close(results: &[f32], reference: &[f32]) -> bool {
    let most = TOLERANCE * reference.iter().fold(0.0, |largest: f32, value| largest.max(value.abs()));
    results.iter().zip(reference).all(|(result, expected)| (result - expected).abs() <= most)
}

impl KernelSet {
    /// Whether a few products, an attention and a norm give the results of the scalar set.
    pub fn agrees_with_scalar(self) -> bool {
        static REFERENCE: OnceLock<Result<Vec<Vec<Vec<f32>>>>> = OnceLock::new();
        match (REFERENCE.get_or_init(|| probe(Self::SCALAR, &[TOKENS])), catch_panic(|| probe(self, &BATCHES))) {
            (Ok(reference), Ok(probes)) => probes
                .iter()
                .zip(reference)
                .all(|(runs, reference)| runs.iter().all(|run| is_close(run, &reference[0]))),
            _ => false,
        }
    }

    /// This set if it is `sound`. Otherwise the fastest sound one below it, with a warning.
    pub fn or_fallback(self, sound: impl Fn(Self) -> bool) -> (Self, Option<String>) {
        let mut candidates = Self::available().into_iter().rev().skip_while(|set| *set != self);
        let chosen = candidates.find(|&set| set == Self::SCALAR || sound(set)).unwrap_or(Self::SCALAR);
        let warning = || format!("the {self} kernels give wrong results on this machine, so {chosen} is used instead");
        (chosen, (chosen != self).then(warning))
    }

    /// [`Self::or_fallback`], checked and warned of once in a process.
    pub(super) fn checked(self) -> Self {
        static CHOSEN: Mutex<Vec<(KernelSet, KernelSet)>> = Mutex::new(Vec::new());
        let mut known = CHOSEN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&(_, chosen)) = known.iter().find(|(wanted, _)| *wanted == self) {
            return chosen;
        }
        let (chosen, warning) = self.or_fallback(Self::agrees_with_scalar);
        if let Some(warning) = warning {
            // Not `eprintln`, which panics if the stream is closed.
            drop(writeln!(std::io::stderr(), "TokenloomWarning: {warning}"));
        }
        known.push((self, chosen));
        chosen
    }
}
