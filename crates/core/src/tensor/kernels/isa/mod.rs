//! The operations that an instruction set must offer, on vectors of 16 lanes. Narrower sets use several registers
//! for a vector, so that all share one weight layout.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scalar;

use std::arch::asm;

#[cfg(target_arch = "aarch64")]
pub(crate) use neon::Neon;
pub(crate) use scalar::Scalar;
#[cfg(target_arch = "x86_64")]
pub(crate) use {avx2::Avx2, avx512::Avx512};

/// Lanes in a vector, and rows in a panel of weights.
pub(crate) const LANES: usize = 16;
/// The step of prefetches.
pub(crate) const LINE_BYTES: usize = 64;

/// An instruction set. A value can only be made on a CPU that has it, so its methods are safe. [`Scalar`] is the
/// specification of each.
pub(crate) trait Isa: Copy {
    /// 16 f32.
    type F: Copy;
    /// 16 i32, or 16 groups of four bytes.
    type I: Copy;

    /// Whether vectors live in registers. Otherwise unrolling gains nothing, and a tile is summed a vector at a time.
    const REGISTERS: bool = true;
    /// Whether the registers hold two vectors of sums for each of eight tokens. Otherwise tiles are one vector wide.
    const WIDE: bool;
    /// Whether [`Self::dot`] takes weights of all 8 bits. Otherwise those go through [`Self::dot_signed`].
    const UNSIGNED_BYTE_DOT: bool;
    /// Whether [`Self::dot`] sums into pairs of i16, which [`Self::widen_add`] must empty before they overflow.
    const NARROW_DOT: bool = false;
    /// Whether [`Self::dot_parted`] is faster than [`Self::dot_signed`].
    const PARTS_SIGNS: bool = false;
    /// Whether [`Self::dot_bf16`] exists.
    const BF16_DOT: bool = false;
    /// Whether [`Self::dot_matrix`] exists.
    const MATRIX_DOT: bool = false;

    /// Runs `kernel`, an `#[inline(always)]` closure, in a function of its own that may use this set's instructions.
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R;

    fn splat(self, value: f32) -> Self::F;
    fn load(self, values: &[f32; LANES]) -> Self::F;
    fn store(self, vector: Self::F) -> [f32; LANES];
    fn load_f16(self, bits: &[u16; LANES]) -> Self::F;
    /// [`crate::tensor::formats::e4m3_as_f16`] of each byte.
    fn load_e4m3(self, bytes: &[u8; LANES]) -> Self::F;
    fn store_f16(self, vector: Self::F) -> [u16; LANES];
    fn add(self, a: Self::F, b: Self::F) -> Self::F;
    fn sub(self, a: Self::F, b: Self::F) -> Self::F;
    fn mul(self, a: Self::F, b: Self::F) -> Self::F;
    fn div(self, a: Self::F, b: Self::F) -> Self::F;
    /// `a * b + c`.
    fn fma(self, a: Self::F, b: Self::F, c: Self::F) -> Self::F;
    /// A NaN in `b` comes through.
    fn max(self, a: Self::F, b: Self::F) -> Self::F;
    /// A NaN in `b` comes through.
    fn min(self, a: Self::F, b: Self::F) -> Self::F;
    fn sum_lanes(self, vector: Self::F) -> f32;
    fn max_lane(self, vector: Self::F) -> f32;
    /// Whether `a >= b` in any lane.
    fn any_at_least(self, a: Self::F, b: Self::F) -> bool;

    /// Makes the compiler finish `vector` before it loads anything more, where that would take a register too many.
    #[inline(always)]
    fn settle(self, vector: Self::F) -> Self::F {
        vector
    }

    /// To the nearest integer, ties to even.
    fn round(self, vector: Self::F) -> Self::I;
    fn to_float(self, vector: Self::I) -> Self::F;
    fn to_bits(self, vector: Self::F) -> Self::I;
    fn with_bits(self, vector: Self::I) -> Self::F;

    fn splat_int(self, value: i32) -> Self::I;
    fn load_bytes(self, bytes: &[u8; 4 * LANES]) -> Self::I;
    /// One byte to each lane, sign-extended.
    fn load_i8(self, bytes: &[i8; LANES]) -> Self::I;
    /// One byte from each lane, which must fit.
    fn store_i8(self, vector: Self::I) -> [i8; LANES];
    fn sum_i8(self, bytes: [i8; LANES]) -> i32;
    fn add_int(self, a: Self::I, b: Self::I) -> Self::I;
    fn and(self, a: Self::I, b: Self::I) -> Self::I;
    fn xor(self, a: Self::I, b: Self::I) -> Self::I;
    fn shift_left(self, vector: Self::I, bits: usize) -> Self::I;
    /// Fills with zeros.
    fn shift_right(self, vector: Self::I, bits: usize) -> Self::I;
    /// Replaces each byte, which must be under 16, with that entry of `table`.
    fn look_up(self, table: &[u8; 16], indexes: Self::I) -> Self::I;

    /// Adds to each lane the products of its four unsigned `weights` and four signed `inputs`.
    fn dot(self, sums: Self::I, weights: Self::I, inputs: Self::I) -> Self::I;

    /// Like [`Self::dot`] for signed weights, always into i32. No input may be -128.
    #[inline(always)]
    fn dot_signed(self, _sums: Self::I, _weights: Self::I, _inputs: Self::I) -> Self::I {
        unreachable!("only for sets without UNSIGNED_BYTE_DOT")
    }

    /// The sizes of signed weights, and a byte of ones for each negative one.
    #[inline(always)]
    fn part_signs(self, _weights: Self::I) -> [Self::I; 2] {
        unreachable!("only for sets with PARTS_SIGNS")
    }

    /// [`Self::dot_signed`] that flips an input's bits rather than negating it. The result is off by what it gives for
    /// inputs of zero.
    #[inline(always)]
    fn dot_parted(self, _sums: Self::I, _weights: [Self::I; 2], _inputs: Self::I) -> Self::I {
        unreachable!("only for sets with PARTS_SIGNS")
    }

    /// Puts two steps of weights into the order of [`Self::dot_matrix`].
    #[inline(always)]
    fn pair_steps(self, _steps: [Self::I; 2]) -> [Self::I; 2] {
        unreachable!("only for sets with MATRIX_DOT")
    }

    /// [`Self::dot_signed`] for two steps of two tokens at once, with `inputs` as `[token][step]`. The sums of the two
    /// tokens are mixed until [`Self::part_tokens`].
    #[inline(always)]
    fn dot_matrix(self, _sums: [Self::I; 2], _weights: [Self::I; 2], _inputs: [[i32; 2]; 2]) -> [Self::I; 2] {
        unreachable!("only for sets with MATRIX_DOT")
    }

    #[inline(always)]
    fn part_tokens(self, _sums: [Self::I; 2]) -> [Self::I; 2] {
        unreachable!("only for sets with MATRIX_DOT")
    }

    /// Adds both i16 halves of each lane of `narrow` to `sums`.
    #[inline(always)]
    fn widen_add(self, _sums: Self::I, _narrow: Self::I) -> Self::I {
        unreachable!("only for sets with NARROW_DOT")
    }

    /// Adds to each lane the products of its two bf16 `weights` and two bf16 `inputs`.
    #[inline(always)]
    fn dot_bf16(self, _sums: Self::F, _weights: Self::I, _inputs: Self::I) -> Self::F {
        unreachable!("only for sets with BF16_DOT")
    }

    /// Rounds to bf16, ties to even.
    #[inline(always)]
    fn store_bf16(self, _vector: Self::F) -> [u16; LANES] {
        unreachable!("only for sets with BF16_DOT")
    }

    /// Asks for cache line number `LINE` from `address`, which need not be valid. The compiler moves no load across
    /// the request, so requests stay spread through a loop: in a burst they stall it.
    #[inline(always)]
    fn prefetch<const LINE: usize>(self, address: *const u8, into: Cache) {
        // SAFETY: a prefetch changes nothing and never faults.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            match into {
                Cache::First => {
                    asm!("prefetcht0 [{0} + {1}]", in(reg) address, const LINE * LINE_BYTES, options(nostack, preserves_flags))
                }
                Cache::Second => {
                    asm!("prefetcht1 [{0} + {1}]", in(reg) address, const LINE * LINE_BYTES, options(nostack, preserves_flags))
                }
            }
        }
        // SAFETY: as above.
        #[cfg(target_arch = "aarch64")]
        unsafe {
            match into {
                Cache::First => {
                    asm!("prfm pldl1keep, [{0}, #{1}]", in(reg) address, const LINE * LINE_BYTES, options(nostack, preserves_flags))
                }
                Cache::Second => {
                    asm!("prfm pldl2keep, [{0}, #{1}]", in(reg) address, const LINE * LINE_BYTES, options(nostack, preserves_flags))
                }
            }
        }
    }
}

/// A level of the processor's cache.
#[derive(Clone, Copy)]
pub(crate) enum Cache {
    First,
    Second,
}

/// Makes the calling function align its frame to a cache line. Without an aligned local the compiler does not, and
/// spilled vectors then straddle lines and pages.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn align_stack() {
    #[repr(align(64))]
    struct Line(#[allow(dead_code)] u8);
    std::hint::black_box(&mut std::mem::MaybeUninit::<Line>::uninit());
}

/// [`Isa::sum_i8`] for both x86 sets. The instruction sums unsigned bytes, so each is raised by 128 first.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn sum_i8_sse2(bytes: [i8; LANES]) -> i32 {
    use std::arch::x86_64::*;
    // SAFETY: every x86-64 CPU has SSE2.
    unsafe {
        let sums = _mm_sad_epu8(_mm_xor_si128(bytemuck::cast(bytes), _mm_set1_epi8(i8::MIN)), _mm_setzero_si128());
        _mm_cvtsi128_si32(_mm_add_epi32(sums, _mm_unpackhi_epi64(sums, sums))) - 128 * LANES as i32
    }
}

/// Defines [`Isa`] methods whose bodies are intrinsics.
macro_rules! intrinsics {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? $body:block)+) => {
        $(
            #[inline(always)]
            #[allow(unused_unsafe)]
            fn $name(self, $($argument: $type),*) $(-> $result)? {
                // SAFETY: `self` exists only on a CPU with these instructions. Memory is reached only through
                // references to arrays of the size that the instruction reads, and transmutes are between plain data.
                unsafe { $body }
            }
        )+
    };
}
use intrinsics;
