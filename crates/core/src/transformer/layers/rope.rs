use crate::tensor::KernelSet;

/// LongRoPE's second set of frequencies.
#[derive(Clone, Debug, PartialEq)]
pub struct LongRope {
    /// Sequences longer than this use them.
    pub after: usize,
    /// As many as [`Rope::inverse_frequencies`].
    pub inverse_frequencies: Vec<f32>,
}

/// Rotary positions. Element `i` of a head turns with element `i + pairs`; elements past `2 * pairs` stay.
#[derive(Clone, Debug, PartialEq)]
pub struct Rope {
    /// Radians per position, for each pair, with any scaling applied.
    pub inverse_frequencies: Vec<f32>,
    /// Multiplies cosines and sines: the attention factor of YaRN and LongRoPE, otherwise 1.
    pub scale: f32,
    /// Present for LongRoPE.
    pub long: Option<LongRope>,
}

/// Where one [`Rope`]'s cosines, and after them its sines, stand among a token's angles.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rotary {
    pub offset: usize,
    pub pairs: usize,
}

impl Rotary {
    /// Turns the start of `head` by one token's `angles`.
    pub fn turn(self, kernels: KernelSet, angles: &[f32], head: &mut [f32]) {
        let (cos, sin) = angles[self.offset..][..2 * self.pairs].split_at(self.pairs);
        kernels.rotate(head, cos, sin);
    }
}

impl Rope {
    /// Unscaled rotary positions over the first `rotary_dim` elements of a head.
    pub fn new(rotary_dim: usize, theta: f64) -> Self {
        // Each step rounds to f32 as in `transformers`: a position multiplies any difference by thousands.
        let frequency = |pair: usize| 1.0 / theta.powf(f64::from((2 * pair) as f32 / rotary_dim as f32)) as f32;
        Self { inverse_frequencies: (0..rotary_dim / 2).map(frequency).collect(), scale: 1.0, long: None }
    }

    /// The number of pairs that turn.
    pub fn pairs(&self) -> usize {
        self.inverse_frequencies.len()
    }

    /// Fills `cos` and `sin`, one value for each pair, for [`crate::tensor::KernelSet::rotate`].
    pub fn angles(&self, position: usize, long: bool, cos: &mut [f32], sin: &mut [f32]) {
        let frequencies = match &self.long {
            Some(rope) if long => &rope.inverse_frequencies,
            _ => &self.inverse_frequencies,
        };
        for ((frequency, cos), sin) in frequencies.iter().zip(cos).zip(sin) {
            let (sine, cosine) = (position as f32 * frequency).sin_cos();
            (*cos, *sin) = (cosine * self.scale, sine * self.scale);
        }
    }
}
