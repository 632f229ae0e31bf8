//! SIMD kernels. Each is written once over the [`Isa`] trait, and compiled for every instruction set.
//!
//! The order of operations behind an output never depends on the tile that computes it, which is what makes results
//! independent of batches and threads.
#![allow(unsafe_code, reason = "intrinsics and raw pointers, behind functions that check lengths")]
#![allow(clippy::needless_range_loop, reason = "indexed loops over constant bounds unroll into registers")]

pub(crate) mod activations;
pub(crate) mod attention;
#[cfg(feature = "transformer")]
pub(crate) mod edges;
pub(crate) mod feed_forward;
pub(crate) mod isa;
mod kv_store;
pub(crate) mod math;
pub(crate) mod matmul;
pub(crate) mod recurrence;
mod set;
mod tile;
pub(crate) mod tiling;
mod vector;

pub(crate) use isa::{Cache, Isa, LANES, LINE_BYTES};
pub use set::KernelSet;
pub(crate) use set::{Level, dispatch, with_isa};
pub use tiling::ActivationBits;
pub use vector::Activation;

/// Views the bytes at `offset` from `base` as a `T`.
///
/// # Safety
/// They must be readable, and aligned for `T`.
#[inline(always)]
unsafe fn at<'a, T>(base: *const u8, offset: usize) -> &'a T {
    // SAFETY: the caller's promise.
    unsafe { &*base.add(offset).cast() }
}

/// Repeats `$body` with `$index` as each constant in turn, where the optimizer must not be left to choose a loop.
macro_rules! unroll {
    ($index:ident in [$($value:literal),+] $body:block) => {
        $({
            const $index: usize = $value;
            $body
        })+
    };
}
pub(crate) use unroll;
