//! Decoding a JSON string of any length, a piece at a time.

#[derive(Default)]
pub(super) struct Unescaper {
    /// The start of an escape that the last piece ended in, then the next piece.
    written: Vec<u8>,
    decoded: Vec<u8>,
}

impl Unescaper {
    /// Shows `read` what the next part of the string stands for. A damaged escape becomes U+FFFD.
    pub(super) fn feed(&mut self, part: &[u8], mut read: impl FnMut(&[u8])) {
        for piece in part.chunks(4 << 10) {
            if self.written.is_empty() && memchr::memchr(b'\\', piece).is_none() {
                read(piece);
                continue;
            }
            self.written.extend_from_slice(piece);
            read(self.decode(false));
        }
    }

    pub(super) fn finish(&mut self, mut read: impl FnMut(&[u8])) {
        if !self.written.is_empty() {
            read(self.decode(true));
        }
    }

    /// Works a word at a time, with copies of fixed length, since escapes can be a few bytes apart.
    fn decode(&mut self, is_last: bool) -> &[u8] {
        /// A surrogate pair.
        const LONGEST_ESCAPE: usize = 12;
        const ONES: u64 = u64::from_le_bytes([1; 8]);
        let end = self.written.len();
        self.written.extend_from_slice(&[0; 8]);
        // A lone backslash becomes three bytes.
        self.decoded.resize(self.decoded.len().max(3 * end + 8), 0);
        let (written, decoded) = (&self.written[..], &mut self.decoded[..]);
        let (mut from, mut to) = (0, 0);
        while let Some(&word) = written[from..].first_chunk::<8>().filter(|_| from < end) {
            if word[0] != b'\\' {
                let zeroed = u64::from_le_bytes(word) ^ (ONES * u64::from(b'\\'));
                let backslashes = zeroed.wrapping_sub(ONES) & !zeroed & ONES << 7;
                let length = (backslashes.trailing_zeros() as usize / 8).min(end - from);
                decoded[to..to + 8].copy_from_slice(&word);
                (from, to) = (from + length, to + length);
            } else if is_last || end - from >= LONGEST_ESCAPE {
                let (character, length) = escape(&written[from..end]);
                to += character.encode_utf8(&mut decoded[to..]).len();
                from += length;
            } else {
                break;
            }
        }
        self.written.truncate(end);
        self.written.drain(..from);
        &self.decoded[..to]
    }
}

/// The character that `text` begins by escaping, and the escape's length.
fn escape(text: &[u8]) -> (char, usize) {
    const DAMAGED: char = char::REPLACEMENT_CHARACTER;
    let plain = match text.get(1) {
        Some(b'n') => '\n',
        Some(b't') => '\t',
        Some(b'r') => '\r',
        Some(b'b') => '\x08',
        Some(b'f') => '\x0c',
        Some(&byte @ (b'"' | b'\\' | b'/')) => byte.into(),
        _ => {
            let Some(first) = code_unit(text) else {
                return (DAMAGED, 1);
            };
            if let Some(character) = char::from_u32(first.into()) {
                return (character, 6);
            }
            let pair = [first, code_unit(&text[6..]).unwrap_or(0)];
            return match char::decode_utf16(pair).next() {
                Some(Ok(character)) => (character, 12),
                _ => (DAMAGED, 6),
            };
        }
    };
    (plain, 2)
}

fn code_unit(text: &[u8]) -> Option<u16> {
    // A table, because a branch on digit or letter cannot be predicted.
    const DIGITS: [i8; 256] = {
        let (mut digits, mut byte) = ([-1; 256], 0);
        while byte < 256 {
            if let Some(digit) = (byte as u8 as char).to_digit(16) {
                digits[byte] = digit as i8;
            }
            byte += 1;
        }
        digits
    };
    let [b'\\', b'u', digits @ ..] = text.first_chunk::<6>()? else {
        return None;
    };
    let add = |unit: i32, &digit: &u8| unit << 4 | i32::from(DIGITS[usize::from(digit)]);
    digits.iter().fold(0, add).try_into().ok()
}
