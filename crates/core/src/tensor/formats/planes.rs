//! How the values of a block, eight steps of four columns, lie in as many vectors as each has bits.
//!
//! A step is a few vectors, each shifted right, joined by XOR and masked. Most steps are one vector's low bits. The
//! others gather the bits left over, and what a shift drags along is cancelled when they are written. That takes half
//! the instructions of masking each piece.

use super::{DType, Packing};
use crate::tensor::kernels::unroll;

/// Steps in a block.
pub(crate) const STEPS: usize = 8;

/// One shifted vector of a step.
#[derive(Clone, Copy)]
pub(crate) struct Term {
    step: usize,
    pub vector: usize,
    pub shift: usize,
    /// The bits of the step that this term is free to set.
    owned: u8,
}

/// For each width, `(step, vector, shift, owned)`. No term changes bits that an earlier one has set.
#[rustfmt::skip]
const fn table(bits: usize) -> &'static [(usize, usize, usize, u8)] {
    match bits {
        2 => &[(0, 0, 0, 3), (1, 0, 2, 3), (2, 0, 4, 3), (3, 0, 6, 3), (4, 1, 0, 3), (5, 1, 2, 3), (6, 1, 4, 3), (7, 1, 6, 3)],
        3 => &[
            (0, 0, 0, 7), (1, 0, 3, 7), (2, 1, 0, 7), (3, 1, 3, 7), (4, 2, 0, 7), (5, 2, 3, 7),
            (6, 2, 4, 4), (6, 0, 6, 3), (7, 2, 5, 4), (7, 1, 6, 3),
        ],
        4 => &[(0, 0, 0, 15), (1, 0, 4, 15), (2, 1, 0, 15), (3, 1, 4, 15), (4, 2, 0, 15), (5, 2, 4, 15), (6, 3, 0, 15), (7, 3, 4, 15)],
        5 => &[
            (0, 0, 0, 31), (1, 1, 0, 31), (3, 2, 0, 31), (4, 3, 0, 31), (6, 4, 0, 31),
            (2, 1, 3, 24), (5, 3, 3, 24), (7, 1, 2, 8), (7, 3, 1, 16), (2, 0, 5, 7), (5, 2, 5, 7), (7, 4, 5, 7),
        ],
        6 => &[
            (0, 0, 0, 63), (1, 1, 0, 63), (2, 2, 0, 63), (3, 2, 2, 48), (3, 1, 4, 12), (3, 0, 6, 3),
            (4, 3, 0, 63), (5, 4, 0, 63), (6, 5, 0, 63), (7, 5, 2, 48), (7, 4, 4, 12), (7, 3, 6, 3),
        ],
        _ => &[(0, 0, 0, 255), (1, 1, 0, 255), (2, 2, 0, 255), (3, 3, 0, 255), (4, 4, 0, 255), (5, 5, 0, 255), (6, 6, 0, 255), (7, 7, 0, 255)],
    }
}

const MOST_TERMS: usize = 12;

const fn term(bits: usize, index: usize) -> Option<Term> {
    if index >= table(bits).len() {
        return None;
    }
    let (step, vector, shift, owned) = table(bits)[index];
    Some(Term { step, vector, shift, owned })
}

/// The terms of one step.
pub(crate) const fn terms_of(bits: usize, step: usize) -> [Option<Term>; 3] {
    let (mut terms, mut count, mut index) = ([None; 3], 0, 0);
    while let Some(term) = term(bits, index) {
        if term.step == step {
            terms[count] = Some(term);
            count += 1;
        }
        index += 1;
    }
    terms
}

/// The lowest `bits` bits of each byte.
pub(crate) const fn byte_mask(bits: usize) -> u32 {
    ((1 << bits) - 1) * 0x0101_0101
}

/// The layout of the type `DType::ALL[DTYPE]`, on words of `N` rows.
pub(super) struct Planes<const DTYPE: usize>;

impl<const DTYPE: usize> Planes<DTYPE> {
    const BITS: usize = Packing::of(DType::ALL[DTYPE]).bits;

    #[inline(always)]
    fn join<const N: usize>(terms: [Option<Term>; 3], vectors: &[[u32; N]; STEPS]) -> [u32; N] {
        let mut words = [0; N];
        unroll!(INDEX in [0, 1, 2] {
            if let Some(Term { vector, shift, .. }) = terms[INDEX] {
                words.iter_mut().zip(vectors[vector]).for_each(|(word, bits)| *word ^= bits >> shift);
            }
        });
        words
    }

    /// Returns the vectors that hold `steps`, and then zeros.
    #[inline(always)]
    pub fn encode<const N: usize>(steps: &[[u32; N]; STEPS]) -> [[u32; N]; STEPS] {
        let mut vectors = [[0; N]; STEPS];
        const { assert!(table(Self::BITS).len() <= MOST_TERMS) };
        unroll!(INDEX in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11] {
            if let Some(Term { step, vector, shift, owned }) = const { term(Self::BITS, INDEX) } {
                let terms = const { if let Some(term) = term(Self::BITS, INDEX) { terms_of(Self::BITS, term.step) } else { [None; 3] } };
                let so_far = Self::join(terms, &vectors);
                for (row, word) in vectors[vector].iter_mut().enumerate() {
                    *word |= ((steps[step][row] ^ so_far[row]) & u32::from_ne_bytes([owned; 4])) << shift;
                }
            }
        });
        vectors
    }

    /// The steps of one row.
    #[inline(always)]
    pub fn decode(vectors: &[[u32; 1]; STEPS]) -> [u32; STEPS] {
        let mut steps = [0; STEPS];
        unroll!(STEP in [0, 1, 2, 3, 4, 5, 6, 7] {
            steps[STEP] = Self::join(const { terms_of(Self::BITS, STEP) }, vectors)[0] & byte_mask(Self::BITS);
        });
        steps
    }
}
