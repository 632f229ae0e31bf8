//! Draws from unsorted weights, with min-p and top-p.

use rand::Rng;

/// Weights are summed in blocks, so that a draw walks the sums and then one block.
const BLOCK: usize = 512;
/// Independent sums, which the compiler turns into vector lanes.
const LANES: usize = 16;
/// Below this a weight is what `exp` leaves of `-inf`.
const SMALLEST_WEIGHT: f32 = 1e-30;

/// Draws an index in proportion to `weights`, of which the largest is 1. Weights below `floor` are left out, and so is
/// each one whose betters add up to `mass` or more. `None` if the weights are NaN.
///
/// Top-p is met by rejection: a drawn weight outside the nucleus rules out itself and all below it, and the draw is
/// repeated among the rest. That is exact, and usually takes two passes however wide the nucleus is.
pub(super) fn nucleus(
    weights: &[f32],
    floor: f32,
    mass: Option<f32>,
    random: &mut impl Rng,
    sums: &mut Vec<f32>,
) -> Option<usize> {
    let mut floor = floor.max(SMALLEST_WEIGHT);
    let mut total = sum_blocks(weights, floor, sums);
    loop {
        let mut target = random.random::<f64>() * total;
        let start = BLOCK * locate(sums.iter().copied(), &mut target)?;
        let block = weights[start..].iter().take(BLOCK);
        let index = start + locate(block.map(|&weight| counted(weight, floor)), &mut target)?;
        let Some(mass) = mass.filter(|_| weights[index] < 1.0) else { return Some(index) };
        floor = weights[index].next_up();
        total = sum_blocks(weights, floor, sums);
        if total < f64::from(mass) {
            return Some(index);
        }
    }
}

#[inline(always)]
fn counted(weight: f32, floor: f32) -> f32 {
    if weight >= floor { weight } else { 0.0 }
}

/// Fills `sums` with each block's sum of the weights from `floor` up, and returns the total.
fn sum_blocks(weights: &[f32], floor: f32, sums: &mut Vec<f32>) -> f64 {
    sums.clear();
    sums.extend(weights.chunks(BLOCK).map(|block| {
        let (vectors, rest) = block.as_chunks::<LANES>();
        let mut lanes = [0.0; LANES];
        for vector in vectors {
            for lane in 0..LANES {
                lanes[lane] += counted(vector[lane], floor);
            }
        }
        lanes.into_iter().chain(rest.iter().map(|&weight| counted(weight, floor))).sum::<f32>()
    }));
    sums.iter().copied().map(f64::from).sum()
}

/// The part in which `target` falls, leaving in `target` how far into it. Rounding errors go to the last part.
fn locate(parts: impl Iterator<Item = f32>, target: &mut f64) -> Option<usize> {
    let mut last = None;
    for (index, part) in parts.enumerate().filter(|(_, part)| *part > 0.0) {
        last = Some(index);
        if *target < f64::from(part) {
            break;
        }
        *target -= f64::from(part);
    }
    last
}
