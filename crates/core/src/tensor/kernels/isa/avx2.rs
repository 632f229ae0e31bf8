//! AVX2 with FMA and F16C: two registers for a vector, with AVX-VNNI dot products where the CPU has them.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Isa, LANES, align_stack, intrinsics};
use crate::tensor::kernels::{KernelSet, Level};

#[derive(Clone, Copy)]
pub(crate) struct Avx2<const VNNI: bool>(());

impl<const VNNI: bool> Avx2<VNNI> {
    #[inline(always)]
    pub fn of(set: KernelSet) -> Self {
        assert!(set.level() == Level::Avx2 && (!VNNI || set.has_int_dot()));
        Self(())
    }
}

#[target_feature(enable = "avx2,fma,f16c")]
#[inline(never)]
fn enter_plain<R>(kernel: impl FnOnce() -> R) -> R {
    align_stack();
    kernel()
}

#[target_feature(enable = "avx2,fma,f16c,avxvnni")]
#[inline(never)]
fn enter_vnni<R>(kernel: impl FnOnce() -> R) -> R {
    align_stack();
    kernel()
}

/// Makes the compiler finish an integer sum here. Left alone it reorders the additions, and runs out of registers.
#[target_feature(enable = "avx2")]
#[inline]
fn pinned(mut sums: __m256i) -> __m256i {
    // SAFETY: there is no instruction.
    unsafe { std::arch::asm!("/* {0} */", inout(ymm_reg) sums, options(nostack, preserves_flags)) };
    sums
}

#[target_feature(enable = "avx2")]
#[inline]
pub(super) fn e4m3_as_f16(bytes: &[u8; LANES]) -> __m256i {
    _mm256_andnot_si256(_mm256_set1_epi16(0x4000), _mm256_slli_epi16::<7>(_mm256_cvtepi8_epi16(bytemuck::cast(*bytes))))
}

type F = [__m256; 2];
type I = [__m256i; 2];

/// Evaluates an expression for each half of a vector.
macro_rules! halves {
    ($half:ident => $value:expr) => {
        [
            {
                let $half = 0;
                $value
            },
            {
                let $half = 1;
                $value
            },
        ]
    };
}

/// Folds the lanes of a vector with an operation that has a 256-bit and a 128-bit form.
macro_rules! fold_lanes {
    ($vector:expr, $wide:ident, $narrow:ident) => {{
        let eight = $wide($vector[0], $vector[1]);
        let four = $narrow(_mm256_castps256_ps128(eight), _mm256_extractf128_ps::<1>(eight));
        let two = $narrow(four, _mm_movehl_ps(four, four));
        _mm_cvtss_f32($narrow(two, _mm_movehdup_ps(two)))
    }};
}

impl<const VNNI: bool> Isa for Avx2<VNNI> {
    type F = F;
    type I = I;

    const WIDE: bool = false;
    const UNSIGNED_BYTE_DOT: bool = VNNI;
    const NARROW_DOT: bool = !VNNI;
    const PARTS_SIGNS: bool = !VNNI;

    #[inline(always)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        // SAFETY: `of` checked that the CPU has these features.
        unsafe { if VNNI { enter_vnni(kernel) } else { enter_plain(kernel) } }
    }

    intrinsics! {
        fn splat(value: f32) -> F { [_mm256_set1_ps(value); 2] }
        fn load(values: &[f32; LANES]) -> F { halves!(h => _mm256_loadu_ps(values.as_ptr().add(8 * h))) }
        fn store(vector: F) -> [f32; LANES] { transmute::<F, [f32; LANES]>(vector) }
        fn load_f16(bits: &[u16; LANES]) -> F { halves!(h => _mm256_cvtph_ps(_mm_loadu_si128(bits.as_ptr().add(8 * h).cast()))) }
        fn load_e4m3(bytes: &[u8; LANES]) -> F {
            let bits = e4m3_as_f16(bytes);
            [_mm256_cvtph_ps(_mm256_castsi256_si128(bits)), _mm256_cvtph_ps(_mm256_extracti128_si256::<1>(bits))]
        }
        fn store_f16(vector: F) -> [u16; LANES] {
            transmute::<[__m128i; 2], [u16; LANES]>(halves!(h => _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(vector[h])))
        }
        fn add(a: F, b: F) -> F { halves!(h => _mm256_add_ps(a[h], b[h])) }
        fn sub(a: F, b: F) -> F { halves!(h => _mm256_sub_ps(a[h], b[h])) }
        fn mul(a: F, b: F) -> F { halves!(h => _mm256_mul_ps(a[h], b[h])) }
        fn div(a: F, b: F) -> F { halves!(h => _mm256_div_ps(a[h], b[h])) }
        fn fma(a: F, b: F, c: F) -> F { halves!(h => _mm256_fmadd_ps(a[h], b[h], c[h])) }
        fn max(a: F, b: F) -> F { halves!(h => _mm256_max_ps(a[h], b[h])) }
        fn min(a: F, b: F) -> F { halves!(h => _mm256_min_ps(a[h], b[h])) }
        fn sum_lanes(vector: F) -> f32 { fold_lanes!(vector, _mm256_add_ps, _mm_add_ps) }
        fn max_lane(vector: F) -> f32 { fold_lanes!(vector, _mm256_max_ps, _mm_max_ps) }
        fn any_at_least(a: F, b: F) -> bool {
            let [low, high] = halves!(h => _mm256_cmp_ps::<_CMP_GE_OQ>(a[h], b[h]));
            _mm256_movemask_ps(_mm256_or_ps(low, high)) != 0
        }

        fn settle(vector: F) -> F { halves!(h => _mm256_castsi256_ps(pinned(_mm256_castps_si256(vector[h])))) }
        fn round(vector: F) -> I { halves!(h => _mm256_cvtps_epi32(vector[h])) }
        fn to_float(vector: I) -> F { halves!(h => _mm256_cvtepi32_ps(vector[h])) }
        fn to_bits(vector: F) -> I { halves!(h => _mm256_castps_si256(vector[h])) }
        fn with_bits(vector: I) -> F { halves!(h => _mm256_castsi256_ps(vector[h])) }

        fn splat_int(value: i32) -> I { [_mm256_set1_epi32(value); 2] }
        fn load_bytes(bytes: &[u8; 4 * LANES]) -> I { halves!(h => _mm256_loadu_si256(bytes.as_ptr().add(32 * h).cast())) }
        fn load_i8(bytes: &[i8; LANES]) -> I {
            halves!(h => _mm256_cvtepi8_epi32(_mm_loadl_epi64(bytes.as_ptr().add(8 * h).cast())))
        }
        fn store_i8(vector: I) -> [i8; LANES] {
            // Packing works within 128-bit halves, so the quarters come out as 0, 2, 1, 3.
            let words = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi32(vector[0], vector[1]));
            transmute::<__m128i, [i8; LANES]>(_mm_packs_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256::<1>(words)))
        }
        fn sum_i8(bytes: [i8; LANES]) -> i32 { super::sum_i8_sse2(bytes) }
        fn add_int(a: I, b: I) -> I { halves!(h => _mm256_add_epi32(a[h], b[h])) }
        fn and(a: I, b: I) -> I { halves!(h => _mm256_and_si256(a[h], b[h])) }
        fn xor(a: I, b: I) -> I { halves!(h => _mm256_xor_si256(a[h], b[h])) }
        fn shift_left(vector: I, bits: usize) -> I { halves!(h => _mm256_sllv_epi32(vector[h], _mm256_set1_epi32(bits as i32))) }
        fn shift_right(vector: I, bits: usize) -> I { halves!(h => _mm256_srlv_epi32(vector[h], _mm256_set1_epi32(bits as i32))) }
        fn look_up(table: &[u8; 16], indexes: I) -> I {
            let table = _mm256_broadcastsi128_si256(_mm_loadu_si128(table.as_ptr().cast()));
            halves!(h => _mm256_shuffle_epi8(table, indexes[h]))
        }

        fn dot(sums: I, weights: I, inputs: I) -> I {
            if VNNI {
                halves!(h => _mm256_dpbusd_avx_epi32(sums[h], weights[h], inputs[h]))
            } else {
                halves!(h => pinned(_mm256_add_epi16(sums[h], _mm256_maddubs_epi16(weights[h], inputs[h]))))
            }
        }
        fn dot_signed(sums: I, weights: I, inputs: I) -> I {
            // The weights' signs move to the inputs, since the instruction wants one side unsigned.
            let pairs = halves!(h => _mm256_maddubs_epi16(_mm256_abs_epi8(weights[h]), _mm256_sign_epi8(inputs[h], weights[h])));
            halves!(h => pinned(_mm256_add_epi32(sums[h], _mm256_madd_epi16(pairs[h], _mm256_set1_epi16(1)))))
        }
        fn part_signs(weights: I) -> [I; 2] {
            [halves!(h => _mm256_abs_epi8(weights[h])), halves!(h => _mm256_cmpgt_epi8(_mm256_setzero_si256(), weights[h]))]
        }
        fn dot_parted(sums: I, weights: [I; 2], inputs: I) -> I {
            // The lowest pair, 2 x 128 x -128, just fits.
            let pairs = halves!(h => _mm256_maddubs_epi16(weights[0][h], _mm256_xor_si256(inputs[h], weights[1][h])));
            halves!(h => pinned(_mm256_add_epi32(sums[h], _mm256_madd_epi16(pairs[h], _mm256_set1_epi16(1)))))
        }
        fn widen_add(sums: I, narrow: I) -> I {
            halves!(h => _mm256_add_epi32(sums[h], _mm256_madd_epi16(narrow[h], _mm256_set1_epi16(1))))
        }
    }
}
