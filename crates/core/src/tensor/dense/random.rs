use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::TASK_VALUES;
use crate::Result;
use crate::tensor::Compute;

/// Fills `out` with normally distributed values, which depend on the seed and not on the number of threads.
pub fn fill_normal(out: &mut [f32], mean: f32, std: f32, seed: u64) -> Result<()> {
    Compute::shared()?.for_each_chunk(out, TASK_VALUES, |task, out| {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(task as u64);
        // Box and Muller's transform makes two values from two uniform ones.
        for pair in out.chunks_mut(2) {
            let radius = std * (-2.0 * (1.0 - random.random::<f32>()).ln()).sqrt();
            let (sin, cos) = (std::f32::consts::TAU * random.random::<f32>()).sin_cos();
            for (out, direction) in pair.iter_mut().zip([cos, sin]) {
                *out = mean + radius * direction;
            }
        }
    });
    Ok(())
}
