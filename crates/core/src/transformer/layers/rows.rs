//! The tokens of a step, as rows of a few matrices.

use std::ops::{Deref, DerefMut};

use super::adapter::Adapter;
use crate::transformer::cache::PageId;
use crate::{Result, error};

/// The new tokens of one sequence.
#[derive(Clone, Copy, Default)]
pub struct BatchEntry<'a> {
    /// The tokens to run.
    pub tokens: &'a [u32],
    /// The position of the first. Earlier ones are in the cache.
    pub start: usize,
    /// `[group][position / PAGE_TOKENS]`. Pages that none of these tokens sees may be `None`.
    pub pages: &'a [Vec<Option<PageId>>],
    /// The recurrent state, if the model has any.
    pub state: Option<PageId>,
    /// Pages that get a copy of the state as it is after this many tokens of the sequence, in rising order.
    pub snapshots: &'a [(usize, PageId)],
    /// This many of the last tokens are guesses, which the state does not take in until they are accepted.
    pub drafted: usize,
    /// The head reads this many of the last tokens.
    pub output_rows: usize,
    /// Whether the sequence is long enough for LongRoPE's long factors.
    pub long_rope: bool,
    /// Changes the model for this sequence.
    pub adapter: Option<&'a Adapter>,
    /// The position from which tokens have type 1, as the second text of a pair does.
    pub second_text: Option<usize>,
    /// Whether the one row that the head reads is the first token's, as a bidirectional model allows.
    pub reads_first: bool,
}

/// `[tokens, width]`. Its memory grows to the largest step and is then reused.
#[derive(Default)]
pub(crate) struct Matrix {
    data: Vec<f32>,
    len: usize,
    pub width: usize,
}

impl Matrix {
    /// Gives it a new shape, and unspecified values.
    pub fn shaped(&mut self, tokens: usize, width: usize) -> Result<&mut Self> {
        let len = tokens * width;
        if self.data.len() < len {
            (self.data, self.len) = (Vec::new(), 0);
            self.data
                .try_reserve_exact(len)
                .map_err(|_| error!(OutOfMemory, "cannot allocate {len} floats for a step"))?;
            self.data.resize(len, 0.0);
        }
        (self.len, self.width) = (len, width);
        Ok(self)
    }

    pub fn row(&self, index: usize) -> &[f32] {
        &self[index * self.width..][..self.width]
    }

    /// As [`crate::tensor::Compute::for_each_row`] takes it.
    pub fn rows(&mut self) -> (&mut [f32], usize) {
        (&mut self.data[..self.len], self.width)
    }

    /// Keeps only the rows that the head reads.
    fn narrow(&mut self, batch: &[BatchEntry]) {
        let mut end = 0;
        self.len = 0;
        for entry in batch {
            end += entry.tokens.len() * self.width;
            let from_end = if entry.reads_first { entry.tokens.len() } else { entry.output_rows };
            let start = end - from_end * self.width;
            self.data.copy_within(start..start + entry.output_rows * self.width, self.len);
            self.len += entry.output_rows * self.width;
        }
    }
}

impl Deref for Matrix {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &self.data[..self.len]
    }
}

impl DerefMut for Matrix {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.data[..self.len]
    }
}

/// Whose token a row is.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    /// An index into the batch.
    pub entry: usize,
    pub position: usize,
}

/// What travels from block to block.
#[derive(Default)]
pub(crate) struct TokenRows {
    pub places: Vec<Place>,
    /// The residual stream.
    pub stream: Matrix,
    /// The running block's input, normalized.
    pub input: Matrix,
    /// The running block's output.
    pub output: Matrix,
    /// The cosines and sines of each rotary embedding.
    pub angles: Matrix,
    /// The stream before the first block, and the rows of the per-layer table. Most models leave both empty.
    pub embedded: Matrix,
    pub looked_up: Matrix,
    is_narrow: bool,
}

impl TokenRows {
    /// Starts a step with a row for each token.
    pub fn begin(&mut self, batch: &[BatchEntry]) {
        self.is_narrow = false;
        self.places.clear();
        for (entry, &BatchEntry { start, tokens, .. }) in batch.iter().enumerate() {
            self.places.extend((start..start + tokens.len()).map(|position| Place { entry, position }));
        }
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// How many of an entry's last tokens have rows.
    pub fn count(&self, entry: &BatchEntry) -> usize {
        if self.is_narrow { entry.output_rows } else { entry.tokens.len() }
    }

    /// Drops the rows that the head does not read, here and in `others`. That is right once the cache has all that
    /// their tokens leave behind.
    pub fn narrow<const N: usize>(&mut self, batch: &[BatchEntry], others: [&mut Matrix; N]) {
        if std::mem::replace(&mut self.is_narrow, true) {
            return;
        }
        self.places.retain(|&Place { entry, position }| {
            position + batch[entry].output_rows >= batch[entry].start + batch[entry].tokens.len()
        });
        let Self { stream, input, output, angles, embedded, looked_up, .. } = self;
        for matrix in [stream, input, output, angles, embedded, looked_up].into_iter().chain(others) {
            matrix.narrow(batch);
        }
    }
}
