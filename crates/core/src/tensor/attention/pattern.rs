//! Which keys a query sees.

use std::ops::Range;

/// The keys that each query sees: those that pass every limit given, and the sinks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttentionPattern {
    /// No key after the query.
    pub causal: bool,
    /// Only keys less than this far from the query.
    pub window: Option<usize>,
    /// This many first keys are seen despite `window` and `blocks`.
    pub sinks: usize,
    /// `(size, count)`: only keys in the query's block of `size` tokens and the `count - 1` blocks before it.
    pub blocks: Option<(usize, usize)>,
}

impl AttentionPattern {
    /// Every key up to the query's own.
    pub const CAUSAL: Self = Self { causal: true, window: None, sinks: 0, blocks: None };
    /// Every key.
    pub const FULL: Self = Self { causal: false, ..Self::CAUSAL };

    /// The first key, sinks aside, that the query at `position` sees. It never falls as the position grows.
    #[inline]
    pub fn first_visible(&self, position: usize) -> usize {
        let in_window = self.window.map_or(0, |window| (position + 1).saturating_sub(window));
        let in_blocks = self.blocks.map_or(0, |(size, count)| (position / size + 1).saturating_sub(count) * size);
        in_window.max(in_blocks)
    }

    /// The keys, sinks aside, that the query at `position` sees among the first `keys`.
    #[inline]
    pub fn visible(&self, position: usize, keys: usize) -> Range<usize> {
        let in_window = self.window.map_or(keys, |window| position.saturating_add(window));
        let in_blocks = self.blocks.map_or(keys, |(size, _)| (position / size + 1).saturating_mul(size));
        self.first_visible(position)
            ..if self.causal { position + 1 } else { in_window.min(in_blocks).max(self.sinks) }.min(keys)
    }
}
