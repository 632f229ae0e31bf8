//! The one forward pass: a ragged batch of sequences over the paged KV cache.

use super::{LayerWeights, ModelSpec, Weights};
use crate::tensor::{
    ActivationBits, Attention, AttentionScratch, Compute, FeedForwardLayers, MatmulScratch, PAGE_TOKENS, Queries,
};
use crate::transformer::cache::{KvStore, PageId};
use crate::transformer::layers::{Linear, Norm};
use crate::{Result, ensure, error};

/// A decoder-only language model. It is immutable: the cache and the scratch are passed in.
pub struct Transformer {
    /// Its sizes and constants.
    pub spec: ModelSpec,
    /// Its weights.
    pub weights: Weights,
    /// The precision of the inputs of quantized and BF16 weights.
    pub activation_bits: ActivationBits,
}

/// The new tokens of one sequence.
#[derive(Clone, Copy)]
pub struct BatchEntry<'a> {
    /// The tokens to run.
    pub tokens: &'a [u32],
    /// The position of the first. Earlier ones are in the cache.
    pub start: usize,
    /// `[group][position / PAGE_TOKENS]`. Pages that none of these tokens sees may be `None`.
    pub pages: &'a [Vec<Option<PageId>>],
    /// Logits are computed for this many of the last tokens.
    pub logit_rows: usize,
    /// Whether the sequence is longer than [`ModelSpec::long_rope_after`].
    pub long_rope: bool,
}

impl BatchEntry<'_> {
    fn page(&self, group: usize, number: usize) -> PageId {
        self.pages[group][number].expect("a sequence has every page that its tokens see")
    }
}

/// The buffers of a forward pass. They grow to the largest batch and are then reused.
#[derive(Default)]
pub struct Scratch {
    /// `[tokens, hidden]`: the residual stream.
    stream: Vec<f32>,
    /// `[tokens, hidden]`: the next block's normalized input.
    input: Vec<f32>,
    /// `[tokens, hidden]`: the last block's output.
    output: Vec<f32>,
    /// `[tokens, heads * head_dim]`.
    queries: Vec<f32>,
    attended: Vec<f32>,
    /// `[tokens, kv_heads * head_dim]`.
    keys: Vec<f32>,
    values: Vec<f32>,
    /// `[token][rope][cosines, sines]`, each `head_dim / 2` long.
    angles: Vec<f32>,
    /// `[logit rows, vocab]`.
    logits: Vec<f32>,
    matmul: MatmulScratch,
    attention: AttentionScratch,
}

/// The first `len` values of `buffer`, which grows if it must.
fn grown(buffer: &mut Vec<f32>, len: usize) -> Result<&mut [f32]> {
    if buffer.len() < len {
        *buffer = Vec::new();
        buffer.try_reserve_exact(len).map_err(|_| error!(OutOfMemory, "cannot allocate {len} floats for a step"))?;
        buffer.resize(len, 0.0);
    }
    Ok(&mut buffer[..len])
}

impl Transformer {
    /// Runs the batch, stores its keys and values, and returns the logits asked for: `[rows, vocab]`, in the batch's
    /// order. Returns `None` if `keep_going`, which is asked between layers, says no.
    pub fn forward<'s>(
        &self,
        compute: &Compute,
        batch: &[BatchEntry],
        store: &mut KvStore,
        scratch: &'s mut Scratch,
        keep_going: &dyn Fn() -> bool,
    ) -> Result<Option<&'s mut [f32]>> {
        let tokens = self.check(batch)?;
        scratch.matmul.activation_bits = self.activation_bits;
        let mut pass = Pass { spec: &self.spec, compute, batch, scratch, tokens };
        let layers = &self.weights.layers;
        pass.embed(&self.weights, layers.first().map_or(&self.weights.norm, |layer| &layer.attention_norm))?;
        for (index, layer) in layers.iter().enumerate() {
            if !keep_going() {
                return Ok(None);
            }
            let next = layers.get(index + 1);
            pass.project(index, layer, store)?;
            pass.attend(index, layer, store, next.is_none())?;
            pass.join(layer.attention_output_norm.as_ref(), &layer.feed_forward_norm);
            pass.feed_forward(layer, next);
            pass.join(
                layer.feed_forward_output_norm.as_ref(),
                next.map_or(&self.weights.norm, |next| &next.attention_norm),
            );
        }

        let (rows, Scratch { input, logits, matmul, .. }) = (pass.tokens, scratch);
        let (hidden, logits) = (&input[..rows * self.spec.hidden_size], grown(logits, rows * self.spec.vocab_size)?);
        match &self.weights.lm_head {
            Some(head) => head.forward(compute, hidden, logits, matmul),
            None => compute.matmul(hidden, &self.weights.embed_tokens, None, logits, matmul),
        }
        if let Some(cap) = self.spec.logit_softcap {
            compute.for_each_chunk(logits, 1 << 14, |_, logits| compute.kernels().softcap(logits, cap));
        }
        Ok(Some(logits))
    }

    /// Returns the number of tokens.
    fn check(&self, batch: &[BatchEntry]) -> Result<usize> {
        let ModelSpec { vocab_size, context_length, .. } = self.spec;
        for entry in batch {
            let end = entry.start + entry.tokens.len();
            ensure!(end <= context_length, ContextOverflow, "{end} tokens do not fit in a context of {context_length}");
            ensure!(entry.logit_rows <= entry.tokens.len(), InvalidArgument, "more rows of logits than tokens");
            if let Some(id) = entry.tokens.iter().find(|id| **id as usize >= vocab_size) {
                return Err(error!(InvalidArgument, "token id {id} is outside the vocabulary of {vocab_size}"));
            }
        }
        Ok(batch.iter().map(|entry| entry.tokens.len()).sum())
    }
}

/// A forward pass under way.
struct Pass<'a> {
    spec: &'a ModelSpec,
    compute: &'a Compute,
    batch: &'a [BatchEntry<'a>],
    scratch: &'a mut Scratch,
    /// Rows in the buffers.
    tokens: usize,
}

/// Each token's entry and position, in the order of the rows.
fn positions<'a>(batch: &'a [BatchEntry<'a>]) -> impl Iterator<Item = (&'a BatchEntry<'a>, usize)> {
    batch.iter().flat_map(|entry| (0..entry.tokens.len()).map(move |index| (entry, entry.start + index)))
}

impl Pass<'_> {
    /// Looks up the embeddings, normalizes them for the first block, and works out the rotary angles for all layers.
    fn embed(&mut self, weights: &Weights, next_norm: &Norm) -> Result<()> {
        let (spec, kernels, batch) = (self.spec, self.compute.kernels(), self.batch);
        let (hidden, angles_len) = (spec.hidden_size, spec.ropes.len() * spec.head_dim);
        let Scratch { stream, input, output, angles, .. } = self.scratch;
        grown(output, self.tokens * hidden)?;
        let rows = [
            (grown(stream, self.tokens * hidden)?, hidden),
            (grown(input, self.tokens * hidden)?, hidden),
            (grown(angles, self.tokens * angles_len)?, angles_len),
        ];
        self.compute.for_each_row(rows, |row, [stream, input, angles]| {
            let Some((entry, position)) = positions(batch).nth(row) else { return };
            weights.embed_tokens.row(entry.tokens[position - entry.start] as usize, stream);
            kernels.scale(stream, spec.embedding_scale);
            if let Some(table) = &weights.embed_positions {
                table.row(position, input);
                kernels.add_scaled(stream, 1.0, input);
            }
            next_norm.apply(kernels, stream, input);
            for (rope, angles) in spec.ropes.iter().zip(angles.chunks_exact_mut(spec.head_dim)) {
                let (cos, sin) = angles.split_at_mut(spec.head_dim / 2);
                rope.angles(position, entry.long_rope, cos, sin);
            }
        });
        Ok(())
    }

    /// Adds a block's output to the residual stream, and normalizes that for the next block.
    fn join(&mut self, output_norm: Option<&Norm>, next_norm: &Norm) {
        let (hidden, kernels) = (self.spec.hidden_size, self.compute.kernels());
        let Scratch { stream, input, output, .. } = self.scratch;
        let rows = [stream, input, output].map(|buffer| (&mut buffer[..self.tokens * hidden], hidden));
        self.compute.for_each_row(rows, |_, [stream, input, output]| {
            if let Some(norm) = output_norm {
                norm.apply_in_place(kernels, output);
            }
            kernels.add_scaled(stream, 1.0, output);
            next_norm.apply(kernels, stream, input);
        });
    }

    /// Computes queries, keys and values, and puts the last two in the cache.
    fn project(&mut self, index: usize, layer: &LayerWeights, store: &mut KvStore) -> Result<()> {
        let (spec, kernels, tokens) = (self.spec, self.compute.kernels(), self.tokens);
        let (head_dim, q_width, kv_width) = (spec.head_dim, spec.heads * spec.head_dim, spec.kv_heads * spec.head_dim);
        let Scratch { input, queries, keys, values, angles, matmul, .. } = self.scratch;
        let (q, k, v) =
            (grown(queries, tokens * q_width)?, grown(keys, tokens * kv_width)?, grown(values, tokens * kv_width)?);
        let products = &mut [layer.q_proj.product(q), layer.k_proj.product(k), layer.v_proj.product(v)];
        matmul.expect([&layer.o_proj.weight]);
        self.compute.matmul_all(&input[..tokens * spec.hidden_size], products, matmul);

        let rope = spec.layers[index].rope;
        self.compute.for_each_row([(&mut *q, q_width), (&mut *k, kv_width)], |row, [q, k]| {
            for (heads, norm) in [(q, &layer.q_norm), (k, &layer.k_norm)] {
                for head in heads.chunks_exact_mut(head_dim) {
                    if let Some(norm) = norm {
                        norm.apply_in_place(kernels, head);
                    }
                    if let Some(rope) = rope {
                        let (angles, pairs) =
                            (&angles[(row * spec.ropes.len() + rope) * head_dim..], spec.ropes[rope].pairs());
                        kernels.rotate(head, &angles[..pairs], &angles[head_dim / 2..][..pairs]);
                    }
                }
            }
        });

        let group = store.group_of(index);
        for ((entry, position), (k, v)) in
            positions(self.batch).zip(k.chunks_exact(kv_width).zip(v.chunks_exact(kv_width)))
        {
            store.write(kernels, (entry.page(group, position / PAGE_TOKENS), position % PAGE_TOKENS), index, k, v);
        }
        Ok(())
    }

    /// Attention and its output projection. Nothing reads the `last` layer's other rows, so there only the rows that
    /// need logits go on.
    fn attend(&mut self, index: usize, layer: &LayerWeights, store: &KvStore, last: bool) -> Result<()> {
        let (spec, batch) = (self.spec, self.batch);
        let (hidden, q_width) = (spec.hidden_size, spec.heads * spec.head_dim);
        let Scratch { stream, output, queries: q, attended, matmul, attention: attention_scratch, .. } = self.scratch;
        if last {
            let (mut end, mut kept) = (0, 0);
            for entry in batch {
                end += entry.tokens.len();
                stream.copy_within((end - entry.logit_rows) * hidden..end * hidden, kept * hidden);
                q.copy_within((end - entry.logit_rows) * q_width..end * q_width, kept * q_width);
                kept += entry.logit_rows;
            }
            self.tokens = kept;
        }

        let group = store.group_of(index);
        let attention = Attention {
            heads: spec.heads,
            kv_heads: spec.kv_heads,
            layout: store.layout(),
            scale: spec.layers[index].attention_scale,
            softcap: spec.attention_softcap,
            pattern: spec.layers[index].pattern,
            page: &|sequence, page, kv_head| store.head(batch[sequence].page(group, page), index, kv_head),
        };
        let sequences = batch.iter().map(|entry| Queries {
            count: if last { entry.logit_rows } else { entry.tokens.len() },
            keys: entry.start + entry.tokens.len(),
        });
        let attended = grown(attended, self.tokens * q_width)?;
        attention.run(self.compute, sequences, q, attended, attention_scratch);
        matmul.expect([&layer.up_proj.weight]);
        layer.o_proj.forward(self.compute, attended, &mut output[..self.tokens * hidden], matmul);
        Ok(())
    }

    fn feed_forward(&mut self, layer: &LayerWeights, next: Option<&LayerWeights>) {
        let (len, Scratch { input, output, matmul, .. }) = (self.tokens * self.spec.hidden_size, &mut *self.scratch);
        let layers = FeedForwardLayers {
            gate: layer.gate_proj.as_ref().map(Linear::affine),
            up: layer.up_proj.affine(),
            down: layer.down_proj.affine(),
            activation: self.spec.activation,
        };
        matmul.expect(next.iter().flat_map(|next| [&next.q_proj.weight, &next.k_proj.weight, &next.v_proj.weight]));
        self.compute.feed_forward(&input[..len], layers, &mut output[..len], matmul);
    }
}
