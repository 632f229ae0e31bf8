//! [`PagedAttention`] for keys and values of one width, without sinks or a bias.

use super::{AttentionPattern, AttentionScratch, KvLayout, KvType, PagedAttention, Queries};
use crate::tensor::{Compute, KernelSet};

#[derive(Clone, Copy, Debug)]
pub struct HeadLayout {
    pub kv_type: KvType,
    pub head_dim: usize,
}

impl HeadLayout {
    pub fn bytes(self) -> usize {
        KvLayout::plain(self.kv_type, self.head_dim).bytes()
    }
}

pub struct Attention<'a> {
    pub heads: usize,
    pub kv_heads: usize,
    pub layout: HeadLayout,
    pub scale: f32,
    pub softcap: Option<f32>,
    pub pattern: AttentionPattern,
    pub page: &'a (dyn Fn(usize, usize, usize) -> &'a [u8] + Sync),
}

impl Attention<'_> {
    pub fn run(
        &self,
        compute: &Compute,
        sequences: impl Iterator<Item = Queries>,
        q: &[f32],
        out: &mut [f32],
        scratch: &mut AttentionScratch,
    ) {
        let Self { heads, kv_heads, layout, scale, softcap, pattern, page } = *self;
        let layout = KvLayout::plain(layout.kv_type, layout.head_dim);
        PagedAttention { heads, kv_heads, layout, scale, softcap, pattern, page, sink_logits: None, bias: None }
            .run(compute, sequences, q, out, scratch);
    }
}

impl KernelSet {
    pub(crate) fn store_kv(self, layout: HeadLayout, page: &mut [u8], slot: usize, key: &[f32], value: &[f32]) {
        self.write_kv(KvLayout::plain(layout.kv_type, layout.head_dim), page, slot, key, value);
    }
}
