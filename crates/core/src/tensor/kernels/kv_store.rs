//! Writes keys and values into a page, in the cache's type.

use super::activations::byte_scales;
use super::math::{self, load_tail};
use super::{Isa, KernelSet, LANES, dispatch};
use crate::tensor::attention::{HeadLayout, KvType, PAGE_TOKENS};

/// Converts `values` to the cache's type, into every `stride`-th element of `out`. Returns the int8 scale.
#[inline(always)]
fn encode<S: Isa, const WIDTH: usize>(isa: S, values: &[f32], out: &mut [u8], stride: usize) -> f32 {
    let (mut scale, mut inverse) = (isa.splat(1.0), isa.splat(1.0));
    if WIDTH == 1 {
        (scale, inverse) = byte_scales(isa, isa.splat(math::max_abs(isa, values)));
    }
    let out = out.as_chunks_mut::<WIDTH>().0;
    for (index, chunk) in values.chunks(LANES).enumerate() {
        let vector = match chunk.first_chunk() {
            Some(whole) => isa.load(whole),
            None => load_tail(isa, chunk, 0.0),
        };
        let mut elements = [[0; WIDTH]; LANES];
        let bytes = elements.as_flattened_mut();
        match WIDTH {
            4 => bytes.copy_from_slice(bytemuck::bytes_of(&isa.store(vector))),
            2 => {
                // An infinity would turn into NaN under a weight of zero.
                let finite = isa.min(isa.splat(65504.0), isa.max(isa.splat(-65504.0), vector));
                bytes.copy_from_slice(bytemuck::bytes_of(&isa.store_f16(finite)));
            }
            _ => bytes.copy_from_slice(bytemuck::bytes_of(&isa.store_i8(isa.round(isa.mul(vector, inverse))))),
        }
        if stride == 1 && chunk.len() == LANES {
            out[index * LANES..][..LANES].copy_from_slice(&elements);
        } else {
            for lane in 0..chunk.len() {
                out[(index * LANES + lane) * stride] = elements[lane];
            }
        }
    }
    isa.store(scale)[0]
}

#[inline(always)]
fn store_kv<S: Isa, const WIDTH: usize>(
    isa: S,
    layout: HeadLayout,
    page: &mut [u8],
    slot: usize,
    key: &[f32],
    value: &[f32],
) {
    let value_scale = encode::<S, WIDTH>(isa, value, &mut page[slot * layout.head_dim * WIDTH..], 1);
    let key_scale = encode::<S, WIDTH>(isa, key, &mut page[layout.keys_at() + slot * WIDTH..], PAGE_TOKENS);
    if WIDTH == 1 {
        page[layout.value_scales_at() + 4 * slot..][..4].copy_from_slice(&value_scale.to_ne_bytes());
        page[layout.key_scales_at() + 4 * slot..][..4].copy_from_slice(&key_scale.to_ne_bytes());
        if slot == 0 {
            // A stale scale could be NaN, and would survive a weight of zero.
            page[layout.value_scales_at() + 4..layout.key_scales_at()].fill(0);
        }
    }
}

impl KernelSet {
    /// Writes one token's key and value for one head into a `slot` of its page.
    pub(crate) fn store_kv(self, layout: HeadLayout, page: &mut [u8], slot: usize, key: &[f32], value: &[f32]) {
        assert!(slot < PAGE_TOKENS && key.len() == layout.head_dim && value.len() == layout.head_dim);
        dispatch!(self, isa => match layout.kv_type {
            KvType::F32 => store_kv::<_, 4>(isa, layout, page, slot, key, value),
            KvType::F16 => store_kv::<_, 2>(isa, layout, page, slot, key, value),
            KvType::Int8 => store_kv::<_, 1>(isa, layout, page, slot, key, value),
        });
    }
}
