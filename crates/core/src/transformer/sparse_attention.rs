//! Attention that skips what is masked. A mask is a rule, never a matrix.

use std::ops::Range;

use crate::tensor::{AttentionPattern, Compute, DenseAttention, DenseTensor, Storage};
use crate::{Result, ensure, error};

const MAX_SEQ_LEN: usize = 1 << 26;

/// The keys that each query of a sequence sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SparseMask {
    seq_len: usize,
    pattern: AttentionPattern,
}

impl SparseMask {
    /// Any pattern, over `seq_len` tokens.
    pub fn new(seq_len: usize, pattern: AttentionPattern) -> Result<Self> {
        ensure!(seq_len <= MAX_SEQ_LEN, InvalidArgument, "a mask covers at most {MAX_SEQ_LEN} tokens, got {seq_len}");
        let sees_itself = pattern.window != Some(0) && pattern.blocks.is_none_or(|(size, count)| size > 0 && count > 0);
        ensure!(sees_itself, InvalidArgument, "a mask needs a window, a block size and a block count of 1 or more");
        Ok(Self { seq_len, pattern })
    }

    /// Query `i` sees keys `i - window + 1` to `i` if `causal`, and otherwise those with `|i - j| < window`.
    pub fn sliding_window(seq_len: usize, window: usize, causal: bool) -> Result<Self> {
        Self::new(seq_len, AttentionPattern { causal, window: Some(window), ..AttentionPattern::FULL })
    }

    /// A query sees its own block, up to itself if `causal`, and the `blocks - 1` before it.
    pub fn block_sparse(seq_len: usize, block_size: usize, blocks: usize, causal: bool) -> Result<Self> {
        Self::new(seq_len, AttentionPattern { causal, blocks: Some((block_size, blocks)), ..AttentionPattern::FULL })
    }

    /// The keys that `query` sees: sinks, then the others. The ranges do not overlap.
    pub fn keys(&self, query: usize) -> [Range<usize>; 2] {
        let near = self.pattern.visible(query, self.seq_len);
        let sinks = self.pattern.sinks.min(if self.pattern.causal { query + 1 } else { self.seq_len });
        [0..sinks.min(near.start), near.start..near.end.max(sinks)]
    }

    /// The number of query and key pairs that are not masked.
    pub fn visible_pairs(&self) -> u64 {
        (0..self.seq_len).flat_map(|query| self.keys(query)).map(|keys| keys.len() as u64).sum()
    }

    /// Attention under this mask. `q` is `[batch, heads, seq, head_dim]`; `k` and `v` may have fewer heads, which
    /// neighbouring query heads then share.
    pub fn attend<S: Storage>(
        &self,
        q: &DenseTensor<S>,
        k: &DenseTensor<S>,
        v: &DenseTensor<S>,
    ) -> Result<DenseTensor<S>> {
        let (q_shape, k_shape, v_shape) = (q.shape(), k.shape(), v.shape());
        let mismatch = || {
            let shapes = format!("q of shape {q_shape:?}, k of {k_shape:?} and v of {v_shape:?}");
            error!(InvalidArgument, "SparseAttention: {shapes} do not fit one [batch, heads, seq, headDim]")
        };
        let (&[batch, heads @ (1..), seq, head_dim], &[_, kv_heads, _, _]) = (q_shape, k_shape) else {
            return Err(mismatch());
        };
        if k_shape != [batch, kv_heads, seq, head_dim] || v_shape != k_shape || !heads.is_multiple_of(kv_heads) {
            return Err(mismatch());
        }
        let (pattern, compute) = (self.pattern_for("SparseAttention", q_shape, seq)?, Compute::shared()?);
        let (group, scale) = (heads / kv_heads, (head_dim as f32).sqrt().recip());
        // With heads before tokens, each head is a sequence of its own, and nothing needs transposing.
        let head = DenseAttention { heads: group, kv_heads: 1, head_dim, queries: seq, keys: seq, scale, pattern };
        q.derive("SparseAttention", q_shape.to_vec(), |out| {
            let sequences = vec![head; batch * kv_heads];
            if group == 1 {
                return compute.attend_dense(&sequences, q.data(), k.data(), v.data(), out);
            }
            let queries = q.to_owned_tensor()?.reshape(&[batch * kv_heads, group, seq, head_dim])?.transpose(1, 2)?;
            let mut attended = DenseTensor::zeros(queries.shape())?;
            compute.attend_dense(&sequences, queries.data(), k.data(), v.data(), attended.data_mut())?;
            out.copy_from_slice(attended.transpose(1, 2)?.data());
            Ok(())
        })
    }

    /// The pattern, if the mask is for the `seq` tokens of an input of this shape.
    pub(super) fn pattern_for(&self, operation: &str, input: &[usize], seq: usize) -> Result<AttentionPattern> {
        let mask = [self.seq_len; 2];
        let fits = seq == self.seq_len;
        ensure!(
            fits,
            InvalidArgument,
            "{operation}: an input of shape {input:?} does not fit a mask of shape {mask:?}"
        );
        Ok(self.pattern)
    }
}
