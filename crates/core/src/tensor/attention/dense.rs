//! Attention over keys and values that are not in a cache. They are paged on the way in.

use std::cell::Cell;

use super::{AttentionPattern, AttentionScratch, KvLayout, KvType, PAGE_TOKENS, PagedAttention, PositionBias, Queries};
use crate::tensor::Compute;
use crate::tensor::buffer::Buffer;
use crate::{Result, ensure};

/// Pages up to this size are kept for the thread's next call, since the system would clear fresh ones first.
const KEPT_BYTES: usize = 8 << 20;

thread_local!(static PAGES: Cell<Option<Buffer>> = const { Cell::new(None) });

/// One sequence of a call to [`Compute::attend_dense`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DenseAttention {
    /// Query heads.
    pub heads: usize,
    /// Key and value heads; divides `heads`.
    pub kv_heads: usize,
    /// Width of a head.
    pub head_dim: usize,
    /// Queries. They stand at the last positions.
    pub queries: usize,
    /// Keys and values.
    pub keys: usize,
    /// Multiplies each query-key product.
    pub scale: f32,
    /// The keys that each query sees.
    pub pattern: AttentionPattern,
}

impl Compute {
    /// Attention for sequences of any lengths, which agree in all else. Rows of `q`, `k`, `v` and `out` are
    /// `[token, head, head_dim]`, one sequence after another. Masked keys cost nothing.
    pub fn attend_dense(
        &self,
        sequences: &[DenseAttention],
        q: &[f32],
        k: &[f32],
        v: &[f32],
        out: &mut [f32],
    ) -> Result<()> {
        self.attend_dense_as(KvType::F32, sequences, [q, k, v], out)
    }

    /// Like [`Self::attend_dense`], with keys and values rounded as a cache of `kv_type` rounds them.
    pub fn attend_dense_as(
        &self,
        kv_type: KvType,
        sequences: &[DenseAttention],
        qkv: [&[f32]; 3],
        out: &mut [f32],
    ) -> Result<()> {
        self.attend_dense_biased(kv_type, None, sequences, qkv, out)
    }

    /// Like [`Self::attend_dense_as`], with a bias on the scores.
    pub fn attend_dense_biased(
        &self,
        kv_type: KvType,
        bias: Option<PositionBias>,
        sequences: &[DenseAttention],
        [q, k, v]: [&[f32]; 3],
        out: &mut [f32],
    ) -> Result<()> {
        let Some(&first) = sequences.first() else { return Ok(()) };
        check(sequences, [q.len(), out.len()], [k.len(), v.len()])?;
        let DenseAttention { heads, kv_heads, head_dim, scale, pattern, .. } = first;
        if let Some(PositionBias { values, reach }) = bias {
            let fits = reach < values.len() && (2 * reach + 1).checked_mul(heads) == Some(values.len());
            ensure!(
                fits,
                InvalidArgument,
                "attention: {} biases do not fit {heads} heads and a reach of {reach}",
                values.len()
            );
        }
        let layout = KvLayout::plain(kv_type, head_dim);

        // The rows of `k` in each page, and each sequence's first page.
        let (mut page_rows, mut first_pages, mut row) = (Vec::new(), Vec::new(), 0);
        for sequence in sequences {
            first_pages.push(page_rows.len());
            let end = row + sequence.keys;
            page_rows.extend((row..end).step_by(PAGE_TOKENS).map(|start| start..end.min(start + PAGE_TOKENS)));
            row = end;
        }
        let len = page_rows.len() * kv_heads * layout.bytes();
        let mut buffer = PAGES.take().filter(|kept| kept.len() >= len).map_or_else(|| Buffer::zeroed(len), Ok)?;
        let pages = &mut buffer[..len];
        self.for_each_chunk(pages, layout.bytes(), |index, page| {
            let (head, rows) = (index % kv_heads, page_rows[index / kv_heads].clone());
            for (slot, row) in rows.enumerate() {
                let at = (row * kv_heads + head) * head_dim;
                self.kernels().write_kv(layout, page, slot, &k[at..at + head_dim], &v[at..at + head_dim]);
            }
        });

        let queries = sequences.iter().map(|&DenseAttention { queries, keys, .. }| Queries { count: queries, keys });
        let page = |sequence: usize, page: usize, head: usize| {
            &pages[((first_pages[sequence] + page) * kv_heads + head) * layout.bytes()..][..layout.bytes()]
        };
        let attention = PagedAttention {
            heads,
            kv_heads,
            layout,
            scale,
            softcap: None,
            pattern,
            page: &page,
            sink_logits: None,
            bias,
        };
        attention.run(self, queries, q, out, &mut AttentionScratch::default());
        PAGES.set(Some(buffer).filter(|buffer| buffer.len() <= KEPT_BYTES));
        Ok(())
    }
}

fn check(sequences: &[DenseAttention], query_lengths: [usize; 2], key_lengths: [usize; 2]) -> Result<()> {
    let DenseAttention { heads, kv_heads, head_dim, scale, pattern, .. } = sequences[0];
    let heads_fit = kv_heads > 0 && heads > 0 && head_dim > 0 && heads % kv_heads == 0;
    ensure!(
        heads_fit,
        InvalidArgument,
        "attention: {heads} heads of width {head_dim} cannot share {kv_heads} KV heads"
    );
    let sees_itself = pattern.window != Some(0) && pattern.blocks.is_none_or(|(size, count)| size > 0 && count > 0);
    ensure!(sees_itself, InvalidArgument, "attention: a window or block size of 0 leaves no key");
    for &DenseAttention { queries, keys, heads: h, kv_heads: kv, head_dim: dim, scale: s, pattern: p } in sequences {
        let alike = (h, kv, dim, s.to_bits(), p) == (heads, kv_heads, head_dim, scale.to_bits(), pattern);
        ensure!(alike, InvalidArgument, "attention: the sequences of a batch may differ only in length");
        let placed = queries <= keys || (pattern == AttentionPattern::FULL && keys > 0);
        ensure!(placed, InvalidArgument, "attention: {queries} queries do not fit among {keys} keys");
    }
    let values = |heads: usize, tokens: fn(&DenseAttention) -> usize| {
        sequences
            .iter()
            .try_fold(0usize, |sum, sequence| sum.checked_add(tokens(sequence)))?
            .checked_mul(heads)?
            .checked_mul(head_dim)
    };
    let filled = query_lengths.iter().all(|len| Some(*len) == values(heads, |sequence| sequence.queries))
        && key_lengths.iter().all(|len| Some(*len) == values(kv_heads, |sequence| sequence.keys));
    ensure!(
        filled,
        InvalidArgument,
        "attention: lengths {query_lengths:?} and {key_lengths:?} do not fit the sequences"
    );
    Ok(())
}
