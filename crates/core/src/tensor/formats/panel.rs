//! The layout of weights in memory: panels of 16 output rows, so that one vector holds the same inputs of all 16 and
//! no kernel ever sums across lanes. Every kernel set reads this one layout. Rows and columns are padded with zeros.
//!
//! A float panel is `[column][row]`; BF16 keeps two columns together, `[column pair][row][2]`.
//!
//! A quantized panel is a run of 32-column blocks. A block has eight steps of four columns, and a vector is
//! `[row][4 bytes]`. A plane of `b` bits is `b` vectors, each holding `8 / b` steps from its lowest bits up:
//!
//! ```text
//! one level:   { low plane, high plane, 16 f16 scales, 16 f16 minimums } ...
//! two levels:  { 16 f16 scales, 16 f16 minimums, 8 x { low plane, high plane, per group: 16 sub-scales, 16 sub-minimums } } ...
//! ```

use half::f16;

use super::{Block, DType, with_const_dtype};
use crate::tensor::kernels::LANES;

/// Columns in a block of a panel, and of the activations that it meets.
pub(crate) const BLOCK: usize = 32;
const VECTOR_BYTES: usize = 4 * LANES;

/// The levels of the IQ4 formats, plus 128.
const IQ4_LEVELS: [u8; 16] = [1, 24, 45, 63, 79, 93, 106, 118, 129, 141, 153, 166, 181, 197, 217, 241];

/// The parameters of the quantized layout. One kernel, specialized on these, serves every block format.
#[derive(Clone, Copy)]
pub(crate) struct Packing {
    pub low_bits: usize,
    pub high_bits: usize,
    /// Columns that share a scale.
    pub group: usize,
    /// Whether groups have byte-sized sub-scales under one f16 scale for 256 columns.
    pub two_level: bool,
    pub has_min: bool,
    /// The level that stands for zero, in a format without minimums.
    pub zero: i32,
    /// Maps stored values to levels, where those are not evenly spaced.
    pub levels: Option<&'static [u8; 16]>,
}

impl Packing {
    /// The packing of a quantized type. For a float type the result is meaningless.
    pub const fn of(dtype: DType) -> Self {
        let (low_bits, high_bits, group, zero) = match dtype {
            DType::Q4_0 => (4, 0, 32, 8),
            DType::Q4_1 | DType::Q4K => (4, 0, 32, 0),
            DType::Q5_0 => (4, 1, 32, 16),
            DType::Q5_1 | DType::Q5K => (4, 1, 32, 0),
            DType::Q2K => (2, 0, 16, 0),
            DType::Q3K => (2, 1, 16, 4),
            DType::Q6K => (4, 2, 16, 32),
            DType::Iq4Nl | DType::Iq4Xs => (4, 0, 32, 128),
            DType::Q8_0 | DType::F32 | DType::F16 | DType::BF16 => (8, 0, 32, 128),
        };
        let levels = if matches!(dtype, DType::Iq4Nl | DType::Iq4Xs) { Some(&IQ4_LEVELS) } else { None };
        Self { low_bits, high_bits, group, two_level: dtype.block_len() > BLOCK, has_min: zero == 0, zero, levels }
    }

    /// Bits in a level, once decoded.
    pub const fn level_bits(self) -> usize {
        if self.levels.is_some() { 8 } else { self.low_bits + self.high_bits }
    }

    /// Whether a sub-minimum is the high nibble of its sub-scale, which keeps a 2-bit format as small as its file.
    pub const fn shares_scale_byte(self) -> bool {
        self.level_bits() == 2
    }

    pub const fn planes_bytes(self) -> usize {
        (self.low_bits + self.high_bits) * VECTOR_BYTES
    }

    /// Bytes of the f16 scales and minimums.
    pub const fn halves_bytes(self) -> usize {
        2 * LANES * (1 + self.has_min as usize)
    }

    /// Bytes of one group's sub-scales and sub-minimums.
    pub const fn group_bytes(self) -> usize {
        LANES * (1 + (self.has_min && !self.shares_scale_byte()) as usize)
    }

    /// Bytes of a 32-column block, without the header of a two-level format.
    pub const fn block_bytes(self) -> usize {
        self.planes_bytes() + if self.two_level { BLOCK / self.group * self.group_bytes() } else { self.halves_bytes() }
    }

    /// Blocks that share one set of f16 scales.
    pub const fn blocks_per_unit(self) -> usize {
        if self.two_level { 8 } else { 1 }
    }

    pub const fn header_bytes(self) -> usize {
        if self.two_level { self.halves_bytes() } else { 0 }
    }

    /// Bytes of a unit: what 16 rows of one of the file's blocks become.
    const fn unit_bytes(self) -> usize {
        self.header_bytes() + self.blocks_per_unit() * self.block_bytes()
    }

    /// Where `row`'s f16 scale is in a unit. Its minimum is `2 * LANES` further.
    const fn scale_at(self, row: usize) -> usize {
        2 * row + if self.two_level { 0 } else { self.planes_bytes() }
    }

    /// Where `row`'s sub-scale for a group is in a unit. Its sub-minimum is `LANES` further.
    const fn sub_scale_at(self, group: usize, row: usize) -> usize {
        let groups = BLOCK / self.group;
        let block = self.header_bytes() + group / groups * self.block_bytes();
        block + self.planes_bytes() + group % groups * self.group_bytes() + row
    }

    /// Where `row`'s four bytes of a plane's vector are in a unit.
    const fn word_at(self, block: usize, vector: usize, row: usize) -> usize {
        self.header_bytes() + block * self.block_bytes() + vector * VECTOR_BYTES + 4 * row
    }

    /// The bits in each plane, and the bits of a value below them.
    const fn planes(self) -> [(usize, usize); 2] {
        [(self.low_bits, 0), (self.high_bits, self.low_bits)]
    }

    #[inline(always)]
    fn write(self, source: &Block, unit: &mut [u8], row: usize) {
        let unit = &mut unit[..self.unit_bytes()];
        unit[self.scale_at(row)..][..2].copy_from_slice(&source.scale.to_le_bytes());
        if self.has_min {
            unit[self.scale_at(row) + 2 * LANES..][..2].copy_from_slice(&source.min.to_le_bytes());
        }
        for group in 0..if self.two_level { 256 / self.group } else { 0 } {
            let at = self.sub_scale_at(group, row);
            unit[at] = source.sub_scales[group] as u8;
            if self.shares_scale_byte() {
                unit[at] |= source.sub_mins[group] << 4;
            } else if self.has_min {
                unit[at + LANES] = source.sub_mins[group];
            }
        }
        for block in 0..self.blocks_per_unit() {
            let steps: [u32; 8] = bytemuck::pod_read_unaligned(&source.quants[block * BLOCK..][..BLOCK]);
            Self::write_plane(self.planes()[0], &steps, &mut unit[self.word_at(block, 0, row)..]);
            Self::write_plane(self.planes()[1], &steps, &mut unit[self.word_at(block, 0, row)..]);
        }
    }

    /// `words` starts at the row's word in the block's first vector.
    #[inline(always)]
    fn write_plane((bits, below): (usize, usize), steps: &[u32; 8], words: &mut [u8]) {
        for vector in 0..bits {
            let mut word = 0;
            for field in 0..8 / bits {
                word |= ((steps[vector * 8 / bits + field] >> below) & byte_mask(bits)) << (field * bits);
            }
            words[(below + vector) * VECTOR_BYTES..][..4].copy_from_slice(&word.to_le_bytes());
        }
    }

    #[inline(always)]
    fn read(self, unit: &[u8], row: usize, target: &mut Block) {
        let half_at = |at: usize| f16::from_le_bytes([unit[at], unit[at + 1]]);
        target.scale = half_at(self.scale_at(row));
        if self.has_min {
            target.min = half_at(self.scale_at(row) + 2 * LANES);
        }
        for group in 0..if self.two_level { 256 / self.group } else { 0 } {
            let at = self.sub_scale_at(group, row);
            (target.sub_scales[group], target.sub_mins[group]) = match (self.shares_scale_byte(), self.has_min) {
                (true, _) => ((unit[at] & 15) as i8, unit[at] >> 4),
                (false, true) => (unit[at] as i8, unit[at + LANES]),
                (false, false) => (unit[at] as i8, 0),
            };
        }
        for block in 0..self.blocks_per_unit() {
            let mut steps = [0u32; 8];
            for (bits, below) in self.planes().into_iter().filter(|(bits, _)| *bits > 0) {
                for (step, value) in steps.iter_mut().enumerate() {
                    let at = self.word_at(block, below + step * bits / 8, row);
                    let word: u32 = bytemuck::pod_read_unaligned(&unit[at..at + 4]);
                    *value |= ((word >> (step * bits % 8)) & byte_mask(bits)) << below;
                }
            }
            target.quants[block * BLOCK..][..BLOCK].copy_from_slice(bytemuck::bytes_of(&steps));
        }
    }
}

/// The lowest `bits` bits of each byte.
pub(crate) const fn byte_mask(bits: usize) -> u32 {
    ((1 << bits) - 1) * 0x0101_0101
}

/// Bytes of a float row that stay together in a panel.
const fn float_cell_bytes(dtype: DType) -> usize {
    if matches!(dtype, DType::F16) { 2 } else { 4 }
}

/// Bytes in a panel of `cols` columns. Saturates, so that an absurd shape fails at allocation.
pub(crate) fn panel_bytes(dtype: DType, cols: usize) -> usize {
    if dtype.is_float() {
        cols.div_ceil(BLOCK).saturating_mul(BLOCK * LANES * dtype.block_bytes())
    } else {
        cols.div_ceil(dtype.block_len()).saturating_mul(Packing::of(dtype).unit_bytes())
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
    let mut block = Block::default();
    for (index, unit) in panel.chunks_exact_mut(packing.unit_bytes()).enumerate() {
        for (row, bytes) in rows.chunks_exact(row_bytes).enumerate().take(LANES) {
            block.decode(dtype, &bytes[index * dtype.block_bytes()..]);
            packing.write(&block, unit, row);
        }
    }
}

/// Reads the first `out.len()` weights of one of a panel's rows.
pub(crate) fn read_row(dtype: DType, panel: &[u8], row: usize, out: &mut [f32]) {
    with_const_dtype!(dtype, INDEX => read_row_of::<INDEX>(panel, row, out));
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
    let mut block = Block::default();
    for (unit, out) in panel.chunks_exact(packing.unit_bytes()).zip(out.chunks_mut(dtype.block_len())) {
        packing.read(unit, row, &mut block);
        block.dequantize(packing, out);
    }
}
