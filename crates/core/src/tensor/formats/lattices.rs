//! Reads the IQ1, IQ2 and IQ3 formats, in which an index names a point of a lattice: four or eight weights at once.

use half::f16;

use super::blocks::{bits_to_bytes, half_at};
use super::{Block, DType};

/// The points of each format, from `scripts/oracle/gguf_types.py`. A point is a little-endian u16 that holds, from its
/// lowest bits up, the rank of each weight's size.
const POINTS: &[u8; 2 * (256 + 512 + 1024 + 256 + 512 + 2048)] = include_bytes!("lattices.bin");

/// `N` points from number `first` on, with a byte for each of their `WIDTH` weights.
const fn lattice<const N: usize, const WIDTH: usize>(first: usize) -> [[u8; WIDTH]; N] {
    let (mut points, mut index, bits) = ([[0; WIDTH]; N], 0, 16 / WIDTH);
    while index < N * WIDTH {
        let at = 16 * first + index * bits;
        points[index / WIDTH][index % WIDTH] = (POINTS[at / 8] >> (at % 8)) & ((1 << bits) - 1);
        index += 1;
    }
    points
}

static IQ2_XXS: [[u8; 8]; 256] = lattice(0);
static IQ2_XS: [[u8; 8]; 512] = lattice(256);
static IQ2_S: [[u8; 8]; 1024] = lattice(768);
static IQ3_XXS: [[u8; 4]; 256] = lattice(1792);
static IQ3_S: [[u8; 4]; 512] = lattice(2048);
static IQ1: [[u8; 8]; 2048] = lattice(2560);

/// The `bits` bits from bit `first` of little-endian `bytes`. They lie within two bytes.
#[inline(always)]
fn field(bytes: &[u8], first: usize, bits: usize) -> usize {
    let high = if first % 8 + bits > 8 { bytes[first / 8 + 1] } else { 0 };
    usize::from(u16::from_le_bytes([bytes[first / 8], high])) >> (first % 8) & ((1 << bits) - 1)
}

/// Eight signs from seven: the number of negative weights is even.
#[inline(always)]
fn with_parity(signs: usize) -> u8 {
    (signs as u32 | (signs.count_ones() & 1) << 7) as u8
}

#[inline(always)]
fn both(first: [u8; 4], second: [u8; 4]) -> [u8; 8] {
    bytemuck::cast([first, second])
}

/// Reads one block of 256 weights.
#[inline(always)]
pub(super) fn decode(block: &mut Block, dtype: DType, bytes: &[u8]) {
    block.scale = match dtype {
        DType::Iq1M => f16::from_bits((0..4).map(|word| u16::from(bytes[49 + 2 * word] >> 4) << (4 * word)).sum()),
        _ => half_at(bytes, 0),
    };
    let (body, packing) = (&bytes[2..], super::Packing::of(dtype));
    for (eight, out) in block.quants.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        // Each 32 weights are a run. Their flags go above the ranks, and `step` gives the sub-scale `2 * step + 1`.
        let (run, within) = (eight / 4, eight % 4);
        let (ranks, flags, step) = match dtype {
            DType::Iq2Xxs => {
                let word = &body[8 * run + 4..];
                (
                    IQ2_XXS[usize::from(body[8 * run + within])],
                    with_parity(field(word, 7 * within, 7)),
                    field(word, 28, 4),
                )
            }
            DType::Iq2Xs => (
                IQ2_XS[field(body, 16 * eight, 9)],
                with_parity(field(body, 16 * eight + 9, 7)),
                field(&body[64..], eight / 2 * 4, 4),
            ),
            DType::Iq2S => (
                IQ2_S[usize::from(body[eight]) | field(&body[64..], 2 * eight, 2) << 8],
                body[32 + eight],
                field(&body[72..], eight / 2 * 4, 4),
            ),
            DType::Iq3Xxs => {
                let (point, word) = (|four: usize| IQ3_XXS[usize::from(body[four])], &body[64 + 4 * run..]);
                (
                    both(point(2 * eight), point(2 * eight + 1)),
                    with_parity(field(word, 7 * within, 7)),
                    field(word, 28, 4),
                )
            }
            DType::Iq3S => {
                let point = |four: usize| IQ3_S[usize::from(body[four]) | field(&body[64..], four, 1) << 8];
                (both(point(2 * eight), point(2 * eight + 1)), body[72 + eight], field(&body[104..], 4 * run, 4))
            }
            DType::Iq1S => {
                let word = &body[32 + 2 * run..];
                (IQ1[usize::from(body[eight]) | field(word, 3 * within, 3) << 8], 0, field(word, 12, 3))
            }
            _ => (
                IQ1[usize::from(bytes[eight]) | field(&bytes[32..], 4 * eight, 3) << 8],
                255 * field(&bytes[32..], 4 * eight + 3, 1) as u8,
                field(&bytes[48..], eight / 8 * 16 + eight / 2 % 4 * 3, 3),
            ),
        };
        let (mut values, mut sub_scale) = (u64::from_le_bytes(ranks), 2 * step as i8 + 1);
        // IQ1_S moves a run by an eighth, up or down. One that goes down is the negative of one that goes up.
        if dtype == DType::Iq1S && body[33 + 2 * run] >= 0x80 {
            (values, sub_scale) = (0x0202_0202_0202_0202 - values, -sub_scale);
        }
        *out = (values | bits_to_bytes(flags) << (packing.bits - 1)).to_le_bytes();
        block.sub_scales[8 * eight / packing.group] = sub_scale;
    }
}
