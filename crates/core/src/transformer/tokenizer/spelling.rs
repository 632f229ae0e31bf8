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
pub fn decode_byte_level(piece: &[u8], bytes: &mut Vec<u8>) {
    let start = bytes.len();
    for character in String::from_utf8_lossy(piece).chars() {
        let byte = match character as usize {
            code @ (0x21..=0x7e | 0xa1..=0xac | 0xae..=0xff) => Some(code as u8),
            code => code.checked_sub(0x100).and_then(|index| UNPRINTABLE.get(index).copied()),
        };
        let Some(byte) = byte else {
            bytes.truncate(start);
            return bytes.extend_from_slice(piece);
        };
        bytes.push(byte);
    }
}

/// Appends the bytes of a SentencePiece piece: `<0x0A>` is that byte, and the space mark is a space.
pub fn decode_sentencepiece(piece: &[u8], bytes: &mut Vec<u8>) {
    if let &[b'<', b'0', b'x', high, low, b'>'] = piece
        && let [Some(high), Some(low)] = [high, low].map(|digit| char::from(digit).to_digit(16))
    {
        return bytes.push((high << 4 | low) as u8);
    }
    let mut rest = piece;
    while let Some(mark) = rest.windows(SPACE_MARK.len()).position(|window| window == SPACE_MARK.as_bytes()) {
        bytes.extend_from_slice(&rest[..mark]);
        bytes.push(b' ');
        rest = &rest[mark + SPACE_MARK.len()..];
    }
    bytes.extend_from_slice(rest);
}
