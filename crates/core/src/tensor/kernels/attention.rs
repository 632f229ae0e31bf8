//! The attention of a few query rows over one span of keys.
//!
//! A row's partial result is its weighted sum of values, padded to whole tiles, then a vector that begins with its
//! largest score and the sum of its weights. A masked key has a weight of exactly 0 and so changes no bit.

use super::math::{self, exp_bounded, update};
use super::{Cache, Isa, KernelSet, LANES, at, dispatch};
use crate::tensor::attention::{KvLayout, KvType, PAGE_TOKENS};

pub(crate) const SPAN_PAGES: usize = 8;
pub(crate) const SPAN_TOKENS: usize = SPAN_PAGES * PAGE_TOKENS;
/// Rows that share a span while it is in the cache.
pub(crate) const MAX_ROWS: usize = 32;
const PAGE_VECTORS: usize = PAGE_TOKENS / LANES;

/// Floats in one row's partial result.
#[inline]
pub(crate) fn partial_len(value_dim: usize) -> usize {
    value_dim.next_multiple_of(2 * LANES) + LANES
}

/// The keys `0..sinks` and `start..end`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Visible {
    pub sinks: usize,
    pub start: usize,
    pub end: usize,
}

impl Visible {
    /// What any row from this one to the `last` sees.
    #[inline]
    pub fn through(self, last: Self) -> Self {
        Self { start: self.start, ..last }
    }

    /// Whether any key of the page that begins at `first_key` is visible.
    #[inline]
    pub fn meets_page(self, first_key: usize) -> bool {
        first_key < self.sinks || (first_key < self.end && self.start < first_key + PAGE_TOKENS)
    }

    /// Hides the scores of the keys that are not visible in the page that begins at `first_key`.
    #[inline(always)]
    fn mask(self, first_key: usize, scores: &mut [f32; PAGE_TOKENS]) {
        if self.start <= first_key && first_key + PAGE_TOKENS <= self.end {
            return;
        }
        let slot = |key: usize| key.saturating_sub(first_key).min(PAGE_TOKENS) as u32;
        let (sinks, start, end) = (slot(self.sinks), slot(self.start), slot(self.end));
        for (index, score) in scores.iter_mut().enumerate() {
            let index = index as u32;
            *score = if (index < sinks) | ((start <= index) & (index < end)) { *score } else { f32::NEG_INFINITY };
        }
    }
}

/// One row's bias by distance. The middle value is for a key at the query's own `position`.
pub(crate) struct RowBias<'a> {
    pub values: &'a [f32],
    pub position: usize,
}

impl RowBias<'_> {
    /// Adds it to the scores of the page that begins at `first_key`.
    #[inline(always)]
    fn add(&self, first_key: usize, scores: &mut [f32; PAGE_TOKENS]) {
        let (shifted, last) = (first_key + self.values.len() / 2, self.values.len() - 1);
        match shifted.checked_sub(self.position).and_then(|start| self.values.get(start..start + PAGE_TOKENS)) {
            Some(values) => scores.iter_mut().zip(values).for_each(|(score, value)| *score += value),
            None => {
                for (slot, score) in scores.iter_mut().enumerate() {
                    *score += self.values[(shifted + slot).saturating_sub(self.position).min(last)];
                }
            }
        }
    }
}

/// The pages of one KV head from `first_key` on. Those that no row sees are absent.
pub(crate) struct Span<'a> {
    pub layout: KvLayout,
    pub softcap: Option<f32>,
    /// Of each row, by its index.
    pub bias: Option<&'a dyn Fn(usize) -> RowBias<'a>>,
    pub first_key: usize,
    pub pages: [Option<&'a [u8]>; SPAN_PAGES],
}

/// One row's scores in the pages of a span that its tile sees. The padding keeps rows out of each other's cache sets.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Scores {
    pages: [[f32; PAGE_TOKENS]; SPAN_PAGES],
    padding: [f32; LANES],
}

const KV_TYPES: [KvType; 3] = [KvType::F32, KvType::F16, KvType::Int8];

/// # Safety
/// A vector of the type `KV_TYPES[KV]` must be readable at `offset` from `base`.
#[inline(always)]
unsafe fn load_cached<S: Isa, const KV: usize>(isa: S, base: *const u8, offset: usize) -> S::F {
    // SAFETY: the caller's promise.
    unsafe {
        match const { KV_TYPES[KV] } {
            KvType::F32 => isa.load(at(base, offset)),
            KvType::F16 => isa.load_f16(at(base, offset)),
            KvType::Int8 => isa.to_float(isa.load_i8(at(base, offset))),
        }
    }
}

/// `sums[r] += left[r][i] * right[i]` for each `i` under `count`: the one loop behind both scores and weighted values.
///
/// # Safety
/// Each of `left` must hold `count` floats, and `right` `count` rows, `stride` bytes apart, of `W` vectors.
#[inline(always)]
unsafe fn accumulate<S: Isa, const KV: usize, const W: usize, const R: usize>(
    isa: S,
    sums: &mut [[S::F; W]; R],
    left: [*const f32; R],
    (right, stride): (*const u8, usize),
    count: usize,
    ahead: *const u8,
) {
    let kv_type = const { KV_TYPES[KV] };
    for index in 0..count {
        isa.prefetch::<0>(ahead.wrapping_add(index * stride), Cache::First);
        let mut vectors = [isa.splat(0.0); W];
        // SAFETY: the caller's promise.
        unsafe {
            for w in 0..W {
                vectors[w] = load_cached::<S, KV>(isa, right, index * stride + w * LANES * kv_type.value_bytes());
            }
            for r in 0..R {
                let factor = isa.splat(*left[r].add(index));
                for w in 0..W {
                    sums[r][w] = isa.fma(factor, vectors[w], sums[r][w]);
                }
            }
        }
    }
}

/// Multiplies a page's scores or weights by its int8 scales.
#[inline(always)]
fn apply_scales<S: Isa>(isa: S, scores: &mut [f32; PAGE_TOKENS], scales: &[u8]) {
    let scales = bytemuck::cast_slice(&scales[..4 * PAGE_TOKENS]);
    update(
        isa,
        scores,
        0.0,
        [scales],
        #[inline(always)]
        |score, [scale]| isa.mul(score, scale),
    );
}

impl Span<'_> {
    /// Scales, caps, biases and masks one row's raw scores, and returns the largest.
    #[inline(always)]
    fn adjust<S: Isa>(
        &self,
        isa: S,
        pages: &[(usize, &[u8])],
        (index, row): (usize, Visible),
        scores: &mut [[f32; PAGE_TOKENS]],
    ) -> f32 {
        let scaled = self.layout.kv_type == KvType::Int8;
        let bias = self.bias.map(|bias| bias(index));
        let mut largest = isa.splat(f32::NEG_INFINITY);
        for (&(first_key, page), scores) in pages.iter().zip(scores) {
            if scaled {
                apply_scales(isa, scores, &page[self.layout.key_scales_at()..]);
            }
            if let Some(cap) = self.softcap {
                update(
                    isa,
                    scores,
                    0.0,
                    [],
                    #[inline(always)]
                    |score, []| math::softcap(isa, score, cap),
                );
            }
            if let Some(bias) = &bias {
                bias.add(first_key, scores);
            }
            row.mask(first_key, scores);
            let vectors = scores.as_chunks().0;
            largest = isa.max(largest, isa.max(isa.load(&vectors[0]), isa.load(&vectors[1])));
        }
        isa.max_lane(largest)
    }

    /// Turns one row's scores into weights, and returns their sum.
    #[inline(always)]
    fn weigh<S: Isa>(&self, isa: S, pages: &[(usize, &[u8])], largest: f32, scores: &mut [[f32; PAGE_TOKENS]]) -> f32 {
        let shift = isa.splat(if largest == f32::NEG_INFINITY { 0.0 } else { largest });
        let mut total = isa.splat(0.0);
        for vector in scores.as_flattened_mut().as_chunks_mut().0 {
            let weights = exp_bounded(isa, isa.sub(isa.load(vector), shift));
            total = isa.add(total, weights);
            *vector = isa.store(weights);
        }
        for ((_, page), scores) in pages.iter().zip(scores).filter(|_| self.layout.kv_type == KvType::Int8) {
            apply_scales(isa, scores, &page[self.layout.value_scales_at()..]);
        }
        isa.sum_lanes(total)
    }

    /// Attends with up to `R` rows, `W` vectors at a time. Spare rows repeat the last one and are dropped.
    #[inline(always)]
    fn attend_tile<S: Isa, const KV: usize, const W: usize, const R: usize>(
        &self,
        isa: S,
        (first_row, rows): (usize, &[Visible]),
        queries: &[f32],
        partials: &mut [f32],
    ) {
        let (key_dim, value_bytes) = (self.layout.key_dim, const { KV_TYPES[KV].value_bytes() });
        let (last, row_len) = (rows.len() - 1, partial_len(self.layout.value_dim()));
        let seen = rows[0].through(rows[last]);
        let (mut pages, mut count) = ([(0, &[][..]); SPAN_PAGES], 0);
        for (index, page) in self.pages.iter().enumerate() {
            let first_key = self.first_key + index * PAGE_TOKENS;
            if let Some(page) = page.filter(|_| seen.meets_page(first_key)) {
                pages[count] = (first_key, page);
                count += 1;
            }
        }
        let pages = &pages[..count];
        // What is read after each page's keys, and after its values: the next page's, and after the last keys the first values.
        let after = |index: usize, offset: usize| {
            pages.get(index + 1).map_or(pages[0].1.as_ptr(), |next| next.1[offset..].as_ptr())
        };

        let mut scores = [const { std::mem::MaybeUninit::<Scores>::uninit() }; R];
        let mut score_rows = [std::ptr::null_mut::<[f32; PAGE_TOKENS]>(); R];
        let mut query_rows = [std::ptr::null(); R];
        for r in 0..R {
            score_rows[r] = scores[r].as_mut_ptr().cast();
            query_rows[r] = queries[r.min(last) * key_dim..][..key_dim].as_ptr();
        }
        for (index, (_, page)) in pages.iter().enumerate() {
            for vector in (0..PAGE_VECTORS).step_by(W) {
                let offset = self.layout.keys_at() + vector * LANES * value_bytes;
                let mut sums = [[isa.splat(0.0); W]; R];
                // SAFETY: a query has `key_dim` floats, and `attend_span` checked that the page has that many rows
                // of keys. The scores written are within this page's 32, and `index` is under `SPAN_PAGES`.
                unsafe {
                    let keys = (page[offset..].as_ptr(), PAGE_TOKENS * value_bytes);
                    accumulate::<S, KV, W, R>(isa, &mut sums, query_rows, keys, key_dim, after(index, offset));
                    for r in 0..R {
                        for w in 0..W {
                            score_rows[r]
                                .add(index)
                                .cast::<[f32; LANES]>()
                                .add(vector + w)
                                .write(isa.store(sums[r][w]));
                        }
                    }
                }
            }
        }

        // SAFETY: the loop above wrote the scores of `count` pages in every row, and one row is borrowed at a time.
        let scores_of = |r: usize| unsafe { std::slice::from_raw_parts_mut(score_rows[r], count) };
        // In two loops, so that no row waits for its own maximum.
        let mut largest = [0.0; R];
        for (r, &row) in rows.iter().enumerate() {
            largest[r] = self.adjust(isa, pages, (first_row + r, row), scores_of(r));
        }
        for r in 0..rows.len() {
            let total = self.weigh(isa, pages, largest[r], scores_of(r));
            partials[(r + 1) * row_len - LANES..][..2].copy_from_slice(&[largest[r], total]);
        }

        if !self.layout.stores_values() {
            // SAFETY: the weights of `pages` are written in every row.
            return unsafe {
                self.weigh_keys::<S, KV, W, R>(isa, pages, score_rows, &mut partials[..rows.len() * row_len])
            };
        }
        for dim in (0..self.layout.value_dim()).step_by(W * LANES) {
            let (first, stride) = self.layout.value_place(dim);
            let mut sums = [[isa.splat(0.0); W]; R];
            for (index, &(first_key, page)) in pages.iter().enumerate() {
                let mut weights = [std::ptr::null(); R];
                for r in 0..R {
                    weights[r] = score_rows[r].wrapping_add(index).cast_const().cast();
                }
                // Slots past the last visible key may hold anything, so they are not even multiplied by zero.
                let keys = (seen.end - first_key).min(PAGE_TOKENS);
                let values = (page[first * value_bytes..].as_ptr(), stride * value_bytes);
                // SAFETY: the weights are written. Vectors that pass the end of a value run at most 31 elements into
                // the keys, which follow the values and have 32 or more; those lanes land in the padding.
                unsafe {
                    accumulate::<S, KV, W, R>(isa, &mut sums, weights, values, keys, after(index, first * value_bytes))
                };
            }
            for r in 0..R {
                for w in 0..W {
                    if r <= last {
                        partials[r * row_len + dim + w * LANES..][..LANES].copy_from_slice(&isa.store(sums[r][w]));
                    }
                }
            }
        }
    }

    /// The weighted sums where values are the keys' first elements. Those lie by token, so the sums end across lanes.
    ///
    /// # Safety
    /// Each of `weights` must hold a page of them for each of `pages`.
    #[inline(always)]
    unsafe fn weigh_keys<S: Isa, const KV: usize, const W: usize, const R: usize>(
        &self,
        isa: S,
        pages: &[(usize, &[u8])],
        weights: [*mut [f32; PAGE_TOKENS]; R],
        partials: &mut [f32],
    ) {
        let (value_dim, value_bytes) = (self.layout.value_dim(), const { KV_TYPES[KV].value_bytes() });
        for dim in (0..value_dim).step_by(W) {
            let mut sums = [[isa.splat(0.0); W]; R];
            for (index, (_, page)) in pages.iter().enumerate() {
                for vector in 0..PAGE_VECTORS {
                    for w in 0..W {
                        let offset = ((dim + w).min(value_dim - 1) * PAGE_TOKENS + vector * LANES) * value_bytes;
                        // SAFETY: the page begins with `value_dim` or more rows of keys; and the caller's promise.
                        unsafe {
                            let values = load_cached::<S, KV>(isa, page.as_ptr(), offset);
                            for r in 0..R {
                                let weights = isa.load(&(*weights[r].add(index)).as_chunks().0[vector]);
                                sums[r][w] = isa.fma(weights, values, sums[r][w]);
                            }
                        }
                    }
                }
            }
            for r in 0..R {
                for w in 0..W {
                    if let Some(sum) = partials.get_mut(r * partial_len(value_dim) + dim + w) {
                        *sum = isa.sum_lanes(sums[r][w]);
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn attend<S: Isa, const KV: usize>(&self, isa: S, rows: &[Visible], queries: &[f32], partials: &mut [f32]) {
        let tile_rows = if S::WIDE { 8 } else { 4 };
        for (tile, rows) in rows.chunks(tile_rows).enumerate() {
            let queries = &queries[tile * tile_rows * self.layout.key_dim..];
            let partials = &mut partials[tile * tile_rows * partial_len(self.layout.value_dim())..];
            macro_rules! run {
                ($vectors:literal x $rows:literal) => {
                    isa.enter(
                        #[inline(always)]
                        || self.attend_tile::<S, KV, $vectors, $rows>(isa, (tile * tile_rows, rows), queries, partials),
                    )
                };
            }
            match rows.len() {
                1 => run!(2 x 1),
                2 => run!(2 x 2),
                _ if const { !S::WIDE } => run!(1 x 4),
                3 | 4 => run!(2 x 4),
                _ => run!(2 x 8),
            }
        }
    }
}

#[inline(always)]
fn merge<S: Isa>(isa: S, merged: &mut [f32], partial: &[f32]) {
    let stats = merged.len() - LANES;
    let (old, new) = (merged[stats], partial[stats]);
    if new == f32::NEG_INFINITY {
        return;
    }
    if old == f32::NEG_INFINITY {
        return merged.copy_from_slice(partial);
    }
    // The side with the lower maximum is scaled down to the other's.
    let lower = exp_bounded(isa, isa.splat(-(old - new).abs()));
    let (keep, add) = if new > old { (lower, isa.splat(1.0)) } else { (isa.splat(1.0), lower) };
    update(
        isa,
        merged,
        0.0,
        [partial],
        #[inline(always)]
        |a, [b]| isa.fma(b, add, isa.mul(a, keep)),
    );
    merged[stats] = old.max(new);
}

impl KernelSet {
    /// Writes a partial result for each of `rows`, whose scaled `queries` lie one after another.
    pub(crate) fn attend_span(self, span: &Span, rows: &[Visible], queries: &[f32], partials: &mut [f32]) {
        assert!(
            span.layout.key_dim > 0 && (span.layout.stores_values() || span.layout.value_dim() <= span.layout.key_dim)
        );
        assert!(
            span.pages
                .iter()
                .flatten()
                .all(|page| page.len() == span.layout.bytes() && page.as_ptr().cast::<f32>().is_aligned())
        );
        dispatch!(self, isa => match span.layout.kv_type {
            KvType::F32 => span.attend::<_, 0>(isa, rows, queries, partials),
            KvType::F16 => span.attend::<_, 1>(isa, rows, queries, partials),
            KvType::Int8 => span.attend::<_, 2>(isa, rows, queries, partials),
        });
    }

    /// Merges the partial results of a later span, `row_len` floats each, into those so far.
    pub(crate) fn merge_partials(self, merged: &mut [f32], partials: &[f32], row_len: usize) {
        dispatch!(self, isa => {
            for (merged, partial) in merged.chunks_exact_mut(row_len).zip(partials.chunks_exact(row_len)) {
                merge(isa, merged, partial);
            }
        });
    }

    /// Turns a row's merged result into its output.
    pub(crate) fn finish_partial(self, partial: &[f32], sink_logit: Option<f32>, out: &mut [f32]) {
        let (largest, total) = (partial[partial.len() - LANES], partial[partial.len() - LANES + 1]);
        let inverse = 1.0 / sink_logit.map_or(total, |logit| total + (logit - largest).exp());
        dispatch!(self, isa => {
            update(isa, out, 0.0, [&partial[..out.len()]], #[inline(always)] |_, [sum]| isa.mul(sum, isa.splat(inverse)))
        });
    }
}
