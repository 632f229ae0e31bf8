//! Every kernel set that this CPU has, against plain f64 arithmetic and against the scalar set, at sizes on both sides
//! of each tile edge.

mod attention;
mod experts;
mod matmul;
mod paged;
mod recurrence;
mod threads;
mod vector;
mod weights;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokenloom_core::tensor::{Compute, KernelSet};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator unchanged.
#[allow(unsafe_code, reason = "counts allocations")]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(start, layout) }
    }
}

/// Counts on the calling thread only.
fn allocations_in(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

fn rng(seed: u64) -> SmallRng {
    SmallRng::seed_from_u64(seed)
}

fn random_values(rng: &mut SmallRng, len: usize, size: f32) -> Vec<f32> {
    (0..len).map(|_| rng.random_range(-size..size)).collect()
}

fn computes(threads: usize) -> Vec<Compute> {
    KernelSet::available().into_iter().map(|set| Compute::with_kernels(set, threads).unwrap()).collect()
}

fn bits(values: &[f32]) -> Vec<u32> {
    values.iter().map(|value| value.to_bits()).collect()
}

#[track_caller]
fn assert_close(actual: &[f32], expected: &[f64], tolerance: f64, case: impl std::fmt::Debug) {
    assert_eq!(actual.len(), expected.len());
    for (index, (actual, expected)) in actual.iter().zip(expected).enumerate() {
        let error = (f64::from(*actual) - expected).abs();
        assert!(error <= tolerance * expected.abs().max(1.0), "{case:?}: [{index}] is {actual}, not {expected}");
    }
}

#[test]
fn every_set_passes_its_check_and_one_that_fails_gives_way() {
    let sets = KernelSet::available();
    for (index, &set) in sets.iter().enumerate().skip(1) {
        assert_eq!(set.or_fallback(KernelSet::agrees_with_scalar), (set, None));
        let (chosen, warning) = set.or_fallback(|other| other != set);
        assert_eq!(chosen, sets[index - 1]);
        assert!(warning.unwrap().contains(&format!("the {set} kernels give wrong results")));
        assert_eq!(set.or_fallback(|_| false).0, KernelSet::SCALAR);
    }
}

#[test]
fn kernel_sets_are_found_by_name() {
    let sets = KernelSet::available();
    println!("kernel sets: {sets:?}");
    for set in &sets {
        assert_eq!(KernelSet::named(set.name()).unwrap().name(), set.name());
    }
    if cfg!(target_arch = "aarch64") {
        assert_eq!(sets.last().unwrap().name(), "neon");
    }
    // Under an emulator, a set that went unnoticed would go untested.
    if let Ok(expected) = std::env::var("TOKENLOOM_TEST_BEST_KERNELS") {
        assert_eq!(sets.last().unwrap().to_string(), expected);
    }
    let foreign = if cfg!(target_arch = "aarch64") { "avx2" } else { "neon" };
    assert!(KernelSet::named(foreign).unwrap_err().message.contains(foreign));
}
