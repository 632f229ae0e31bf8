//! Writes keys and values into a page, in the cache's type.

use super::activations::byte_scales;
use super::math::{self, load_at};
use super::{Isa, KernelSet, LANES, dispatch};
use crate::tensor::attention::{KvLayout, KvType, PAGE_TOKENS};

/// Converts `values` to the cache's type, a vector at a time: element `dim` goes to `place(dim)`, and the next ones
/// `stride` apart. Returns the int8 scale.
#[inline(always)]
fn encode<S: Isa, const WIDTH: usize>(
    isa: S,
    values: &[f32],
    out: &mut [u8],
    place: impl Fn(usize) -> usize,
    stride: usize,
) -> f32 {
    let (mut scale, mut inverse) = (isa.splat(1.0), isa.splat(1.0));
    if WIDTH == 1 {
        (scale, inverse) = byte_scales(isa, isa.splat(math::max_abs(isa, values)));
    }
    let out = out.as_chunks_mut::<WIDTH>().0;
    for (index, chunk) in values.chunks(LANES).enumerate() {
        let (vector, start) = (load_at(isa, chunk, 0), place(index * LANES));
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
            out[start..][..LANES].copy_from_slice(&elements);
        } else {
            for lane in 0..chunk.len() {
                out[start + lane * stride] = elements[lane];
            }
        }
    }
    isa.store(scale)[0]
}

#[inline(always)]
fn write_kv<S: Isa, const WIDTH: usize>(
    isa: S,
    layout: KvLayout,
    page: &mut [u8],
    slot: usize,
    key: &[f32],
    value: &[f32],
) {
    // Unused slots meet a weight of zero, which a stale NaN would survive. Values of their own are never multiplied.
    if slot == 0 {
        page[if layout.stores_values() { layout.value_scales_at() } else { 0 }..].fill(0);
    }
    let key_scale =
        encode::<S, WIDTH>(isa, key, &mut page[layout.keys_at()..], |dim| dim * PAGE_TOKENS + slot, PAGE_TOKENS);
    if WIDTH == 1 {
        page[layout.key_scales_at() + 4 * slot..][..4].copy_from_slice(&key_scale.to_ne_bytes());
    }
    if layout.stores_values() {
        let place = |dim: usize| {
            let (first, stride) = layout.value_place(dim);
            first + slot * stride
        };
        let value_scale = encode::<S, WIDTH>(isa, value, page, place, 1);
        if WIDTH == 1 {
            page[layout.value_scales_at() + 4 * slot..][..4].copy_from_slice(&value_scale.to_ne_bytes());
        }
    }
}

impl KernelSet {
    /// Writes one token's key and value for one head into a `slot` of its page. A new page is written from slot 0.
    /// `value` is ignored where the layout takes it from the key.
    pub fn write_kv(self, layout: KvLayout, page: &mut [u8], slot: usize, key: &[f32], value: &[f32]) {
        assert!(slot < PAGE_TOKENS && key.len() == layout.key_dim && page.len() == layout.bytes());
        assert!(!layout.stores_values() || value.len() == layout.value_dim());
        dispatch!(self, isa => match layout.kv_type {
            KvType::F32 => write_kv::<_, 4>(isa, layout, page, slot, key, value),
            KvType::F16 => write_kv::<_, 2>(isa, layout, page, slot, key, value),
            KvType::Int8 => write_kv::<_, 1>(isa, layout, page, slot, key, value),
        });
    }
}
