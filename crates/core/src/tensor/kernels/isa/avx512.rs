//! AVX-512: one register for a vector, with VNNI or BF16 dot products where the CPU has them.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Isa, LANES, align_stack, intrinsics};
use crate::tensor::kernels::{KernelSet, Level};

#[derive(Clone, Copy)]
pub(crate) struct Avx512<const VNNI: bool, const BF16: bool>(());

impl<const VNNI: bool, const BF16: bool> Avx512<VNNI, BF16> {
    #[inline(always)]
    pub fn of(set: KernelSet) -> Self {
        assert!(set.level() == Level::Avx512 && (!VNNI || set.has_int_dot()) && (!BF16 || set.has_bf16_dot()));
        Self(())
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
#[inline(never)]
fn enter_plain<R>(kernel: impl FnOnce() -> R) -> R {
    align_stack();
    kernel()
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")]
#[inline(never)]
fn enter_vnni<R>(kernel: impl FnOnce() -> R) -> R {
    align_stack();
    kernel()
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512bf16")]
#[inline(never)]
fn enter_bf16<R>(kernel: impl FnOnce() -> R) -> R {
    align_stack();
    kernel()
}

/// Makes the compiler finish an integer sum here. Left alone it reorders the additions, and runs out of registers.
#[target_feature(enable = "avx512f")]
#[inline]
fn pinned(mut sums: __m512i) -> __m512i {
    // SAFETY: there is no instruction.
    unsafe { std::arch::asm!("/* {0} */", inout(zmm_reg) sums, options(nostack, preserves_flags)) };
    sums
}

type F = __m512;
type I = __m512i;

impl<const VNNI: bool, const BF16: bool> Isa for Avx512<VNNI, BF16> {
    type F = F;
    type I = I;

    const WIDE: bool = true;
    const UNSIGNED_BYTE_DOT: bool = VNNI;
    const NARROW_DOT: bool = !VNNI;
    const BF16_DOT: bool = BF16;

    #[inline(always)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        // SAFETY: `of` checked that the CPU has these features.
        unsafe {
            if VNNI {
                enter_vnni(kernel)
            } else if BF16 {
                enter_bf16(kernel)
            } else {
                enter_plain(kernel)
            }
        }
    }

    intrinsics! {
        fn splat(value: f32) -> F { _mm512_set1_ps(value) }
        fn load(values: &[f32; LANES]) -> F { _mm512_loadu_ps(values.as_ptr()) }
        fn store(vector: F) -> [f32; LANES] { transmute::<F, [f32; LANES]>(vector) }
        fn load_f16(bits: &[u16; LANES]) -> F { _mm512_cvtph_ps(_mm256_loadu_si256(bits.as_ptr().cast())) }
        fn load_e4m3(bytes: &[u8; LANES]) -> F { _mm512_cvtph_ps(super::avx2::e4m3_as_f16(bytes)) }
        fn store_f16(vector: F) -> [u16; LANES] {
            transmute::<__m256i, [u16; LANES]>(_mm512_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(vector))
        }
        fn add(a: F, b: F) -> F { _mm512_add_ps(a, b) }
        fn sub(a: F, b: F) -> F { _mm512_sub_ps(a, b) }
        fn mul(a: F, b: F) -> F { _mm512_mul_ps(a, b) }
        fn div(a: F, b: F) -> F { _mm512_div_ps(a, b) }
        fn fma(a: F, b: F, c: F) -> F { _mm512_fmadd_ps(a, b, c) }
        fn max(a: F, b: F) -> F { _mm512_max_ps(a, b) }
        fn min(a: F, b: F) -> F { _mm512_min_ps(a, b) }
        fn sum_lanes(vector: F) -> f32 { _mm512_reduce_add_ps(vector) }
        fn max_lane(vector: F) -> f32 { _mm512_reduce_max_ps(vector) }
        fn any_at_least(a: F, b: F) -> bool { _mm512_cmp_ps_mask::<_CMP_GE_OQ>(a, b) != 0 }

        fn round(vector: F) -> I { _mm512_cvtps_epi32(vector) }
        fn to_float(vector: I) -> F { _mm512_cvtepi32_ps(vector) }
        fn to_bits(vector: F) -> I { _mm512_castps_si512(vector) }
        fn with_bits(vector: I) -> F { _mm512_castsi512_ps(vector) }

        fn splat_int(value: i32) -> I { _mm512_set1_epi32(value) }
        fn load_bytes(bytes: &[u8; 4 * LANES]) -> I { _mm512_loadu_si512(bytes.as_ptr().cast()) }
        fn load_i8(bytes: &[i8; LANES]) -> I { _mm512_cvtepi8_epi32(_mm_loadu_si128(bytes.as_ptr().cast())) }
        fn store_i8(vector: I) -> [i8; LANES] { transmute::<__m128i, [i8; LANES]>(_mm512_cvtepi32_epi8(vector)) }
        fn sum_i8(bytes: [i8; LANES]) -> i32 { super::sum_i8_sse2(bytes) }
        fn add_int(a: I, b: I) -> I { _mm512_add_epi32(a, b) }
        fn and(a: I, b: I) -> I { _mm512_and_si512(a, b) }
        fn xor(a: I, b: I) -> I { _mm512_xor_si512(a, b) }
        fn shift_left(vector: I, bits: usize) -> I { _mm512_sllv_epi32(vector, _mm512_set1_epi32(bits as i32)) }
        fn shift_right(vector: I, bits: usize) -> I { _mm512_srlv_epi32(vector, _mm512_set1_epi32(bits as i32)) }
        fn look_up(table: &[u8; 16], indexes: I) -> I {
            _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128(table.as_ptr().cast())), indexes)
        }

        fn dot(sums: I, weights: I, inputs: I) -> I {
            if VNNI {
                _mm512_dpbusd_epi32(sums, weights, inputs)
            } else {
                pinned(_mm512_add_epi16(sums, _mm512_maddubs_epi16(weights, inputs)))
            }
        }
        fn dot_signed(sums: I, weights: I, inputs: I) -> I {
            // The weights' signs move to the inputs, since the instruction wants one side unsigned.
            let inputs = _mm512_mask_sub_epi8(inputs, _mm512_movepi8_mask(weights), _mm512_setzero_si512(), inputs);
            let pairs = _mm512_maddubs_epi16(_mm512_abs_epi8(weights), inputs);
            pinned(_mm512_add_epi32(sums, _mm512_madd_epi16(pairs, _mm512_set1_epi16(1))))
        }
        fn widen_add(sums: I, narrow: I) -> I { _mm512_add_epi32(sums, _mm512_madd_epi16(narrow, _mm512_set1_epi16(1))) }
        fn dot_bf16(sums: F, weights: I, inputs: I) -> F {
            assert!(BF16);
            _mm512_dpbf16_ps(sums, transmute::<I, __m512bh>(weights), transmute::<I, __m512bh>(inputs))
        }
        fn store_bf16(vector: F) -> [u16; LANES] {
            assert!(BF16);
            transmute::<__m256bh, [u16; LANES]>(_mm512_cvtneps_pbh(vector))
        }
    }
}
