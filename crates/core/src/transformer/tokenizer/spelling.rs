//! How vocabularies spell a token's bytes.

/// SentencePiece's stand-in for a space.
pub const SPACE_MARK: &str = "\u{2581}";

/// Byte-level BPE spells a printable byte as that code point, and the other bytes, in order, from U+0100 up.
const UNPRINTABLE: [u8; 68] = {
    let mut bytes = [0; 68];
    let (mut byte, mut count) = (0, 0);
    while count < bytes.len() {
        if !matches!(byte, 0x21..=0x7e | 0xa1..=0xac) {
            bytes[count] = byte;
            count += 1;
        }
        byte += 1;
    }
    bytes
};

/// Appends the bytes of a byte-level BPE piece. A piece with other characters stands for itself.
pub fn decode_byte_level(piece: &str, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    for character in piece.chars() {
        let byte = match character as usize {
            code @ (0x21..=0x7e | 0xa1..=0xac | 0xae..=0xff) => Some(code as u8),
            code => code.checked_sub(0x100).and_then(|index| UNPRINTABLE.get(index).copied()),
        };
        let Some(byte) = byte else {
            bytes.truncate(start);
            return bytes.extend_from_slice(piece.as_bytes());
        };
        bytes.push(byte);
    }
}

/// Appends the bytes of a SentencePiece piece: `<0x0A>` is that byte, and the space mark is a space.
pub fn decode_sentencepiece(piece: &str, bytes: &mut Vec<u8>) {
    let hex = piece.strip_prefix("<0x").and_then(|rest| rest.strip_suffix('>')).filter(|hex| hex.len() == 2);
    if let Some(byte) = hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
        return bytes.push(byte);
    }
    let mut rest = piece.as_bytes();
    while let Some(&byte) = rest.first() {
        let is_space = rest.starts_with(SPACE_MARK.as_bytes());
        bytes.push(if is_space { b' ' } else { byte });
        rest = &rest[if is_space { SPACE_MARK.len() } else { 1 }..];
    }
}
