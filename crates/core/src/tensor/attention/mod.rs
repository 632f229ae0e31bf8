//! Attention over paged keys and values.
//!
//! Keys are taken in spans that begin at fixed positions. Each span gives a query a partial result of its own, and
//! those are merged in order. So the bits of a result do not depend on which queries run together, nor on whether one
//! thread takes all the spans or several share them.
#![allow(unsafe_code, reason = "hands each output row to one task")]

mod dense;
mod page;
mod pattern;

use std::cell::RefCell;
use std::ops::Range;

pub use dense::DenseAttention;
pub use page::{KvLayout, KvType, PAGE_TOKENS, Values};
pub use pattern::AttentionPattern;

use super::Compute;
use super::kernels::KernelSet;
use super::kernels::attention::{MAX_ROWS, RowBias, SPAN_PAGES, SPAN_TOKENS, Span, Visible, partial_len};
use super::threads::Disjoint;

/// The queries of one sequence: the last `count` of its `keys` positions.
#[derive(Clone, Copy)]
pub struct Queries {
    /// Queries.
    pub count: usize,
    /// Keys and values.
    pub keys: usize,
}

/// What is added to a score for the distance from its query to its key.
#[derive(Clone, Copy)]
pub struct PositionBias<'a> {
    /// `[head][2 * reach + 1]`, for the key's position less the query's, from `-reach` up.
    pub values: &'a [f32],
    /// Keys further away than this take the bias of this distance.
    pub reach: usize,
}

/// One layer's attention, for a batch of sequences.
pub struct PagedAttention<'a> {
    /// Query heads.
    pub heads: usize,
    /// Key and value heads; divides `heads`.
    pub kv_heads: usize,
    /// The widths of a head, and how its pages are stored.
    pub layout: KvLayout,
    /// Multiplies each query-key product.
    pub scale: f32,
    /// Bounds each score by `cap * tanh(score / cap)`.
    pub softcap: Option<f32>,
    /// The keys that each query sees.
    pub pattern: AttentionPattern,
    /// `[heads]`: one more score in each softmax, whose value is zero.
    pub sink_logits: Option<&'a [f32]>,
    /// Added to the scores last.
    pub bias: Option<PositionBias<'a>>,
    /// The page of `(sequence, page number, KV head)`. It is asked only for pages that some query sees.
    pub page: &'a (dyn Fn(usize, usize, usize) -> &'a [u8] + Sync),
}

/// Rows that share a KV head and are served in one pass over its keys. A sequence's rows are `[query][head of the group]`.
#[derive(Clone)]
struct Bundle {
    sequence: usize,
    queries: Queries,
    /// The sequence's first token in the batch.
    first_token: usize,
    kv_head: usize,
    rows: Range<usize>,
}

/// Buffers that attention reuses.
#[derive(Default)]
pub struct AttentionScratch {
    bundles: Vec<Bundle>,
    /// `(bundle, span)`, when threads share the spans.
    pieces: Vec<(usize, usize)>,
    partials: Vec<f32>,
}

thread_local!(static WORKSPACE: RefCell<Vec<f32>> = RefCell::default());

/// Lends `len` floats of this thread's workspace, aligned to a cache line.
fn with_workspace(len: usize, work: impl FnOnce(&mut [f32])) {
    WORKSPACE.with_borrow_mut(|workspace| {
        workspace.resize(workspace.len().max(len + 16), 0.0);
        let skip = workspace.as_ptr().align_offset(64).min(16);
        work(&mut workspace[skip..skip + len]);
    });
}

impl PagedAttention<'_> {
    /// `q` is `[token, head, key_dim]` and `out` `[token, head, value_dim]`, one sequence after another.
    pub fn run(
        &self,
        compute: &Compute,
        sequences: impl Iterator<Item = Queries>,
        q: &[f32],
        out: &mut [f32],
        scratch: &mut AttentionScratch,
    ) {
        let AttentionScratch { bundles, pieces, partials } = scratch;
        self.plan(sequences, bundles);
        self.split(bundles, compute.threads());
        let (set, out) = (compute.kernels(), Disjoint::new(out));
        let row_len = partial_len(self.layout.value_dim());
        let rows = bundles.iter().map(|bundle| bundle.rows.len()).max().unwrap_or(0);
        let (queries_len, bundle_len) = (MAX_ROWS * self.layout.key_dim, rows * row_len);

        pieces.clear();
        if compute.threads() > 1 && bundles.len() < 2 * compute.threads() {
            pieces.extend(
                bundles
                    .iter()
                    .enumerate()
                    .flat_map(|(index, bundle)| self.spans(bundle).map(move |span| (index, span))),
            );
        }
        if pieces.len() <= bundles.len() {
            return compute.for_each(bundles.len(), |index| {
                with_workspace(2 * bundle_len + queries_len, |workspace| {
                    let (merged, rest) = workspace.split_at_mut(bundle_len);
                    let (partial, queries) = rest.split_at_mut(bundle_len);
                    let bundle = &bundles[index];
                    self.gather(set, bundle, q, queries);
                    for (order, span) in self.spans(bundle).enumerate() {
                        self.attend_span(set, bundle, span, queries, if order == 0 { merged } else { partial });
                        if order > 0 {
                            set.merge_partials(&mut merged[..bundle.rows.len() * row_len], partial, row_len);
                        }
                    }
                    // SAFETY: each bundle is finished once.
                    unsafe { self.finish(set, bundle, merged, &out) };
                });
            });
        }

        // Too few bundles to occupy the threads, as when one long sequence is decoded: share out the spans.
        partials.resize(partials.len().max(pieces.len() * bundle_len), 0.0);
        let partials = &mut partials[..pieces.len() * bundle_len];
        compute.for_each_chunk(partials, bundle_len, |index, partial| {
            with_workspace(queries_len, |queries| {
                let (bundle, span) = (&bundles[pieces[index].0], pieces[index].1);
                self.gather(set, bundle, q, queries);
                self.attend_span(set, bundle, span, queries, partial);
            });
        });
        let partials = Disjoint::new(partials);
        compute.for_each(bundles.len(), |index| {
            let [start, end] = [index, index + 1].map(|index| pieces.partition_point(|piece| piece.0 < index));
            // SAFETY: each piece belongs to one bundle.
            let (merged, later) =
                unsafe { partials.part(start * bundle_len..end * bundle_len) }.split_at_mut(bundle_len);
            for partial in later.chunks_exact(bundle_len) {
                set.merge_partials(&mut merged[..bundles[index].rows.len() * row_len], partial, row_len);
            }
            // SAFETY: each bundle is finished once.
            unsafe { self.finish(set, &bundles[index], merged, &out) };
        });
    }

    fn group(&self) -> usize {
        self.heads / self.kv_heads
    }

    fn plan(&self, sequences: impl Iterator<Item = Queries>, bundles: &mut Vec<Bundle>) {
        bundles.clear();
        let mut first_token = 0;
        for (sequence, queries) in sequences.enumerate() {
            let rows = queries.count * self.group();
            for kv_head in 0..self.kv_heads {
                let ranges = (0..rows).step_by(MAX_ROWS).map(|row| row..rows.min(row + MAX_ROWS));
                bundles.extend(ranges.map(|rows| Bundle { sequence, queries, first_token, kv_head, rows }));
            }
            first_token += queries.count;
        }
    }

    /// Halves bundles while their spans are too few for the threads, as in a short sequence with one KV head.
    fn split(&self, bundles: &mut Vec<Bundle>, threads: usize) {
        while bundles.len() < threads && bundles.iter().flat_map(|bundle| self.spans(bundle)).count() < threads {
            let Some(widest) = bundles.iter_mut().max_by_key(|bundle| bundle.rows.len()) else { return };
            // Fewer rows than this would not keep a core's multipliers busy.
            if widest.rows.len() <= 4 {
                return;
            }
            let middle = widest.rows.start + (widest.rows.len() / 2).next_multiple_of(4);
            let later = Bundle { rows: middle..widest.rows.end, ..widest.clone() };
            widest.rows.end = middle;
            bundles.push(later);
        }
    }

    fn position(&self, bundle: &Bundle, row: usize) -> usize {
        bundle.queries.keys.saturating_sub(bundle.queries.count) + row / self.group()
    }

    fn head(&self, bundle: &Bundle, row: usize) -> usize {
        bundle.kv_head * self.group() + row % self.group()
    }

    fn visible(&self, bundle: &Bundle, row: usize) -> Visible {
        let recent = self.pattern.visible(self.position(bundle, row), bundle.queries.keys);
        Visible { sinks: self.pattern.sinks.min(recent.start), start: recent.start, end: recent.end }
    }

    fn visible_to_any(&self, bundle: &Bundle) -> Visible {
        self.visible(bundle, bundle.rows.start).through(self.visible(bundle, bundle.rows.end - 1))
    }

    /// The spans in which some row sees a key, in order.
    fn spans(&self, bundle: &Bundle) -> impl Iterator<Item = usize> + use<> {
        let Visible { sinks, start, end } = self.visible_to_any(bundle);
        let sink_spans = sinks.div_ceil(SPAN_TOKENS);
        (0..sink_spans).chain((start / SPAN_TOKENS).max(sink_spans)..end.div_ceil(SPAN_TOKENS))
    }

    /// Where a row is in `q` or in the output, whose heads are `width` wide.
    fn row_range(&self, bundle: &Bundle, row: usize, width: usize) -> Range<usize> {
        let start = ((bundle.first_token + row / self.group()) * self.heads + self.head(bundle, row)) * width;
        start..start + width
    }

    /// Copies the bundle's queries together, and scales them.
    fn gather(&self, set: KernelSet, bundle: &Bundle, q: &[f32], queries: &mut [f32]) {
        for (row, query) in bundle.rows.clone().zip(queries.chunks_exact_mut(self.layout.key_dim)) {
            query.copy_from_slice(&q[self.row_range(bundle, row, self.layout.key_dim)]);
        }
        set.scale(&mut queries[..bundle.rows.len() * self.layout.key_dim], self.scale);
    }

    fn attend_span(&self, set: KernelSet, bundle: &Bundle, span: usize, queries: &[f32], partials: &mut [f32]) {
        let seen = self.visible_to_any(bundle);
        let pages = std::array::from_fn(|index| {
            let page = span * SPAN_PAGES + index;
            seen.meets_page(page * PAGE_TOKENS).then(|| (self.page)(bundle.sequence, page, bundle.kv_head))
        });
        let mut rows = [Visible::default(); MAX_ROWS];
        for (visible, row) in rows.iter_mut().zip(bundle.rows.clone()) {
            *visible = self.visible(bundle, row);
        }
        let bias = self.bias.map(|PositionBias { values, reach }| {
            move |index: usize| {
                let (row, len) = (bundle.rows.start + index, 2 * reach + 1);
                RowBias { values: &values[self.head(bundle, row) * len..][..len], position: self.position(bundle, row) }
            }
        });
        let bias = bias.as_ref().map(|bias| bias as _);
        let span = Span { layout: self.layout, softcap: self.softcap, bias, first_key: span * SPAN_TOKENS, pages };
        set.attend_span(&span, &rows[..bundle.rows.len()], queries, partials);
    }

    /// # Safety
    /// No other thread may finish the same bundle.
    unsafe fn finish(&self, set: KernelSet, bundle: &Bundle, merged: &[f32], out: &Disjoint<f32>) {
        for (row, partial) in bundle.rows.clone().zip(merged.chunks_exact(partial_len(self.layout.value_dim()))) {
            // SAFETY: every row is in one bundle only.
            let out = unsafe { out.part(self.row_range(bundle, row, self.layout.value_dim())) };
            set.finish_partial(partial, self.sink_logits.map(|logits| logits[self.head(bundle, row)]), out);
        }
    }
}
