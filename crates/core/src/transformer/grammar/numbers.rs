//! Keeps JSON numbers within what a double can hold.
//!
//! llguidance checks a number as an exact decimal, and readers round it: `1e999` would become infinity, and
//! `0.99999999999999999999` would no longer be below 1.

use llguidance::toktrie::{SimpleVob, TokTrie};

use super::vocabulary::Vocabulary;

/// Decimals of up to this many significant digits keep their order as doubles.
const MAX_SIGNIFICANT_DIGITS: u32 = 15;
/// Together, these two keep a number between 1e-299 and 1e299.
const MAX_DIGITS: u32 = 200;
const MAX_EXPONENT_DIGITS: u32 = 2;

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    /// Where a JSON value can begin.
    #[default]
    BeforeValue,
    Whole,
    Fraction,
    Exponent,
    Elsewhere,
}

/// The number, if any, with which the output ends.
#[derive(Clone, Copy, Default)]
pub struct NumberLimit {
    place: Place,
    digits: u32,
    significant_digits: u32,
    exponent_digits: u32,
}

impl NumberLimit {
    /// Moves past `bytes`, and returns whether each digit among them was within the limits.
    pub fn advance(&mut self, bytes: &[u8]) -> bool {
        if bytes.first() == Some(&TokTrie::SPECIAL_TOKEN_MARKER) {
            *self = Self::default();
            return true;
        }
        bytes.iter().fold(true, |fits, &byte| fits & self.push(byte))
    }

    /// Forbids the tokens that would make a number too long, unless the grammar leaves no other.
    pub fn narrow(&self, vocabulary: &Vocabulary, allowed: &mut SimpleVob) {
        let in_text = vocabulary.letter.is_some_and(|letter| allowed.is_allowed(letter));
        if in_text || matches!(self.place, Place::BeforeValue | Place::Elsewhere) {
            return;
        }
        let overruns = |&token: &u32| allowed.is_allowed(token) && !{ *self }.advance(vocabulary.bytes(token));
        let too_long: Vec<u32> = vocabulary.digit_tokens.iter().copied().filter(overruns).collect();
        if too_long.len() < allowed.num_set() {
            too_long.into_iter().for_each(|token| allowed.disallow_token(token));
        }
    }

    fn push(&mut self, byte: u8) -> bool {
        match (self.place, byte) {
            (_, b':' | b',' | b'[' | b'=' | b'>' | b' ' | b'\t' | b'\n') => *self = Self::default(),
            (Place::BeforeValue | Place::Exponent, b'-' | b'+') => {}
            (Place::Whole, b'.') => self.place = Place::Fraction,
            (Place::Whole | Place::Fraction, b'e' | b'E') => self.place = Place::Exponent,
            (Place::Exponent, b'0'..=b'9') => {
                self.exponent_digits += 1;
                return self.exponent_digits <= MAX_EXPONENT_DIGITS;
            }
            (Place::BeforeValue | Place::Whole | Place::Fraction, b'0'..=b'9') => {
                self.digits += 1;
                self.significant_digits += u32::from(byte != b'0' || self.significant_digits > 0);
                if self.place == Place::Fraction {
                    return self.digits <= MAX_DIGITS && self.significant_digits <= MAX_SIGNIFICANT_DIGITS;
                }
                // Cutting a whole number short would change its size, so those may be as long as ids and timestamps are.
                self.place = Place::Whole;
                return self.digits <= MAX_DIGITS;
            }
            _ => self.place = Place::Elsewhere,
        }
        true
    }
}
