//! The inner loops of a matrix product: `P` panels of weights times `T` tokens, summed in registers.

use super::activations::{ByteRecord, Form};
use super::{Isa, KernelSet, LANES, unroll};
use crate::tensor::DType;
use crate::tensor::formats::{BLOCK, Packing, byte_mask};

/// How far ahead of the reads weights are requested. Decoding is bound by memory, and the hardware's own prefetcher
/// stops at page borders.
const PREFETCH_BYTES: usize = 1536;
const LINE_BYTES: usize = 64;

/// Views the bytes at `offset` from `base` as a `T`.
///
/// # Safety
/// They must be readable, and aligned for `T`.
#[inline(always)]
pub(super) unsafe fn at<'a, T>(base: *const u8, offset: usize) -> &'a T {
    // SAFETY: the caller's promise.
    unsafe { &*base.add(offset).cast() }
}

#[inline(always)]
fn prefetch<S: Isa, const P: usize>(isa: S, panels: [*const u8; P], offset: usize, bytes: usize) {
    for panel in panels {
        for line in 0..bytes.div_ceil(LINE_BYTES) {
            isa.prefetch(panel.wrapping_add(offset + PREFETCH_BYTES + line * LINE_BYTES));
        }
    }
}

/// Multiplies `panels` of type `DType::ALL[DTYPE]` with one tile of `inputs`, over `blocks` blocks of columns.
///
/// # Safety
/// Each panel must hold that many blocks, and `inputs` `blocks * T` records of the form that the type takes on `S`.
#[inline(always)]
pub(super) unsafe fn multiply<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    panels: [*const u8; P],
    inputs: *const u8,
    blocks: usize,
) -> [[S::F; P]; T] {
    if const { S::REGISTERS } {
        // SAFETY: the caller's promise.
        return unsafe { multiply_part::<S, DTYPE, P, T>(isa, panels, (inputs, T), blocks) };
    }
    let record_bytes = 4 * Form::for_weights(KernelSet::SCALAR, DType::ALL[DTYPE]).record_words();
    std::array::from_fn(|t| {
        // SAFETY: the caller's promise, for one panel and one token of the tile.
        panels.map(|panel| unsafe { multiply_one::<S, DTYPE>(isa, panel, (inputs.add(t * record_bytes), T), blocks) })
    })
}

/// The records of some tokens, and the width of the tile that they are in.
type Inputs = (*const u8, usize);

/// # Safety
/// As for [`multiply`].
#[inline(never)]
unsafe fn multiply_one<S: Isa, const DTYPE: usize>(isa: S, panel: *const u8, inputs: Inputs, blocks: usize) -> S::F {
    // SAFETY: the caller's promise.
    unsafe { multiply_part::<S, DTYPE, 1, 1>(isa, [panel], inputs, blocks)[0][0] }
}

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn multiply_part<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    panels: [*const u8; P],
    inputs: Inputs,
    blocks: usize,
) -> [[S::F; P]; T] {
    // SAFETY: the caller's promise.
    unsafe {
        if const { DType::ALL[DTYPE].is_float() } {
            multiply_floats::<S, DTYPE, P, T>(isa, panels, inputs, blocks)
        } else {
            multiply_quantized::<S, DTYPE, P, T>(isa, panels, inputs, blocks)
        }
    }
}

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn multiply_floats<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    panels: [*const u8; P],
    (inputs, width): Inputs,
    blocks: usize,
) -> [[S::F; P]; T] {
    let dtype = const { DType::ALL[DTYPE] };
    let in_bf16 = const { S::BF16_DOT && matches!(DType::ALL[DTYPE], DType::BF16) };
    let pair_bytes = 2 * LANES * dtype.block_bytes();
    let input_bytes = if in_bf16 { 2 } else { 4 };
    let mut sums = [[isa.splat(0.0); P]; T];
    for block in 0..blocks {
        for pair in 0..BLOCK / 2 {
            let offset = (block * BLOCK / 2 + pair) * pair_bytes;
            let first_input = (block * width * BLOCK + 2 * pair) * input_bytes;
            prefetch(isa, panels, offset, pair_bytes);
            // SAFETY: `offset` is a pair of columns within a panel, and the inputs are within this block's records.
            unsafe {
                if in_bf16 {
                    for t in 0..T {
                        let input = isa.splat_int(*at(inputs, first_input + t * BLOCK * input_bytes));
                        for p in 0..P {
                            sums[t][p] = isa.dot_bf16(sums[t][p], isa.load_bytes(at(panels[p], offset)), input);
                        }
                    }
                    continue;
                }
                unroll!(COLUMN in [0, 1] {
                    let mut weights = [isa.splat(0.0); P];
                    for p in 0..P {
                        weights[p] = match dtype {
                            DType::F32 => isa.load(at(panels[p], offset + COLUMN * pair_bytes / 2)),
                            DType::F16 => isa.load_f16(at(panels[p], offset + COLUMN * pair_bytes / 2)),
                            _ => {
                                let both = isa.load_bytes(at(panels[p], offset));
                                let high = isa.splat_int(!0xffff);
                                isa.with_bits(if COLUMN == 0 { isa.shift_left(both, 16) } else { isa.and(both, high) })
                            }
                        };
                    }
                    for t in 0..T {
                        let input = isa.splat(*at(inputs, first_input + (t * BLOCK + COLUMN) * input_bytes));
                        for p in 0..P {
                            sums[t][p] = isa.fma(weights[p], input, sums[t][p]);
                        }
                    }
                });
            }
        }
    }
    sums
}

/// One step's fields of the plane at `plane`, which has `bits` bits, moved up to bit `to` of each byte.
///
/// # Safety
/// The plane must be readable.
#[inline(always)]
unsafe fn field<S: Isa>(isa: S, plane: *const u8, bits: usize, step: usize, to: usize) -> S::I {
    // SAFETY: a plane has `bits` vectors, and `step` is under 8.
    let vector = isa.load_bytes(unsafe { at(plane, step * bits / 8 * 4 * LANES) });
    let from = step * bits % 8;
    let moved = if from >= to { isa.shift_right(vector, from - to) } else { isa.shift_left(vector, to - from) };
    isa.and(moved, isa.splat_int((byte_mask(bits) << to) as i32))
}

/// The levels of four columns of 16 rows, a byte each.
///
/// # Safety
/// The block must be readable.
#[inline(always)]
unsafe fn levels<S: Isa>(isa: S, packing: Packing, block: *const u8, step: usize) -> S::I {
    // SAFETY: the planes are at the start of the block.
    let mut values = unsafe { field(isa, block, packing.low_bits, step, 0) };
    if packing.high_bits > 0 {
        // SAFETY: as above.
        let high =
            unsafe { field(isa, block.add(packing.low_bits * 4 * LANES), packing.high_bits, step, packing.low_bits) };
        values = isa.xor(values, high);
    }
    match packing.levels {
        Some(table) => isa.look_up(table, values),
        None => values,
    }
}

/// The scales and minimums of one group of a block. `header` is the start of the block's unit.
///
/// # Safety
/// The unit must be readable.
#[inline(always)]
unsafe fn scales<S: Isa>(isa: S, packing: Packing, header: *const u8, block: *const u8, group: usize) -> (S::F, S::F) {
    // SAFETY: these are the offsets at which the packing wrote, and a minimum is read only where there is one.
    unsafe {
        let after_planes = block.add(packing.planes_bytes());
        let halves = if packing.two_level { header } else { after_planes };
        let scale = isa.load_f16(at(halves, 0));
        let min = if packing.has_min { isa.load_f16(at(halves, 2 * LANES)) } else { scale };
        if !packing.two_level {
            return (scale, min);
        }
        let bytes = isa.load_i8(at(after_planes, group * packing.group_bytes()));
        let (sub_scale, sub_min) = if packing.shares_scale_byte() {
            (isa.and(bytes, isa.splat_int(15)), isa.and(isa.shift_right(bytes, 4), isa.splat_int(15)))
        } else if packing.has_min {
            (bytes, isa.load_i8(at(after_planes, group * packing.group_bytes() + LANES)))
        } else {
            (bytes, bytes)
        };
        (isa.mul(scale, isa.to_float(sub_scale)), isa.mul(min, isa.to_float(sub_min)))
    }
}

/// # Safety
/// As for [`multiply`].
#[inline(always)]
unsafe fn multiply_quantized<S: Isa, const DTYPE: usize, const P: usize, const T: usize>(
    isa: S,
    mut panels: [*const u8; P],
    (mut inputs, width): Inputs,
    blocks: usize,
) -> [[S::F; P]; T] {
    let packing = const { Packing::of(DType::ALL[DTYPE]) };
    let signed = packing.level_bits() == 8 && !S::UNSIGNED_BYTE_DOT;
    let narrow = S::NARROW_DOT && !signed;
    let group_steps = packing.group / 4;
    // Steps that an i16 can sum: each adds two products of a level and an input of up to 127.
    let narrow_steps = (128 >> packing.level_bits()).clamp(1, group_steps);

    let mut sums = [[isa.splat(0.0); P]; T];
    let mut totals = [[isa.splat_int(0); P]; T];
    let mut partials = totals;
    for _ in 0..blocks / packing.blocks_per_unit() {
        let headers = panels;
        for p in 0..P {
            panels[p] = panels[p].wrapping_add(packing.header_bytes());
        }
        for _ in 0..packing.blocks_per_unit() {
            prefetch(isa, panels, 0, packing.block_bytes());
            // SAFETY: `inputs` and `panels` advance together, one block at a time, for `blocks` blocks.
            unsafe {
                let records: &[ByteRecord; T] = at(inputs, 0);
                unroll!(STEP in [0, 1, 2, 3, 4, 5, 6, 7] {
                    let group = STEP / group_steps;
                    if STEP.is_multiple_of(group_steps) {
                        for t in 0..T {
                            totals[t] = [isa.splat_int(if signed || packing.has_min { 0 } else { records[t].offsets[group] }); P];
                        }
                    }
                    let mut weights = [isa.splat_int(0); P];
                    for p in 0..P {
                        weights[p] = levels(isa, packing, panels[p], STEP);
                        if signed {
                            weights[p] = isa.xor(weights[p], isa.splat_int(0x8080_8080_u32 as i32));
                        }
                    }
                    for t in 0..T {
                        let input = isa.splat_int(*at(std::ptr::from_ref(&records[t]).cast(), 4 * STEP));
                        for p in 0..P {
                            if signed {
                                totals[t][p] = isa.dot_signed(totals[t][p], weights[p], input);
                            } else if narrow {
                                let so_far = if STEP.is_multiple_of(narrow_steps) { isa.splat_int(0) } else { partials[t][p] };
                                partials[t][p] = isa.dot(so_far, weights[p], input);
                                if (STEP + 1).is_multiple_of(narrow_steps) {
                                    totals[t][p] = isa.widen_add(totals[t][p], partials[t][p]);
                                }
                            } else {
                                totals[t][p] = isa.dot(totals[t][p], weights[p], input);
                            }
                        }
                    }
                    if (STEP + 1).is_multiple_of(group_steps) {
                        for p in 0..P {
                            let (scale, min) = scales(isa, packing, headers[p], panels[p], group);
                            for t in 0..T {
                                let scale = isa.mul(scale, isa.splat(records[t].scale));
                                sums[t][p] = isa.fma(isa.to_float(totals[t][p]), scale, sums[t][p]);
                                if packing.has_min {
                                    let input_sum = isa.with_bits(isa.splat_int(records[t].offsets[group]));
                                    sums[t][p] = isa.fma(min, input_sum, sums[t][p]);
                                }
                            }
                        }
                    }
                });
            }
            inputs = inputs.wrapping_add(width * size_of::<ByteRecord>());
            for p in 0..P {
                panels[p] = panels[p].wrapping_add(packing.block_bytes());
            }
        }
    }
    sums
}
