//! NEON: four registers for a vector, with `sdot` and i8mm where the CPU has them.

use std::arch::aarch64::*;
use std::arch::asm;
use std::mem::transmute;

use super::{Isa, LANES, intrinsics};
use crate::tensor::kernels::{KernelSet, Level};

#[derive(Clone, Copy)]
pub(crate) struct Neon<const SDOT: bool, const I8MM: bool>(());

impl<const SDOT: bool, const I8MM: bool> Neon<SDOT, I8MM> {
    #[inline(always)]
    pub fn of(set: KernelSet) -> Self {
        assert!(set.level() == Level::Neon && (!SDOT || set.has_int_dot()) && (!I8MM || set.has_matrix_dot()));
        Self(())
    }
}

#[inline(never)]
fn enter_plain<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

#[target_feature(enable = "dotprod")]
#[inline(never)]
fn enter_sdot<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

#[target_feature(enable = "dotprod,i8mm")]
#[inline(never)]
fn enter_i8mm<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

// Stable Rust has no intrinsics for the next four instructions.

/// Each operand is two rows of eight bytes, and the sums are `[row of a][row of b]`.
#[target_feature(enable = "i8mm")]
#[inline]
fn smmla(mut sums: int32x4_t, a: int32x4_t, b: int32x4_t) -> int32x4_t {
    // SAFETY: the instruction touches only its registers, and this function's feature makes it legal.
    unsafe {
        asm!("smmla {0:v}.4s, {1:v}.16b, {2:v}.16b", inout(vreg) sums, in(vreg) a, in(vreg) b, options(pure, nomem, nostack));
    }
    sums
}

#[target_feature(enable = "dotprod")]
#[inline]
fn sdot(mut sums: int32x4_t, a: int32x4_t, b: int32x4_t) -> int32x4_t {
    // SAFETY: the instruction touches only its registers, and this function's feature makes it legal.
    unsafe {
        asm!("sdot {0:v}.4s, {1:v}.16b, {2:v}.16b", inout(vreg) sums, in(vreg) a, in(vreg) b, options(pure, nomem, nostack));
    }
    sums
}

#[inline(always)]
fn widen_f16(bits: uint16x4_t) -> float32x4_t {
    let values;
    // SAFETY: the instruction touches only its registers, and is part of NEON.
    unsafe { asm!("fcvtl {0:v}.4s, {1:v}.4h", lateout(vreg) values, in(vreg) bits, options(pure, nomem, nostack)) };
    values
}

#[inline(always)]
fn narrow_to_f16(values: float32x4_t) -> uint16x4_t {
    let bits;
    // SAFETY: the instruction touches only its registers, and is part of NEON.
    unsafe { asm!("fcvtn {0:v}.4h, {1:v}.4s", lateout(vreg) bits, in(vreg) values, options(pure, nomem, nostack)) };
    bits
}

type F = [float32x4_t; 4];
type I = [int32x4_t; 4];

/// Evaluates an expression for each quarter of a vector.
macro_rules! quarters {
    ($q:ident => $value:expr) => {
        [
            {
                let $q = 0;
                $value
            },
            {
                let $q = 1;
                $value
            },
            {
                let $q = 2;
                $value
            },
            {
                let $q = 3;
                $value
            },
        ]
    };
}

impl<const SDOT: bool, const I8MM: bool> Isa for Neon<SDOT, I8MM> {
    type F = F;
    type I = I;

    const WIDE: bool = false;
    const UNSIGNED_BYTE_DOT: bool = false;
    const MATRIX_DOT: bool = I8MM;

    #[inline(always)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        // SAFETY: `of` checked that the CPU has these features.
        unsafe {
            if I8MM {
                enter_i8mm(kernel)
            } else if SDOT {
                enter_sdot(kernel)
            } else {
                enter_plain(kernel)
            }
        }
    }

    /// Weights of under 8 bits read the same as signed bytes.
    #[inline(always)]
    fn dot(self, sums: I, weights: I, inputs: I) -> I {
        self.dot_signed(sums, weights, inputs)
    }

    intrinsics! {
        fn splat(value: f32) -> F { [vdupq_n_f32(value); 4] }
        fn load(values: &[f32; LANES]) -> F { quarters!(q => vld1q_f32(values.as_ptr().add(4 * q))) }
        fn store(vector: F) -> [f32; LANES] { transmute::<F, [f32; LANES]>(vector) }
        fn load_f16(bits: &[u16; LANES]) -> F { quarters!(q => widen_f16(vld1_u16(bits.as_ptr().add(4 * q)))) }
        fn load_e4m3(bytes: &[u8; LANES]) -> F {
            let half = |at: usize| vbicq_u16(vreinterpretq_u16_s16(vshll_n_s8::<7>(vld1_s8(bytes.as_ptr().add(at).cast()))), vdupq_n_u16(0x4000));
            let (low, high) = (half(0), half(8));
            [widen_f16(vget_low_u16(low)), widen_f16(vget_high_u16(low)), widen_f16(vget_low_u16(high)), widen_f16(vget_high_u16(high))]
        }
        fn store_f16(vector: F) -> [u16; LANES] { transmute::<[uint16x4_t; 4], [u16; LANES]>(quarters!(q => narrow_to_f16(vector[q]))) }
        fn add(a: F, b: F) -> F { quarters!(q => vaddq_f32(a[q], b[q])) }
        fn sub(a: F, b: F) -> F { quarters!(q => vsubq_f32(a[q], b[q])) }
        fn mul(a: F, b: F) -> F { quarters!(q => vmulq_f32(a[q], b[q])) }
        fn div(a: F, b: F) -> F { quarters!(q => vdivq_f32(a[q], b[q])) }
        fn fma(a: F, b: F, c: F) -> F { quarters!(q => vfmaq_f32(c[q], a[q], b[q])) }
        fn max(a: F, b: F) -> F { quarters!(q => vmaxq_f32(a[q], b[q])) }
        fn min(a: F, b: F) -> F { quarters!(q => vminq_f32(a[q], b[q])) }
        fn sum_lanes(v: F) -> f32 { vaddvq_f32(vaddq_f32(vaddq_f32(v[0], v[2]), vaddq_f32(v[1], v[3]))) }
        fn max_lane(v: F) -> f32 { vmaxvq_f32(vmaxq_f32(vmaxq_f32(v[0], v[2]), vmaxq_f32(v[1], v[3]))) }
        fn any_at_least(a: F, b: F) -> bool {
            let hits = quarters!(q => vcgeq_f32(a[q], b[q]));
            vmaxvq_u32(vorrq_u32(vorrq_u32(hits[0], hits[1]), vorrq_u32(hits[2], hits[3]))) != 0
        }

        fn round(vector: F) -> I { quarters!(q => vcvtnq_s32_f32(vector[q])) }
        fn to_float(vector: I) -> F { quarters!(q => vcvtq_f32_s32(vector[q])) }
        fn to_bits(vector: F) -> I { quarters!(q => vreinterpretq_s32_f32(vector[q])) }
        fn with_bits(vector: I) -> F { quarters!(q => vreinterpretq_f32_s32(vector[q])) }

        fn splat_int(value: i32) -> I { [vdupq_n_s32(value); 4] }
        fn load_bytes(bytes: &[u8; 4 * LANES]) -> I { quarters!(q => vreinterpretq_s32_u8(vld1q_u8(bytes.as_ptr().add(16 * q)))) }
        fn load_i8(bytes: &[i8; LANES]) -> I {
            let bytes = vld1q_s8(bytes.as_ptr());
            let (low, high) = (vmovl_s8(vget_low_s8(bytes)), vmovl_high_s8(bytes));
            [vmovl_s16(vget_low_s16(low)), vmovl_high_s16(low), vmovl_s16(vget_low_s16(high)), vmovl_high_s16(high)]
        }
        fn store_i8(v: I) -> [i8; LANES] {
            let (low, high) = (vmovn_high_s32(vmovn_s32(v[0]), v[1]), vmovn_high_s32(vmovn_s32(v[2]), v[3]));
            transmute::<int8x16_t, [i8; LANES]>(vmovn_high_s16(vmovn_s16(low), high))
        }
        fn sum_i8(bytes: [i8; LANES]) -> i32 { i32::from(vaddlvq_s8(vld1q_s8(bytes.as_ptr()))) }
        fn add_int(a: I, b: I) -> I { quarters!(q => vaddq_s32(a[q], b[q])) }
        fn and(a: I, b: I) -> I { quarters!(q => vandq_s32(a[q], b[q])) }
        fn xor(a: I, b: I) -> I { quarters!(q => veorq_s32(a[q], b[q])) }
        fn shift_left(vector: I, bits: usize) -> I { quarters!(q => vshlq_s32(vector[q], vdupq_n_s32(bits as i32))) }
        fn shift_right(vector: I, bits: usize) -> I {
            quarters!(q => vreinterpretq_s32_u32(vshlq_u32(vreinterpretq_u32_s32(vector[q]), vdupq_n_s32(-(bits as i32)))))
        }
        fn look_up(table: &[u8; 16], indexes: I) -> I {
            quarters!(q => vreinterpretq_s32_u8(vqtbl1q_u8(vld1q_u8(table.as_ptr()), vreinterpretq_u8_s32(indexes[q]))))
        }

        // A quarter's first two rows go to the first vector, and its other two to the second.
        fn pair_steps(steps: [I; 2]) -> [I; 2] {
            [quarters!(q => vzip1q_s32(steps[0][q], steps[1][q])), quarters!(q => vzip2q_s32(steps[0][q], steps[1][q]))]
        }
        fn dot_matrix(sums: [I; 2], weights: [I; 2], inputs: [[i32; 2]; 2]) -> [I; 2] {
            assert!(I8MM);
            let inputs = vcombine_s32(vld1_s32(inputs[0].as_ptr()), vld1_s32(inputs[1].as_ptr()));
            [quarters!(q => smmla(sums[0][q], inputs, weights[0][q])), quarters!(q => smmla(sums[1][q], inputs, weights[1][q]))]
        }
        fn part_tokens(sums: [I; 2]) -> [I; 2] {
            [
                quarters!(q => vcombine_s32(vget_low_s32(sums[0][q]), vget_low_s32(sums[1][q]))),
                quarters!(q => vcombine_s32(vget_high_s32(sums[0][q]), vget_high_s32(sums[1][q]))),
            ]
        }
        fn dot_signed(sums: I, weights: I, inputs: I) -> I {
            if SDOT {
                return quarters!(q => sdot(sums[q], weights[q], inputs[q]));
            }
            quarters!(q => {
                // Two products fit in an i16, since no input is -128.
                let (a, b) = (vreinterpretq_s8_s32(weights[q]), vreinterpretq_s8_s32(inputs[q]));
                vpadalq_s16(sums[q], vpaddq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b)), vmull_high_s8(a, b)))
            })
        }
    }
}
