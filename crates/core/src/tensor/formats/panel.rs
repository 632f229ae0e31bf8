//! The layout of weights in memory: panels of 16 output rows, so that one vector holds the same inputs of all 16 and
//! no kernel ever sums across lanes. Every kernel set reads this one layout. Rows and columns are padded with zeros.
//!
//! A float panel is `[column][row]`; BF16 keeps two columns together, `[column pair][row][2]`. FP8 has 16 f32 scales
//! before each 32 columns.
//!
//! A quantized panel is a run of 32-column blocks. A block has eight steps of four columns, and a vector is
//! `[row][4 bytes]`. Its planes are a vector for each bit of a value, as `planes.rs` lays them out:
//!
//! ```text
//! one level:   { planes, 16 f16 scales and 16 f16 minimums, or 16 exponents } ...
//! two levels:  { 16 f16 scales, 16 f16 minimums, 8 x { planes, per group: 16 sub-scales, 16 sub-minimums } } ...
//! ```

use std::array::from_fn;

use super::blocks::half_at;
use super::packing::VECTOR_BYTES;
use super::planes::{Planes, STEPS};
use super::{BLOCK, Block, DType, Packing, Scales, with_const_dtype};
use crate::tensor::kernels::LANES;

impl Packing {
    /// Where a block of a unit begins.
    const fn block_at(self, block: usize) -> usize {
        self.header_bytes() + block * self.block_bytes()
    }

    /// Where `row`'s f16 scale is in a unit. Its minimum is `2 * LANES` further.
    const fn scale_at(self, row: usize) -> usize {
        2 * row + if self.two_level() { 0 } else { self.planes_bytes() }
    }

    /// The groups of a unit that have a byte for a scale.
    const fn byte_scales(self) -> usize {
        if matches!(self.scales, Scales::Half) { 0 } else { self.unit_cols() / self.group }
    }

    /// Where `row`'s byte for a group is in a unit. Its sub-minimum is `LANES` further.
    const fn sub_scale_at(self, group: usize, row: usize) -> usize {
        let groups = BLOCK / self.group;
        self.block_at(group / groups) + self.planes_bytes() + group % groups * self.group_bytes() + row
    }

    #[inline(always)]
    fn write_scales(self, source: &Block, unit: &mut [u8], row: usize) {
        if !matches!(self.scales, Scales::Exponent) {
            unit[self.scale_at(row)..][..2].copy_from_slice(&source.scale.to_le_bytes());
        }
        if self.has_min {
            unit[self.scale_at(row) + 2 * LANES..][..2].copy_from_slice(&source.min.to_le_bytes());
        }
        for group in 0..self.byte_scales() {
            let at = self.sub_scale_at(group, row);
            unit[at] = source.sub_scales[group] as u8;
            if self.shares_scale_byte() {
                unit[at] |= source.sub_mins[group] << 4;
            } else if self.has_min {
                unit[at + LANES] = source.sub_mins[group];
            }
        }
    }

    #[inline(always)]
    fn read_scales(self, unit: &[u8], row: usize, target: &mut Block) {
        if !matches!(self.scales, Scales::Exponent) {
            target.scale = half_at(unit, self.scale_at(row));
        }
        if self.has_min {
            target.min = half_at(unit, self.scale_at(row) + 2 * LANES);
        }
        for group in 0..self.byte_scales() {
            let at = self.sub_scale_at(group, row);
            (target.sub_scales[group], target.sub_mins[group]) = match (self.shares_scale_byte(), self.has_min) {
                (true, _) => ((unit[at] & 15) as i8, unit[at] >> 4),
                (false, true) => (unit[at] as i8, unit[at + LANES]),
                (false, false) => (unit[at] as i8, 0),
            };
        }
    }
}

/// Bytes of 32 columns in a panel of a type that is not [`DType::is_integer`].
pub(crate) const fn float_block_bytes(dtype: DType) -> usize {
    BLOCK / dtype.block_len() * dtype.block_bytes() * LANES
}

/// Where byte number `byte` of `row`'s block of FP8 is among those of a panel.
const fn fp8_at(row: usize, byte: usize) -> usize {
    if byte < 4 { 4 * row + byte } else { byte * LANES + row }
}

/// Bytes of a float row that stay together in a panel.
const fn float_cell_bytes(dtype: DType) -> usize {
    if matches!(dtype, DType::F16) { 2 } else { 4 }
}

/// Bytes in a panel of `cols` columns. Saturates, so that an absurd shape fails at allocation.
pub(crate) fn panel_bytes(dtype: DType, cols: usize) -> usize {
    if dtype.is_integer() {
        cols.div_ceil(Packing::of(dtype).unit_cols()).saturating_mul(Packing::of(dtype).unit_bytes())
    } else {
        cols.div_ceil(BLOCK).saturating_mul(float_block_bytes(dtype))
    }
}

/// Packs up to 16 `rows` of `row_bytes` each, as a file stores them, into a zeroed `panel`.
pub(crate) fn pack_panel(dtype: DType, rows: &[u8], row_bytes: usize, panel: &mut [u8]) {
    with_const_dtype!(dtype, INDEX => pack_panel_of::<INDEX>(rows, row_bytes, panel));
}

fn pack_panel_of<const INDEX: usize>(rows: &[u8], row_bytes: usize, panel: &mut [u8]) {
    let (dtype, packing) = const { (DType::ALL[INDEX], Packing::of(DType::ALL[INDEX])) };
    if dtype.is_float() {
        // A stripe at a time, so that the part of the panel being written stays in the first-level cache.
        const STRIPE_BYTES: usize = 512;
        let cell = float_cell_bytes(dtype);
        for (stripe, target) in panel.chunks_mut(STRIPE_BYTES * LANES).enumerate() {
            for (row, bytes) in rows.chunks_exact(row_bytes).enumerate().take(LANES) {
                let bytes = &bytes[stripe * STRIPE_BYTES..row_bytes.min((stripe + 1) * STRIPE_BYTES)];
                let cells = bytes.chunks_exact(cell);
                let half_cell = cells.remainder();
                for (column, value) in target.chunks_exact_mut(cell * LANES).zip(cells) {
                    column[row * cell..][..cell].copy_from_slice(value);
                }
                if !half_cell.is_empty() {
                    target[(bytes.len() / cell * LANES + row) * cell..][..2].copy_from_slice(half_cell);
                }
            }
        }
        return;
    }
    if !dtype.is_integer() {
        for (index, target) in panel.chunks_exact_mut(float_block_bytes(dtype)).enumerate() {
            for (row, bytes) in rows.chunks_exact(row_bytes).enumerate().take(LANES) {
                for (byte, value) in bytes[index * dtype.block_bytes()..][..dtype.block_bytes()].iter().enumerate() {
                    target[fp8_at(row, byte)] = *value;
                }
            }
        }
        return;
    }
    let mut blocks: [Block; LANES] = Default::default();
    let units = dtype.block_len() / packing.unit_cols();
    for (index, units) in panel.chunks_exact_mut(units * packing.unit_bytes()).enumerate() {
        for (block, bytes) in blocks.iter_mut().zip(rows.chunks_exact(row_bytes)) {
            block.decode(dtype, &bytes[index * dtype.block_bytes()..]);
        }
        for (number, unit) in units.chunks_exact_mut(packing.unit_bytes()).enumerate() {
            blocks.iter().enumerate().for_each(|(row, block)| packing.write_scales(block, unit, row));
            for block in 0..packing.blocks_per_unit() {
                let mut steps = [[0; LANES]; STEPS];
                for (row, source) in blocks.iter().enumerate() {
                    let words: [u32; STEPS] = bytemuck::cast(source.quants.as_chunks::<BLOCK>().0[number + block]);
                    steps.iter_mut().zip(words).for_each(|(step, word)| step[row] = word);
                }
                let vectors = Planes::<INDEX>::encode(&steps);
                unit[packing.block_at(block)..][..packing.planes_bytes()]
                    .copy_from_slice(bytemuck::cast_slice(&vectors[..packing.bits]));
            }
        }
    }
}

/// Reads the first `out.len()` weights of one of a panel's rows.
pub(crate) fn read_row(dtype: DType, panel: &[u8], row: usize, out: &mut [f32]) {
    with_const_dtype!(dtype, INDEX => read_row_of::<{ Packing::twin(DType::ALL[INDEX]) as usize }>(panel, row, out));
}

fn read_row_of<const INDEX: usize>(panel: &[u8], row: usize, out: &mut [f32]) {
    let (dtype, packing) = const { (DType::ALL[INDEX], Packing::of(DType::ALL[INDEX])) };
    if dtype.is_float() {
        let (cell, width) = (float_cell_bytes(dtype), dtype.block_bytes());
        let mut bytes = [0; BLOCK * 4];
        for (block, out) in panel.chunks_exact(BLOCK * LANES * width).zip(out.chunks_mut(BLOCK)) {
            for (value, column) in bytes.chunks_exact_mut(cell).zip(block.chunks_exact(cell * LANES)) {
                value.copy_from_slice(&column[row * cell..][..cell]);
            }
            dtype.dequantize(&bytes[..out.len() * width], out);
        }
        return;
    }
    if !dtype.is_integer() {
        for (block, out) in panel.chunks_exact(float_block_bytes(dtype)).zip(out.chunks_exact_mut(BLOCK)) {
            dtype.dequantize(&from_fn::<_, { 4 + BLOCK }, _>(|byte| block[fp8_at(row, byte)]), out);
        }
        return;
    }
    let mut target = Block::default();
    for (unit, out) in panel.chunks_exact(packing.unit_bytes()).zip(out.chunks_mut(packing.unit_cols())) {
        packing.read_scales(unit, row, &mut target);
        for (block, quants) in
            target.quants.as_chunks_mut::<BLOCK>().0[..packing.blocks_per_unit()].iter_mut().enumerate()
        {
            let word = |vector: usize| {
                bytemuck::pod_read_unaligned(&unit[packing.block_at(block) + vector * VECTOR_BYTES + 4 * row..][..4])
            };
            let vectors = from_fn(|vector| [if vector < packing.bits { word(vector) } else { 0 }]);
            *quants = bytemuck::cast(Planes::<INDEX>::decode(&vectors));
        }
        target.dequantize(packing, out);
    }
}
