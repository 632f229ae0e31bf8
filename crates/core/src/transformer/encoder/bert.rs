//! The forward pass of BERT: bidirectional attention, and a norm after each residual sum.

use crate::Result;
use crate::tensor::{
    Activation, AttentionPattern, Compute, DenseAttention, FeedForwardLayers, MatmulScratch, PackedMatrix,
};
use crate::transformer::layers::{Linear, Norm};

pub struct Bert {
    /// `[vocabulary, width]`.
    pub words: PackedMatrix,
    /// `[max_tokens, width]`, with the embedding of the first token type added in.
    pub positions: Vec<f32>,
    pub norm: Norm,
    pub layers: Vec<BertLayer>,
    pub heads: usize,
    pub activation: Activation,
}

pub struct BertLayer {
    pub query: Linear,
    pub key: Linear,
    pub value: Linear,
    pub attention_output: Linear,
    pub attention_norm: Norm,
    pub up: Linear,
    pub down: Linear,
    pub output_norm: Norm,
}

/// Buffers that an encoder's passes reuse.
#[derive(Default)]
pub struct EncoderScratch {
    /// Each is `[tokens, width]`.
    rows: [Vec<f32>; 5],
    matmul: MatmulScratch,
}

impl Bert {
    pub fn width(&self) -> usize {
        self.words.cols()
    }

    /// The last hidden states of all the sequences, `[tokens, width]`, or `None` if it was told to stop.
    pub fn forward<'s>(
        &self,
        compute: &Compute,
        sequences: &[Vec<u32>],
        scratch: &'s mut EncoderScratch,
        keep_going: &dyn Fn() -> bool,
    ) -> Result<Option<&'s [f32]>> {
        let (kernels, width) = (compute.kernels(), self.width());
        let tokens: Vec<(usize, &u32)> = sequences.iter().flat_map(|ids| ids.iter().enumerate()).collect();
        let attention: Vec<_> = sequences.iter().map(|ids| self.attention(ids.len())).collect();
        let EncoderScratch { rows, matmul } = scratch;
        let [hidden, q, k, v, mixed] = rows.each_mut().map(|buffer| {
            buffer.resize(tokens.len() * width, 0.0);
            &mut buffer[..]
        });

        compute.for_each_row([(&mut *hidden, width)], |index, [row]| {
            let (position, &id) = tokens[index];
            self.words.row(id as usize, row);
            kernels.add_scaled(row, 1.0, &self.positions[position * width..][..width]);
            self.norm.apply_in_place(kernels, row);
        });
        let add_and_normalize = |hidden: &mut [f32], update: &[f32], norm: &Norm| {
            compute.for_each_row([(hidden, width)], |index, [row]| {
                kernels.add_scaled(row, 1.0, &update[index * width..][..width]);
                norm.apply_in_place(kernels, row);
            });
        };
        for layer in &self.layers {
            if !keep_going() {
                return Ok(None);
            }
            let mut products = [layer.query.product(q), layer.key.product(k), layer.value.product(v)];
            compute.matmul_all(hidden, &mut products, matmul);
            compute.attend_dense(&attention, q, k, v, mixed)?;
            let update = &mut *q;
            layer.attention_output.forward(compute, mixed, update, matmul);
            add_and_normalize(hidden, update, &layer.attention_norm);

            let (up, down) = (layer.up.affine(), layer.down.affine());
            let layers = FeedForwardLayers { gate: None, up, down, activation: self.activation };
            compute.feed_forward(hidden, layers, update, matmul);
            add_and_normalize(hidden, update, &layer.output_norm);
        }
        Ok(Some(hidden))
    }

    fn attention(&self, tokens: usize) -> DenseAttention {
        let (heads, head_dim) = (self.heads, self.width() / self.heads);
        let (scale, pattern) = ((head_dim as f32).sqrt().recip(), AttentionPattern::FULL);
        DenseAttention { heads, kv_heads: heads, head_dim, queries: tokens, keys: tokens, scale, pattern }
    }
}
