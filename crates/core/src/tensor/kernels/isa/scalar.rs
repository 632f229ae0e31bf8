//! Plain Rust: the specification of each operation, and the fallback. It takes the widest tiling, so that this is
//! tested on every CPU.

use std::array::from_fn;

use half::f16;

use super::{Isa, LANES};
use crate::tensor::formats::e4m3_as_f16;

#[derive(Clone, Copy)]
pub(crate) struct Scalar;

/// Defines methods from the value of one `$lane`. The compiler decides what to inline.
macro_rules! lanewise {
    ($lane:ident: $(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $value:block)+) => {
        $(
            #[inline]
            fn $name(self, $($argument: $type),*) -> $result {
                from_fn(|$lane| $value)
            }
        )+
    };
}

type F = [f32; LANES];
type I = [i32; LANES];

impl Isa for Scalar {
    type F = F;
    type I = I;

    const REGISTERS: bool = false;
    const WIDE: bool = true;
    const UNSIGNED_BYTE_DOT: bool = true;

    #[inline(never)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        kernel()
    }

    lanewise! { _i:
        fn splat(value: f32) -> F { value }
        fn splat_int(value: i32) -> I { value }
    }

    lanewise! { i:
        fn load(values: &F) -> F { values[i] }
        fn store(vector: F) -> F { vector[i] }
        fn store_f16(vector: F) -> [u16; LANES] { f16::from_f32(vector[i]).to_bits() }
        fn add(a: F, b: F) -> F { a[i] + b[i] }
        fn sub(a: F, b: F) -> F { a[i] - b[i] }
        fn mul(a: F, b: F) -> F { a[i] * b[i] }
        fn div(a: F, b: F) -> F { a[i] / b[i] }
        // Not fused: a CPU that needs this set has no instruction for it.
        fn fma(a: F, b: F, c: F) -> F { a[i] * b[i] + c[i] }
        fn max(a: F, b: F) -> F { if a[i] > b[i] { a[i] } else { b[i] } }
        fn min(a: F, b: F) -> F { if a[i] < b[i] { a[i] } else { b[i] } }
        fn round(vector: F) -> I { vector[i].round_ties_even() as i32 }
        fn to_float(vector: I) -> F { vector[i] as f32 }
        fn to_bits(vector: F) -> I { vector[i].to_bits() as i32 }
        fn with_bits(vector: I) -> F { f32::from_bits(vector[i] as u32) }
        fn load_bytes(bytes: &[u8; 4 * LANES]) -> I { i32::from_le_bytes(bytes.as_chunks().0[i]) }
        fn load_i8(bytes: &[i8; LANES]) -> I { i32::from(bytes[i]) }
        fn store_i8(vector: I) -> [i8; LANES] { vector[i] as i8 }
        fn add_int(a: I, b: I) -> I { a[i].wrapping_add(b[i]) }
        fn and(a: I, b: I) -> I { a[i] & b[i] }
        fn xor(a: I, b: I) -> I { a[i] ^ b[i] }
        fn shift_left(vector: I, bits: usize) -> I { vector[i] << bits }
        fn shift_right(vector: I, bits: usize) -> I { (vector[i] as u32 >> bits) as i32 }
    }

    #[inline(never)]
    fn load_f16(self, bits: &[u16; LANES]) -> F {
        bits.map(|bits| f16::from_bits(bits).to_f32_const())
    }

    fn load_e4m3(self, bytes: &[u8; LANES]) -> F {
        self.load_f16(&bytes.map(e4m3_as_f16))
    }

    #[inline(never)]
    fn look_up(self, table: &[u8; 16], indexes: I) -> I {
        indexes.map(|lane| i32::from_le_bytes(lane.to_le_bytes().map(|index| table[usize::from(index & 15)])))
    }

    #[inline(never)]
    fn dot(self, mut sums: I, weights: I, inputs: I) -> I {
        for lane in 0..LANES {
            for shift in [0, 8, 16, 24] {
                sums[lane] += i32::from((weights[lane] >> shift) as u8) * i32::from((inputs[lane] >> shift) as i8);
            }
        }
        sums
    }

    fn sum_i8(self, bytes: [i8; LANES]) -> i32 {
        bytes.into_iter().map(i32::from).sum()
    }

    fn sum_lanes(self, vector: F) -> f32 {
        vector.iter().sum()
    }

    fn max_lane(self, vector: F) -> f32 {
        vector.into_iter().fold(f32::NEG_INFINITY, f32::max)
    }

    fn any_at_least(self, a: F, b: F) -> bool {
        a.iter().zip(&b).any(|(a, b)| a >= b)
    }
}
